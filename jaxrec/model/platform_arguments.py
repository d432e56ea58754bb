"""Turning a user's `Platform` into one of checked arrays, for given agents and topics."""

import re
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec.errors import InputError
from jaxrec.model import arguments
from jaxrec.model.labelled import Topics, id_text, topic_order
from jaxrec.model.partition import Roster
from jaxrec.model.platform import Count, Platform

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def bound_platform(platform: Any, roster: Roster, topics: int, names: Topics) -> Platform:
    """Whatever is not in force becomes None, but for the limits and the reach: programs then differ less."""
    if not isinstance(platform, Platform):
        raise InputError(
            f"must be a jaxrec.Platform, such as Platform(limits=(-1, 1)), not {type(platform).__name__}.",
            argument="platform",
        )
    if not isinstance(platform.knows_beliefs, bool | np.bool_):
        raise InputError(f"must be true or false, not {platform.knows_beliefs!r}.", argument="knows_beliefs")

    def limits(value: Any, name: str) -> tuple[Array, Array]:
        xp, pair = with_namespace(arguments.limits(value, name, roster, topics, names))
        return untraced_arrays(tuple(xp.broadcast_to(limit, (len(roster), topics)) for limit in pair))

    everyone = np.ones(len(roster), bool)
    observed = None if platform.observed is None else _agents(platform.observed, "observed", roster)
    if isinstance(observed, Array) and is_concrete(observed) and np.asarray(observed).all():
        observed = None
    bound = Platform(
        limits((-np.inf, np.inf) if platform.limits is None else platform.limits, "limits"),
        None if platform.opinion_limits is None else limits(platform.opinion_limits, "opinion_limits"),
        _agents(everyone if platform.reach is None else platform.reach, "reach", roster),
        bool(platform.knows_beliefs),
        observed,
        _amount(platform.noise, "noise", roster),
        _amount(platform.volatility, "volatility", roster),
        _amount(platform.interval, "interval", roster),
        None if platform.catalogue is None else _items(platform.catalogue, roster, topics, names),
    )
    if bound.volatility is None:
        raise InputError("must be above 0, or the filter would never learn.", argument="volatility")
    if bound.catalogue is not None:
        _check_offer(bound)
    return bound


def _amount(value: Any, name: str, roster: Roster) -> Array | None:
    if value is None:
        return None
    amount = arguments.numbers(value, name, roster)
    if amount.shape or (is_concrete(amount) and not 0 <= float(amount) < np.inf):
        raise InputError(f"must be one finite number, at least 0, not {value!r:.60}.", argument=name)
    return None if is_concrete(amount) and not float(amount) else amount


def _agents(value: Any, name: str, roster: Roster) -> Array | Count:
    if isinstance(value, Count) or not is_concrete(value):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        if not 1 <= int(value) <= len(roster):
            raise InputError(
                f"is {value}, but a number of agents must be from 1 to {len(roster):,}. To name one agent, "
                f"write its id in a list.",
                argument=name,
            )
        return Count(int(value))
    if not np.iterable(value):
        raise InputError(
            f"must be a list of ids, a column's name or a whole number of agents, not {value!r}.",
            argument=name,
        )
    if isinstance(value, np.ndarray | Array) and value.dtype == bool and value.shape == (len(roster),):
        chosen = np.array(value)
    elif isinstance(value, str | Mapping) or (
        hasattr(value, "keys") and _is_truth(np.asarray(value).ravel().tolist())
    ):
        chosen = _marked(roster.column(value, name), name, roster)
    elif hasattr(value, "keys"):
        raise InputError(
            "could hold ids, or marks for the agents of its index. Give a list of ids, or true and false.",
            argument=name,
        )
    elif _is_truth(entries := value.tolist() if hasattr(value, "tolist") else list(value)):
        chosen = np.array(roster.column(entries, name))
    else:
        chosen = _listed(entries, name, roster)
    if not chosen.any():
        raise InputError("holds no agent. Name at least one, or leave it out for everyone.", argument=name)
    return untraced_arrays(chosen)


def _is_truth(entries: list) -> bool:
    return bool(entries) and all(isinstance(entry, bool | np.bool_) for entry in entries)


def _marked(column: Any, name: str, roster: Roster) -> np.ndarray:
    marks = [_TRUTH.get(id_text(entry).strip().lower()) for entry in column]
    if None in marks:
        place = marks.index(None)
        raise InputError(
            f"must be true or false for each agent, but agent {roster.ids[place]!r} has {column[place]!r}. "
            "Mark them with 1 and 0, or yes and no.",
            argument=name,
        )
    return np.array(marks)


def _listed(ids: list, name: str, roster: Roster) -> np.ndarray:
    # A scenario may give the number 7 where the network's file has the text "7", or the reverse.
    places: dict[Any, int] = {str(agent): place for place, agent in enumerate(roster.ids)}
    places |= {agent: place for place, agent in enumerate(roster.ids)}
    chosen = np.zeros(len(roster), bool)
    for agent in ids:
        place = places.get(agent, places.get(id_text(agent))) if isinstance(agent, Hashable) else None
        if place is None:
            raise InputError(
                f"names {agent!r}, which is no agent's id. The ids begin "
                f"{', '.join(map(repr, roster.ids[:3]))}.",
                argument=name,
            )
        if chosen[place]:
            raise InputError(
                f"names the agent {agent!r} twice. List each id once; to mark every agent, use true and "
                "false.",
                argument=name,
            )
        chosen[place] = True
    return chosen


def names_items(heading: str) -> bool:
    """Whether a catalogue's column holds ids or names, as `item`, `movieId` or `video_id` do."""
    plain = heading.strip().lower() in ("", "id", "index", "item", "itemid", "name", "title", "label")
    return plain or bool(re.search(r"[a-z]I[dD]$|[\W_](?i:id)$", heading))


def _items(value: Any, roster: Roster, topics: int, names: Topics) -> Array:
    if hasattr(value, "columns"):
        value = value[[name for name in value.columns if name in names or not names_items(str(name))]]
    if hasattr(value, "columns") and value.shape[1] == topics:
        value = value.iloc[:, topic_order(list(value.columns), names, "catalogue")]
    if isinstance(value, str | Mapping):
        raise InputError(
            "must be a list or a DataFrame of items, with a position on each topic.", argument="catalogue"
        )
    if isinstance(value, list | tuple) and len(lengths := set(map(np.size, value))) > 1:
        raise InputError(
            f"has items with {min(lengths)} and with {max(lengths)} topics, but the model has {topics}. Give "
            "each item one position for each topic.",
            argument="catalogue",
        )
    items = arguments.numbers(value.to_numpy() if hasattr(value, "keys") else value, "catalogue", roster)
    if not items.size or items.ndim not in (1, 2):
        raise InputError("must list one or more items, as in [[-0.5], [0.5]].", argument="catalogue")
    items = items[:, None] if items.ndim == 1 else items
    if items.shape[1] != topics:
        raise InputError(
            f"has items with {items.shape[1]} topic{'s' * (items.shape[1] > 1)}, but the model has {topics}. "
            f"Give each item one position for each topic, as in [{[-0.5] * topics}, {[0.5] * topics}].",
            argument="catalogue",
        )
    if is_concrete(items) and not np.isfinite(items).all():
        raise InputError("must be finite. Give every item a position on every topic.", argument="catalogue")
    return items


def _check_offer(platform: Platform) -> None:
    if platform.interval is None:
        raise InputError(
            "needs an interval above 0: the time for which an item is shown, such as 0.05.",
            argument="catalogue",
        )
    if not is_concrete(platform.limits, platform.catalogue):
        return
    (low, high), items = np.asarray(platform.limits), np.asarray(platform.catalogue)
    if (low != low[0]).any() or (high != high[0]).any():
        raise InputError(
            "differ between agents, who share one catalogue. Give the same to all.", argument="limits"
        )
    if not np.all((items >= low[0]) & (items <= high[0]), axis=1).any():
        raise InputError("has no item within the limits. Widen them, or add items.", argument="catalogue")

"""Turning what users write for per-agent and per-topic values into arrays of known shapes."""

import re
from collections.abc import Sequence
from functools import lru_cache
from operator import length_hint
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec._tracing import config, is_concrete, untraced_arrays, with_namespace
from jaxrec.errors import InputError
from jaxrec.model.labelled import Topics, as_frame, by_id, frame_columns, topic_order
from jaxrec.model.partition import Roster


def numbers(value: Any, name: str, roster: Roster, names: Topics = ()) -> Array:
    """An array from numbers, an attribute's name, a mapping by agent, or a list of these by topic.

    A DataFrame's columns are put in the order of the topics' `names`.
    """
    if isinstance(value, Array) and value.dtype == jnp.result_type(float):
        return value  # untouched, so that what is concrete stays so under jit
    if type(value) is float and value and not (number := _number(value, config.jax_enable_x64)).is_deleted():
        return number
    if hasattr(value := as_frame(value), "columns"):
        columns = frame_columns(value, roster.ids)
        value = [[*columns.values()][place] for place in topic_order(list(columns), names, name)]
    elif np.ma.is_masked(value):
        value = _unmasked(value, name, roster)
    value = by_id(value, roster.ids)
    if _is_column(value):
        value = _numeric(roster.column(value, name), name, roster)
    elif isinstance(value, list | tuple) and any(map(_is_column, value)):
        parts = [numbers(part, name, roster) for part in value]
        if any(part.shape not in ((), (len(roster),)) for part in parts):
            raise InputError("needs, for each topic, one number or one for each agent.", argument=name)
        xp, parts = with_namespace(parts)
        return untraced_arrays(xp.stack(xp.broadcast_arrays(*parts), axis=1))
    try:
        return untraced_arrays(np.array(value, float)) if is_concrete(value) else jnp.asarray(value, float)
    except (TypeError, ValueError) as error:
        if np.iterable(value) and length_hint(value) == len(roster):
            roster.column(value, name)  # names an agent whose value is missing
        raise InputError(f"must hold numbers, in rows of equal length ({error}).", argument=name) from None


def opinions(
    value: Any, name: str, roster: Roster, topics: int | None, names: Topics = ()
) -> Float[Array, "n m"]:
    """Opinions as agents × topics, from that shape or from the stacked vector."""
    array, n = numbers(value, name, roster, names), len(roster)
    if array.ndim == 0:
        return _spread(array, (), (n, topics or 1))
    if array.shape == (n * (topics or 1),):
        return _spread(array, (n, topics or 1))
    if array.ndim != 2 or array.shape != (n, topics or max(array.shape[1], 1)):
        raise InputError(
            f"must have a row for each of the {n} agents and a column for each "
            f"{f'of the {topics} topics' if topics else 'topic'}, but its shape is {array.shape}.",
            argument=name,
        )
    return array


def per_agent(value: Any, name: str, roster: Roster) -> Float[Array, " n"]:
    array, n = numbers(value, name, roster), len(roster)
    if array.shape not in ((), (n,)):
        raise InputError(
            f"must be one number or {n}, one for each agent, but its shape is {array.shape}.", argument=name
        )
    return _spread(array, array.shape, (n,))


def per_agent_and_topic(value: Any, name: str, roster: Roster, topics: int, names: Topics = ()) -> Array:
    """An array that broadcasts to agents × topics. Axes that it does not vary over stay absent."""
    if _is_by_topic(value, roster, names or tuple(f"topic_{number}" for number in range(1, topics + 1))):
        labels = list(value.keys())
        value = [[value[labels[place]] for place in topic_order(labels, names, name)]]
    array, n = numbers(value, name, roster, names), len(roster)
    if array.shape == (n,) and n == topics > 1 and not _is_column(value):
        raise InputError(
            f"could be by agent or by topic. Give it the shape ({n}, 1) or (1, {n}).", argument=name
        )
    if array.shape == (n,):
        return _spread(array, (n, 1))
    if array.shape == (topics,):
        return _spread(array, (1, topics))
    if array.shape not in ((), (1, 1), (n, 1), (1, topics), (n, topics)):
        raise InputError(
            f"must be a number, or have a value for each of the {n} agents, each of the {topics} "
            f"topics, or both, but its shape is {array.shape}.",
            argument=name,
        )
    return array


def limits(value: Any, name: str, roster: Roster, topics: int, names: Topics) -> tuple[Array, Array]:
    """(low, high), each as `per_agent_and_topic` gives it."""
    if not (isinstance(value, tuple | list) or np.ndim(value)) or len(value) != 2:
        raise InputError(f"must be a pair (low, high), such as (-1, 1), not {value!r:.60}.", argument=name)
    if any(limit is None for limit in value):
        raise InputError("must be two numbers. For no limit, use -inf or inf.", argument=name)
    low, high = (per_agent_and_topic(limit, name, roster, topics, names) for limit in value)
    if is_concrete(low, high) and not np.all(
        np.less_equal(low, high) & ~np.isposinf(low) & ~np.isneginf(high)
    ):
        raise InputError(
            "must have low ≤ high everywhere, or the range is empty. For no limit, use -inf or inf.",
            argument=name,
        )
    return low, high


def coupling(value: Any, roster: Roster, names: Topics) -> Float[Array, "m m"]:
    """C. A DataFrame's rows and columns are matched with each other and with the topics, by name."""
    if hasattr(value, "columns") and value.shape[0] == value.shape[1]:
        if list(value.columns) == list(range(len(value))) and value.index.dtype.kind not in "iu":
            value = value.set_axis(value.index, axis=1)
        columns = topic_order(value.columns, names, "coupling")
        labels = tuple(str(value.columns[place]) for place in columns)
        # Rows without names are in the order of the columns.
        named = not set(map(str, value.index)).isdisjoint(labels)
        value = value.iloc[topic_order(value.index, labels, "coupling") if named else columns, columns]
    matrix = numbers(value.to_numpy() if hasattr(value, "columns") else value, "coupling", roster)
    matrix = matrix if matrix.ndim > 1 else _spread(matrix, (1, matrix.size))
    if matrix.shape != (len(matrix),) * 2:
        raise InputError(
            f"must be square, topics × topics, but its shape is {matrix.shape}.", argument="coupling"
        )
    return matrix


def _is_by_topic(value: Any, roster: Roster, names: Topics) -> bool:
    if not hasattr(value, "keys") or hasattr(value, "columns") or len(value) != len(names):
        return False
    labels = set(map(str, value.keys()))
    return labels == set(names) and labels != set(map(str, roster.ids))


def _unmasked(value: Any, name: str, roster: Roster) -> Any:
    if value.ndim and len(value) == len(roster):
        roster.column(np.where(value.mask.reshape(len(value), -1).any(1), np.nan, 0), name)
    return np.where(value.mask, np.nan, value.data)


@lru_cache(maxsize=64)
def _number(value: float, wide: bool) -> Array:
    """Problems in a loop share most of their weights, and each move to the device takes a while."""
    return untraced_arrays(np.array(value))


def _spread(array: Array, shape: tuple[int, ...], broadcast: tuple[int, ...] | None = None) -> Array:
    """Reshaped and then broadcast, on the host if it can be."""
    if array.shape == (broadcast or shape):
        return array
    xp, array = with_namespace(array)
    return untraced_arrays(xp.broadcast_to(array.reshape(shape), broadcast or shape))


def _numeric(column: Sequence[Any], name: str, roster: Roster) -> Sequence[Any]:
    for agent, value in zip(roster.ids, column, strict=True):
        try:
            float(value if isinstance(value, str) else 0)
        except ValueError:
            remedy = (
                'If its comma is meant, set network.decimal to "comma" or "point".'
                if re.fullmatch(r"[+-]?[0-9.]+,[0-9.,]+", value)
                else "Correct it, or give each category of opinion a number in model.categories."
            )
            raise InputError(
                f"must hold numbers, but agent {agent!r} has {value[:60]!r}. {remedy}", argument=name
            ) from None
    return column


def _is_column(value: Any) -> bool:
    return (
        isinstance(value, str)
        or hasattr(value, "keys")
        or type(value).__name__.endswith(("NodeDataView", "DegreeView"))
    )

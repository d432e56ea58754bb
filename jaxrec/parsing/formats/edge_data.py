"""Choosing among what a file says of its edges: which column is the weight, and which relation is meant."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import (
    TIMES,
    are_calendar_numbers,
    are_unix_times,
    is_date,
    is_number,
    plain_name,
)

WEIGHTS = ("weight", "weights", "edgeweight", "w", "value", "strength")
RELATIONS = ("relation", "layer", "kind")
_NOT_WEIGHTS = (
    *RELATIONS,
    *TIMES,
    "id",
    "edgeid",
    "key",
    "label",
    "type",
    "start",
    "end",
    "index",
    "unnamed0",
)
_LABELLING = re.compile(r"(?:[\W_](?i:id|type|code)|[a-z](?:Id|ID|Type))$")
_NO_RELATION = ("none", "no", "no tie")
_LISTED = 12


def weight_column(source: Source, columns: Mapping[str, Sequence[str]], guess: bool) -> str | None:
    """The name of the column that holds the weights, if any. The others are named in a note.

    Args:
        guess: whether the first numeric column that could be the weight is, whatever its name.
    """
    names = list(columns)
    wanted, by_name = wanted_weight(source), {plain_name(name): name for name in reversed(names)}
    numeric = [name for name in names if any(map(is_number, columns[name][:1000]))]
    if wanted is False:
        return None
    if wanted is not None:
        if str(wanted) not in names and plain_name(str(wanted)) not in by_name:
            raise source.error(
                f"network.weight is {wanted!r}, but besides their ends the edges have "
                f"{listed(names) or 'no data'}. "
                "Name one of these, or set it to false."
            )
        return str(wanted) if str(wanted) in names else by_name[plain_name(str(wanted))]
    candidates = possible_weights(columns)
    usual = [by_name[name] for name in WEIGHTS if by_name.get(name) in candidates]
    chosen = by_name.get("weight") or next(iter(usual or (candidates if guess else [])), None)
    if chosen is not None and plain_name(chosen) != "weight":
        source.note(f"took {chosen!r} as the weights. For none, set network.weight = false.")
    if unused := [name for name in names if name != chosen and name in numeric and plain_name(name) != "id"]:
        source.note(f"did not use the edges' {listed(unused)}. To weight by one, name it in network.weight.")
    return chosen


def possible_weights(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The columns of numbers that are not times, ids or the like."""
    return [
        name
        for name, column in columns.items()
        if any(map(is_number, column[:1000])) and plain_name(name) not in _NOT_WEIGHTS
        if not _LABELLING.search(name)
        if not (are_unix_times(column) or are_calendar_numbers(column) or is_date(column[0]))
    ]


def wanted_weight(source: Source) -> bool | int | str | None:
    """`network.weight`, except that unwanted weights are still read for their signs."""
    return None if source.keys.weight is False and source.keys.negative != "refuse" else source.keys.weight


def relation_rows(source: Source, columns: Mapping[str, Sequence[str]]) -> np.ndarray | None:
    """Which edges are of the chosen relation, in a file that has a column for it; None for all."""
    column = next((column for name, column in columns.items() if plain_name(name) in RELATIONS), None)
    if column is None:
        refuse_unused(source, "relation", "no column called relation, layer or kind")
        return None
    counts = Counter(column)
    if source.keys.relation is None and not any(name.lower() in _NO_RELATION for name in counts):
        if len(counts) > 1:
            source.note(f"joined the relations {listed(counts)}. To keep one, name it in network.relation.")
        return None
    chosen = choose(source, "relation", {name: f"{count:,} edges" for name, count in counts.items()})
    return np.array([name == chosen for name in column])


def choose(source: Source, key: str, options: Mapping[str, str]) -> str:
    """The option that `network.KEY` names, or the only one. Each comes with a few words that describe it."""
    wanted, names = getattr(source.keys, key), list(options)
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None:
        spellings = (str, plain_name, lambda name: plain_name(name.rpartition(".")[2]))
        for spell in spellings:
            if len(found := [name for name in names if spell(name) == spell(str(wanted))]) == 1:
                return found[0]
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names) and not any(map(str.isdecimal, names)):
            return names[int(wanted) - 1]
    held = ", ".join(f"{name!r} ({options[name]})" for name in names[:_LISTED]) + ", ..." * (
        len(names) > _LISTED
    )
    fault = "" if wanted is None else f"network.{key} is {wanted!r}, but "
    raise source.error(f'{fault}it holds {held}. Pick one, as in network.{key} = "{names[0]}".')


def refuse_unused(source: Source, key: str, lack: str) -> None:
    """A choice that cannot be honoured must not be ignored."""
    if getattr(source.keys, key) not in (None, False):
        raise source.error(
            f"network.{key} is {getattr(source.keys, key)!r}, but it has {lack}. Leave the key out."
        )


def listed(names: Collection[str]) -> str:
    return ", ".join(map(repr, list(names)[:_LISTED])) + ", ..." * (len(names) > _LISTED)

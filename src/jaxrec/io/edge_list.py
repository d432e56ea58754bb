"""Edge lists: `a b`, `a b weight` or `a b {'weight': w}`, and CSV with or without a header."""

import ast
import re
from pathlib import Path

import numpy as np

from jaxrec.errors import InputError
from jaxrec.io.graph import Graph
from jaxrec.io.rows import Rows, is_number, read_rows

_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("ego", "alter"),
    ("follower", "followed"),
)
_NUMBERED_END = re.compile(r"(node|id|user|agent|vertex)[ _]?[12ab]")
# NetworkX's commonest dictionary, which is many times faster to match than to parse.
_ONLY_WEIGHT = re.compile(r"\{'weight': ([0-9.e+-]+)\}")


def read_edge_list(path: Path) -> Graph:
    rows = read_rows(path)
    if len(rows.columns) < 2:
        raise rows.error(0, "an edge needs two ids. Write one edge a line, as 'a b' or 'a,b,weight'.")
    header = rows.first() if _has_header(rows) else None
    rows = rows.rest() if header else rows
    if not len(rows):
        raise InputError(f"{path} has a header but no edges. Write one edge a line below it.")
    if 3 < len(rows.columns) <= len(rows) + 1 <= len(rows.columns) + 1 and not _named_ends(header or []):
        raise InputError(
            f"{path} looks like an adjacency matrix. Give an edge list, with the header source,target,weight."
        )
    source, target, weight, notes = _roles(rows, header)
    ends = [end for pair in zip(rows.columns[source], rows.columns[target], strict=True) for end in pair]
    positions = {agent: position for position, agent in enumerate(dict.fromkeys(ends))}
    if "" in positions:
        raise rows.error(ends.index("") // 2, "an id is blank. Give both ends of every edge.")
    sources, targets = np.fromiter(map(positions.__getitem__, ends), np.int64, len(ends)).reshape(-1, 2).T
    weights = np.ones(len(rows)) if weight is None else _weights(rows, weight)
    return Graph(path, list(positions), sources, targets, weights, np.array(rows.lines), notes=tuple(notes))


def _named_ends(header: list[str]) -> tuple[int, int] | None:
    names = [name.lower() for name in header]
    for source, target in _END_NAMES:
        if source in names and target in names:
            return names.index(source), names.index(target)
    return (0, 1) if names and all(map(_NUMBERED_END.fullmatch, names[:2])) else None


def _has_header(rows: Rows) -> bool:
    """A header has known names, or words that stand above nothing but numbers."""
    first = rows.first()
    if _named_ends(first):
        return True
    above_numbers = [
        len(rows) > 1 and bool(name) and not is_number(name) and all(map(is_number, column[1:]))
        for name, column in zip(first, rows.columns, strict=True)
    ]
    return all(above_numbers[:2]) or (any(above_numbers[2:]) and not any(map(is_number, first)))


def _roles(rows: Rows, header: list[str] | None) -> tuple[int, int, int | None, list[str]]:
    """The columns of the source, the target and the weight, and notes on any that were guessed."""
    name, notes = rows.path.name, []
    source, target = _named_ends(header or []) or (0, 1)
    others = [column for column in range(len(rows.columns)) if column not in (source, target)]
    weight = others[0] if others else None
    if header:
        named = [column for column in others if header[column].lower() == "weight"]
        if named:
            weight = named[0]
        elif others == [2] and is_number(rows.columns[2][0]):
            notes.append(f"{name}: took the column {header[2]!r} as the weights.")
        else:
            weight = None
        if not _named_ends(header):
            notes.append(
                f"{name}: took the first row as a header, with edges from {header[0]!r} to {header[1]!r}."
            )
    elif len(rows) > 1 and not any(
        is_number(end) or end in rows.columns[0][1:] or end in rows.columns[1][1:] for end in rows.first()[:2]
    ):
        notes.append(f"{name}: took the first row as an edge. If it is a header, change it to source,target.")
    unused = [repr(header[column]) if header else str(column + 1) for column in others if column != weight]
    if unused:
        notes.append(f"{name}: ignored the column{'s' * (len(unused) > 1)} {', '.join(unused)}.")
    return source, target, weight, notes


def _weights(rows: Rows, column: int) -> np.ndarray:
    weights = np.empty(len(rows))
    for row, text in enumerate(rows.columns[column]):
        try:
            weights[row] = _dictionary_weight(text) if text.startswith("{") else float(text)
        except (
            ValueError,
            TypeError,
            SyntaxError,
            AttributeError,
            OverflowError,
            RecursionError,
            MemoryError,
        ):
            raise rows.error(
                row, f"{text[:60]!r} is not a weight. Write a number such as 0.5, or {{'weight': 0.5}}."
            ) from None
    return weights


def _dictionary_weight(text: str) -> float:
    simple = _ONLY_WEIGHT.fullmatch(text)
    return float(simple[1] if simple else ast.literal_eval(text).get("weight", 1))

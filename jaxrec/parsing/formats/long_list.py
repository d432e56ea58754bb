"""Long lists of plain numbers, as most large networks are, which NumPy reads several times faster."""

import copy
import re
from collections.abc import Iterator

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.formats.edge_list import network_records
from jaxrec.parsing.formats.roles import find_roles
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.limits import EDGE_BYTES, check_agents, check_memory
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.rows import rectangular

# The layout is understood from the first characters. The rest goes in pieces that stay in the cache.
_HEAD, _PIECE = 20_000, 200_000
_ID, _NUMBER = r"(?:[1-9][0-9]{0,14}+|0)", r"[+-]?+[0-9]++(?:\.[0-9]*+)?+(?:[eE][+-]?[0-9]++)?+"


def long_numeric_list(source: Source) -> Graph | None:
    """None unless every line below the header is plain numbers. The general reader then takes over."""
    text, trial = source.text, copy.copy(source)
    head, trial.notes = text[: text.find("\n", _HEAD) + 1], []
    if head.count("\n") < 100 or source.keys.relation is not None or source.keys.decimal:
        return None
    try:
        rows = rectangular(trial, network_records(trial, head))
        # With a row for each agent it may be another kind of table.
        if len(rows.columns) > 4 or (len(rows.columns) > 2 and len(set(rows.columns[0])) == len(rows)):
            return None
        rows, roles = find_roles(rows)
    except InputError:
        return None
    check_memory(EDGE_BYTES * text.count("\n"), source.path)
    is_id = [column in (roles.source, roles.target) for column in range(len(rows.columns))]
    delimiter = str(rows.delimiter).strip(" ") or None
    line = ("[ \t]++" if delimiter is None else re.escape(delimiter)).join(
        _ID if whole else _NUMBER for whole in is_id
    )
    plain, dtype = (
        re.compile(f"{line}(?:\\n{line})*+"),
        [("", np.int64 if whole else float) for whole in is_id],
    )
    tables = []
    for piece in _pieces(text, sum(len(above) + 1 for above in head.split("\n")[: rows.lines[0] - 1])):
        if not plain.fullmatch(piece):
            return None
        tables.append(np.loadtxt(piece.split("\n"), dtype, None, delimiter, ndmin=1))

    def column(place: int) -> list[np.ndarray]:
        return [table[f"f{place}"] for table in tables]

    ids, ends = _renumbered(column(roles.source) + column(roles.target))
    sources, targets = np.split(ends, 2)
    weights = np.ones(len(sources)) if roles.weight is None else np.concatenate(column(roles.weight))
    source.notes += trial.notes
    lines = np.arange(rows.lines[0], rows.lines[0] + len(sources), dtype=np.int32)
    check_agents(len(ids), source.path)
    return Graph(
        source,
        list(map(str, ids.tolist())),
        sources,
        targets,
        weights,
        lines,
        None if roles.classes is None else False,
    )


def _pieces(text: str, start: int) -> Iterator[str]:
    """Whole lines, without the last line end."""
    last = len(text) - 100 + len(text[-100:].rstrip())
    while start < last:
        end = text.find("\n", start + _PIECE, last)
        end = last if end < 0 else end
        yield text[start:end]
        start = end + 1


def _renumbered(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids, and each end's position among them. Small ids need no sorting."""
    largest = max(part.max() for part in parts)
    if largest > 4 * sum(map(len, parts)):
        return np.unique(np.concatenate(parts), return_inverse=True)
    present = np.zeros(largest + 1, bool)
    for part in parts:
        present[part] = True
    position = np.cumsum(present, dtype=np.int32) - 1
    return np.flatnonzero(present), np.concatenate([position[part] for part in parts])

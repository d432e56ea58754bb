"""Networks written as tables: edge lists with what SNAP and KONECT declare above them, and matrices."""

import copy
import dataclasses
import io
import re
from collections.abc import Sequence

import numpy as np

from jaxrec.errors import InputError
from jaxrec.io.formats.adjacency import is_adjacency, read_adjacency
from jaxrec.io.formats.edge_data import refuse_unused
from jaxrec.io.formats.edge_list import edge_graph, find_roles
from jaxrec.io.formats.headers import counts_rows, named_ends
from jaxrec.io.graph import Graph, graph_of_ends, numbered
from jaxrec.io.limits import check_agents
from jaxrec.io.source import Source
from jaxrec.io.tables.cells import as_ids
from jaxrec.io.tables.rows import Rows, read_rows
from jaxrec.io.tables.workbook import is_workbook

_SHEETS = ("edges", "edge", "edgelist", "links", "ties", "network", "adjacency", "matrix")
_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b.*\n(?:%\s*([0-9]+)\s+([0-9]{1,30})\s+([0-9]{1,30})\s*\n)?")
_SNAP = re.compile(r"(?:[ \t]*(?:#.*)?\n){0,20}?#[ \t]*(un)?directed\b", re.IGNORECASE)
# A long file is understood from this many of its first characters, if the rest are plain numbers.
_HEAD = 20_000
_ID, _NUMBER = r"(?:0|[1-9][0-9]{0,14})", r"[+-]?+[0-9]++(?:\.[0-9]*+)?+(?:[eE][+-]?[0-9]++)?+"


def read_table(source: Source) -> tuple[str, Graph]:
    """The format that the table turned out to have, and its graph."""
    if not is_workbook(source):
        refuse_unused(source, "variable", "only one table")
    graph = None if source.keys.format == "adjacency" or is_workbook(source) else _long_numeric_list(source)
    if graph is None:
        rows = _rows(source)
        declared = not is_workbook(source) and (_KONECT.match(source.text) or _SNAP.match(source.text))
        if source.keys.format == "adjacency" or not (
            source.keys.format or declared or not is_adjacency(rows)
        ):
            refuse_unused(source, "weight", "no named weights")
            refuse_unused(source, "relation", "only one")
            return "adjacency", read_adjacency(rows)
        graph = edge_graph(*find_roles(rows))
    return "edge-list", graph if is_workbook(source) else _as_declared(graph)


def _rows(source: Source, text: str | None = None) -> Rows:
    def is_header(fields: Sequence[str]) -> bool:
        return named_ends(fields) is not None and not any(name[-1].isdigit() for name in fields)

    return read_rows(source, is_header, (source.keys.variable, "network.variable", _SHEETS), text)


def _long_numeric_list(source: Source) -> Graph | None:
    """Most large networks are lines of plain integers, which NumPy reads several times faster."""
    cut = source.text.find("\n", _HEAD) + 1
    head, tail = source.text[:cut], source.text[cut:].rstrip() + "\n"
    if not cut or not tail[0].isdigit() or '"' in head[-_HEAD // 2 :] or head.count("\n") < 100:
        return None
    trial = copy.copy(source)
    trial.notes = []
    try:
        rows = _rows(trial, head)
        if len(rows.columns) > 4 or counts_rows(rows.columns[0]):
            return None
        rows, roles = find_roles(rows)
    except InputError:
        return None
    fields = [
        _ID if column in (roles.source, roles.target) else _NUMBER for column in range(len(rows.columns))
    ]
    line = ("[ \t]++" if rows.delimiter == " " else re.escape(str(rows.delimiter))).join(fields)
    text = "\n".join(head.split("\n")[rows.lines[0] - 1 :]) + tail
    if source.keys.relation is not None or source.keys.decimal or not re.fullmatch(f"(?:{line}\n)++", text):
        return None
    table = np.loadtxt(io.StringIO(text), delimiter=str(rows.delimiter).strip(" ") or None, comments=None)
    ids, ends = _renumbered(table[:, [roles.source, roles.target]].astype(np.int64).T)
    source.notes += trial.notes
    weights = np.ones(len(table)) if roles.weight is None else table[:, roles.weight]
    return Graph(
        source, list(map(str, ids.tolist())), ends[0], ends[1], weights, rows.lines[0] + np.arange(len(table))
    )


def _renumbered(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids, and each end's position among them. Small ids need no sorting."""
    if ends.max() > 4 * ends.size:
        ids, positions = np.unique(ends, return_inverse=True)
        return ids, positions.reshape(ends.shape)
    present = np.zeros(ends.max() + 1, bool)
    present[ends] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ends]


def _as_declared(graph: Graph) -> Graph:
    source = graph.source
    if snap := _SNAP.match(source.text):
        return dataclasses.replace(graph, directed=not snap[1])
    konect = _KONECT.match(source.text)
    if konect is None:
        return graph
    if konect[2] and konect[2] != str(len(graph.sources)):
        source.note(f"it declares {konect[2]} edges but has {len(graph.sources):,}, so it may be cut short.")
    if konect[1] == "bip":
        source.note("it is bipartite, so the ids of its two sides were kept apart, as left 1 and right 1.")
        sides = (("left", graph.sources), ("right", graph.targets))
        ends = [[f"{side} {graph.ids[end]}" for end in column] for side, column in sides]
        parted = graph_of_ends(source, ends[0], ends[1], graph.weights)
        return dataclasses.replace(parted, lines=graph.lines, directed=False)
    ids = graph.ids
    if konect[3] and isinstance(as_ids(ids)[0], int) and "0" not in ids:
        check_agents(int(konect[3]), f"{source.path}, line 2,")
        ids = list(dict.fromkeys([*ids, *numbered(int(konect[3]), 1)]))
    return dataclasses.replace(graph, ids=ids, directed=konect[1] == "asym")

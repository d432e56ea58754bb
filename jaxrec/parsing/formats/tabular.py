"""Networks written as tables. Each reading is tried, and taken only if it accounts for the table."""

import dataclasses
import re

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.formats.adjacency import is_adjacency, read_adjacency, with_truth_as_numbers
from jaxrec.parsing.formats.adjacency_list import adjacency_list
from jaxrec.parsing.formats.edge_data import refuse_unused
from jaxrec.parsing.formats.edge_list import edge_graph, network_records
from jaxrec.parsing.formats.long_list import long_numeric_list
from jaxrec.parsing.formats.roles import find_roles
from jaxrec.parsing.graph import Graph, graph_of_ends, numbered
from jaxrec.parsing.limits import check_agents
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import as_ids
from jaxrec.parsing.tables.frames import frame_in
from jaxrec.parsing.tables.rows import rectangular
from jaxrec.parsing.tables.splitting import Records
from jaxrec.parsing.tables.workbook import is_workbook

_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b.*\n(?:%\s*([0-9]+)\s+([0-9]{1,30})\s+([0-9]{1,30})\s*\n)?")
_NETWORKX_LIST = re.compile(r"#.*\n# GMT .*\n#")
_IF_LISTS = ' If each row is an agent and its neighbours, set network.format = "adjacency-list".'
_SNAP = re.compile(
    r"(?:[ \t]*(?:#.*)?\n){0,20}?#[ \t]*(un)?directed\b([ \t:=]*(?:false|no|0)\b)?", re.IGNORECASE
)


def read_table(source: Source) -> tuple[str, Graph]:
    """The format that the table turned out to have, and its graph."""
    is_text, stated = not is_workbook(source) and frame_in(source) is None, source.keys.format
    if not is_workbook(source):
        refuse_unused(source, "variable", "only one table")
    if stated is None and is_text and (source.suffix == ".adjlist" or _NETWORKX_LIST.match(source.text)):
        stated = "adjacency-list"
    if stated is None and (
        source.keys.columns or (is_text and (_KONECT.match(source.text) or _SNAP.match(source.text)))
    ):
        stated = "edge-list"
    if is_text and stated in (None, "edge-list") and (graph := long_numeric_list(source)):
        return "edge-list", _as_declared(graph)
    table = _below_counts(source, network_records(source))
    # A weight that was asked for rules out lists, which have none.
    may_be_lists = stated == "adjacency-list" or (stated is None and not source.keys.weight)
    try:
        rows = with_truth_as_numbers(rectangular(source, table, _IF_LISTS * (stated is None)))
    except InputError:
        if may_be_lists and (graph := adjacency_list(source, table, stated is not None)):
            return "adjacency-list", graph
        raise
    if stated == "adjacency" or (stated is None and is_adjacency(rows)):
        for key, lack in (
            ("weight", "no named weights"),
            ("relation", "only one"),
            ("columns", "no columns of ends"),
        ):
            refuse_unused(source, key, lack)
        return "adjacency", read_adjacency(rows)
    regular = Records(list(zip(*rows.columns, strict=True)), rows.lines, rows.delimiter, rows.commented)
    if may_be_lists and (graph := adjacency_list(source, table if stated else regular, stated is not None)):
        return "adjacency-list", graph
    graph = edge_graph(*find_roles(rows))
    return "edge-list", _as_declared(graph) if is_text else graph


def _below_counts(source: Source, table: Records) -> Records:
    """Without a first line that has other fields than the rest, and gives their number."""
    first, count = [cell.strip() for cell in table.rows[0]], str(len(table.rows) - 1)
    if (
        len(table.rows) < 3
        or len(first) > 3
        or len(widths := set(map(len, table.rows[1:]))) > 1
        or len(first) in widths
    ):
        return table
    if all(map(str.isdecimal, first)) and (
        source.keys.header or (first[-1] == count and source.keys.header is None)
    ):
        source.note(f"skipped line {table.lines[0]}, which gives the counts.")
        return table._replace(rows=table.rows[1:], lines=table.lines[1:])
    return table


def _note_counts(graph: Graph) -> None:
    """A first line of two counts looks like any edge."""
    if graph.source.keys.header is None and graph.lines is not None and len(graph.sources) > 2:
        first, edges = (
            [graph.ids[graph.sources[0]], graph.ids[graph.targets[0]], f"{graph.weights[0]:.0f}"],
            len(graph.sources) - 1,
        )
        counts = {str(edges), str(2 * edges), f"{edges / 2:g}"}
        if first[0].isascii() and first[0].isdecimal() and len(first[0]) < 20 and counts & {*first[1:]}:
            agents = len(np.unique([graph.sources[1:], graph.targets[1:]]))
            if agents <= int(first[0]) and (first[1] in counts or first[0] == first[1]):
                graph.source.note(
                    f"line {graph.lines[0]} may give the counts of agents and edges, but was read as "
                    "an edge. To skip it, set network.header = true."
                )


def _as_declared(graph: Graph) -> Graph:
    source = graph.source
    _note_counts(graph)
    if snap := _SNAP.match(source.text):
        return dataclasses.replace(graph, directed=bool(snap[1]) == bool(snap[2]))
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

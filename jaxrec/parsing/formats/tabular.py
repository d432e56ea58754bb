"""Networks written as tables: edge lists with what SNAP and KONECT declare above them, and matrices."""

import dataclasses
import re

from jaxrec.parsing.formats.adjacency import is_adjacency, read_adjacency, with_truth_as_numbers
from jaxrec.parsing.formats.edge_data import refuse_unused
from jaxrec.parsing.formats.edge_list import edge_graph, find_roles, network_rows
from jaxrec.parsing.formats.long_list import long_numeric_list
from jaxrec.parsing.graph import Graph, graph_of_ends, numbered
from jaxrec.parsing.limits import check_agents
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import as_ids
from jaxrec.parsing.tables.workbook import is_workbook

_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b.*\n(?:%\s*([0-9]+)\s+([0-9]{1,30})\s+([0-9]{1,30})\s*\n)?")
_SNAP = re.compile(
    r"(?:[ \t]*(?:#.*)?\n){0,20}?#[ \t]*(un)?directed\b([ \t:=]*(?:false|no|0)\b)?", re.IGNORECASE
)


def read_table(source: Source) -> tuple[str, Graph]:
    """The format that the table turned out to have, and its graph."""
    if not is_workbook(source):
        refuse_unused(source, "variable", "only one table")
    graph = None if source.keys.format == "adjacency" or is_workbook(source) else long_numeric_list(source)
    if graph is None:
        rows = with_truth_as_numbers(network_rows(source))
        declared = not is_workbook(source) and (_KONECT.match(source.text) or _SNAP.match(source.text))
        stated = source.keys.format or ("edge-list" if declared else None)
        if stated == "adjacency" or (stated is None and is_adjacency(rows)):
            refuse_unused(source, "weight", "no named weights")
            refuse_unused(source, "relation", "only one")
            return "adjacency", read_adjacency(rows)
        graph = edge_graph(*find_roles(rows))
    return "edge-list", graph if is_workbook(source) else _as_declared(graph)


def _as_declared(graph: Graph) -> Graph:
    source = graph.source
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

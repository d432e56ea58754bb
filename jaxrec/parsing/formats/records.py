"""A graph from nodes and edges that each carry named values, as in GML, GraphML and GEXF."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrec.parsing.formats.edge_data import relation_rows, weight_column
from jaxrec.parsing.graph import Graph, graph_of_ends
from jaxrec.parsing.limits import check_spread
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import as_column
from jaxrec.parsing.tables.rows import Rows


class Node(NamedTuple):
    id: str | None
    data: Mapping[str, str]
    line: int


class Edge(NamedTuple):
    source: str | None
    target: str | None
    directed: bool
    data: Mapping[str, str]
    line: int


def graph_of_records(source: Source, nodes: Sequence[Node], edges: Sequence[Edge], directed: bool) -> Graph:
    """`directed` is the file's default, which counts if it has no edges."""
    line_of: dict[str, int] = {}
    for node in nodes:
        if not node.id:
            raise source.error("this node has no id. Give every node one.", node.line)
        if node.id in line_of:
            other = f"on line {line_of[node.id]}" if node.line else "that of another node"
            raise source.error(f"the id {node.id} is also {other}. Keep one.", node.line)
        line_of[node.id] = node.line
    for edge in edges:
        for end in (edge.source, edge.target):
            if not end or (nodes and end not in line_of):
                fault = (
                    f"names the node {end}, which is not declared" if end else "lacks its source or target"
                )
                raise source.error(f"this edge {fault}. Correct it, or remove it.", edge.line)
    if not nodes and not edges:
        raise source.error("it has no nodes. Check that it is the right file.")
    lines, columns = [edge.line for edge in edges], columns_of(source, [edge.data for edge in edges])
    ends = ([str(edge[end]) for edge in edges] for end in range(2))
    graph = graph_of_ends(
        source, next(ends), next(ends), named_weights(source, columns, lines), list(line_of)
    )
    attributes = {
        name: as_column(column) for name, column in columns_of(source, [node.data for node in nodes]).items()
    }
    graph = dataclasses.replace(graph, lines=np.array(lines, int), attributes=attributes)
    one_way, kept = np.array([edge.directed for edge in edges], bool), relation_rows(source, columns)
    return (graph if kept is None else graph.only(kept)).with_directions(
        one_way if kept is None else one_way[kept], directed
    )


def columns_of(source: Source, records: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    names = dict.fromkeys(name for record in records for name in record)
    check_spread(len(names) * len(records), sum(map(len, records)), source.path)
    return {name: [record.get(name, "").strip() for record in records] for name in names}


def named_weights(source: Source, columns: Mapping[str, list[str]], lines: list[int]) -> np.ndarray:
    """The weights among the edges' named values. An edge that lacks one has the weight 1."""
    name = weight_column(source, columns, guess=False)
    if name is None:
        return np.ones(len(lines))
    if lacking := columns[name].count(""):
        source.note(f"gave the weight 1 to the edges that have no {name!r} ({lacking:,}).")
    return Rows(source, [columns[name]], lines, None).weights(0, blank=1.0)


def named_by_labels(graph: Graph, labels: Sequence[str]) -> Graph:
    """In GML and Pajek, ids only count the nodes, and labels name them if each has its own."""
    if len(set(labels)) == len(graph.ids) and all(labels):
        attributes = {**graph.attributes, "id": as_column(graph.ids)}
        return dataclasses.replace(graph, ids=list(labels), attributes=attributes)
    if any(labels):
        graph.source.note("some labels are missing or repeated, so agents go by their numbers.")
    return graph

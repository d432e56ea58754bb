"""The Trivial Graph Format: a line for each node, a line with only #, and a line for each edge."""

import dataclasses
import re

from jaxrec.parsing.formats.records import Edge, Node, graph_of_records, named_by_labels
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.limits import FIELD_BYTES
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import is_number

_DIVIDER = re.compile(r"\n[ \t]*#[ \t]*(?:\n|\Z)")

Line = tuple[int, list[str]]


def is_tgf(source: Source) -> bool:
    """Whether the edges below the # join just the nodes above it. Raises if those could be edges too."""
    if source.text.lstrip()[:1] in "#%" or _DIVIDER.search(source.text) is None:
        return False
    nodes, edges = _sections(source)
    ids = {fields[0] for _, fields in nodes}
    if (
        len(ids) < len(nodes)
        or not edges
        or not all(len(fields) > 1 and ids >= {*fields[:2]} for _, fields in edges)
    ):
        return False
    if all(fields[1:2] and fields[1] in ids for _, fields in nodes) and any(
        fields[0] != fields[1] for _, fields in nodes
    ):
        raise source.error(
            'the lines above its # could be nodes or edges. Say which: network.format = "tgf" or "edge-list".'
        )
    return True


def read_tgf(source: Source) -> Graph:
    node_lines, edge_lines = _sections(source)
    labels = [" ".join(fields[1:]) for _, fields in node_lines]
    nodes = [
        Node(fields[0], {"label": label} if label else {}, line)
        for (line, fields), label in zip(node_lines, labels, strict=True)
    ]
    texts = [" ".join(fields[2:]) for _, fields in edge_lines]
    name = "value" if all(map(is_number, texts)) else "relation"
    edges = [
        Edge(fields[0], (*fields, None)[1], True, {name: text} if text else {}, line)
        for (line, fields), text in zip(edge_lines, texts, strict=True)
    ]
    return dataclasses.replace(
        named_by_labels(graph_of_records(source, nodes, edges, True), labels), directed=None
    )


def _sections(source: Source) -> tuple[list[Line], list[Line]]:
    source.check_pieces(" \t\n", 4 * FIELD_BYTES)
    lines = [(line, text.split()) for line, text in enumerate(source.text.split("\n"), 1) if text.strip()]
    at = next((at for at, (_, fields) in enumerate(lines) if fields == ["#"]), len(lines))
    return lines[:at], lines[at + 1 :]

"""Node-link JSON, as NetworkX and D3 write it."""

import dataclasses
import json
from typing import Any

from jaxrec.parsing.formats.records import Edge, Node, graph_of_records
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.limits import FIELD_BYTES
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import cell_text

_IDS, _ENDS = ("id", "key", "node"), {"source": "from", "target": "to"}


def read_node_link(source: Source) -> Graph:
    source.check_pieces(",{[", 3 * FIELD_BYTES)
    with source.parsed_by_library("JSON file"):
        content = json.loads(source.text)
    keys = [
        key for key in ("edges", "links") if isinstance(content, dict) and isinstance(content.get(key), list)
    ]
    nodes, links = (content.get("nodes", []), content[keys[0]]) if len(keys) == 1 else (None, [])
    directed = content.get("directed") if keys else None
    if not isinstance(nodes, list) or not all(isinstance(entry, dict) for entry in (*nodes, *links)):
        raise source.error(
            'this JSON is not a network: it needs a list "nodes", and one list "edges" or "links", of '
            "objects. "
            "Write it with networkx.node_link_data."
        )
    if not isinstance(directed, bool | None):
        raise source.error(f'"directed" is {directed!r:.40}. Write true or false.')
    with source.parsed_by_library("node-link file"):
        ids = _ids(nodes)
        ends = _ends(source, links, ids)
        graph = graph_of_records(
            source,
            [Node(agent, _data(node, "id"), 0) for agent, node in zip(ids, nodes, strict=True)],
            [
                Edge(*pair, bool(directed), _data(link, *_ENDS, *_ENDS.values(), "key"), 0)
                for pair, link in zip(ends, links, strict=True)
            ],
            bool(directed),
        )
    return dataclasses.replace(graph, directed=directed)


def _ids(nodes: list[dict]) -> list[str]:
    """Nodes without ids go by their names if each has its own, and else by their places."""
    for key in _IDS:
        if any(key in node for node in nodes):
            return [_text(node.get(key)) for node in nodes]
    names = [_text(node.get("name")) for node in nodes]
    return names if all(names) and len(set(names)) == len(names) else list(map(str, range(len(nodes))))


def _ends(source: Source, links: list[dict], ids: list[str]) -> list[tuple[str, str]]:
    ends = [link.get(end, link.get(other)) for link in links for end, other in _ENDS.items()]
    # D3 puts the nodes themselves there, once it has drawn them.
    ends = [end.get("id", end.get("index")) if isinstance(end, dict) else end for end in ends]
    texts = list(map(_text, ends))
    if set(texts).isdisjoint(ids) and all(type(end) is int and 0 <= end < len(ids) for end in ends):
        source.note("its edges give their ends by place among the nodes, counting from 0.")
        texts = [ids[end] for end in ends]  # type: ignore[index]
    return list(zip(texts[::2], texts[1::2], strict=True))


def _data(entry: dict, *left_out: str) -> dict[str, str]:
    inner = entry.get("attributes")
    values = entry | inner if isinstance(inner, dict) else entry
    return {
        name: _text(value)
        for name, value in values.items()
        if name not in left_out and not isinstance(value, dict)
    }


def _text(value: Any) -> str:
    """NetworkX writes a tuple as a list."""
    return cell_text(tuple(value) if isinstance(value, list) else value).encode(errors="replace").decode()

"""GML. NetworkX's reader refuses repeated edges and accents, and takes the weight 1e-05 for 1."""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxrec.parsing.formats.edge_data import choose
from jaxrec.parsing.formats.records import Edge, Node, graph_of_records, named_by_labels
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.limits import FIELD_BYTES, MAX_DEPTH
from jaxrec.parsing.source import Source

_TOKEN = re.compile(r'\n|#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#x[0-9a-fA-F]{1,6}|\w{1,10});")


class _Block(NamedTuple):
    """What stands between brackets: its plain values, and the blocks within it."""

    name: str
    line: int
    values: dict[str, str]
    blocks: list["_Block"]

    def named(self, name: str) -> list["_Block"]:
        return [block for block in self.blocks if block.name == name]

    def take(self, key: str) -> str | None:
        found = next((name for name in self.values if name.lower() == key), None)
        return None if found is None else self.values.pop(found)


def read_gml(source: Source) -> Graph:
    graphs = {f"graph {k}": block for k, block in enumerate(_parse(source).named("graph"), 1)}
    if not graphs:
        raise source.error("there is no `graph [ ... ]` in it. If it is not GML, set network.format.")
    top = graphs[choose(source, "variable", {name: f"line {block.line}" for name, block in graphs.items()})]
    declared = top.take("directed")
    directed = (declared or "").lower() in ("1", "true")
    nodes = [Node(block.take("id"), block.values, block.line) for block in top.named("node")]
    edges = [
        Edge(block.take("source"), block.take("target"), directed, block.values, block.line)
        for block in top.named("edge")
    ]
    graph = graph_of_records(source, nodes, edges, directed)
    labels = [node.data.get("label", node.data.get("name", "")) for node in nodes]
    return named_by_labels(
        graph, labels if len(set(map(str.strip, labels))) < len(labels) else list(map(str.strip, labels))
    )


def _tokens(source: Source) -> Iterator[tuple[str, int]]:
    line = 1
    for token in map(re.Match.group, _TOKEN.finditer(source.text)):
        if token[0] not in "\n#":
            yield token, line
        line += token.count("\n")


def _parse(source: Source) -> _Block:
    source.check_pieces("\n[", 3 * FIELD_BYTES)
    open_blocks, tokens = [_Block("", 1, {}, [])], _tokens(source)
    for key, line in tokens:
        if key == "]" and len(open_blocks) > 1:
            open_blocks.pop()
            continue
        value, _ = next(tokens, ("]", line))
        if not _KEY.fullmatch(key) or value == "]":
            raise source.error(
                f"expected a name and its value, not {key[:40]!r}. Check the brackets and quotation marks.",
                line,
            )
        if value == "[":
            if len(open_blocks) > MAX_DEPTH:
                raise source.error(
                    f"its brackets nest deeper than {MAX_DEPTH}, which is the limit. Export it again.", line
                )
            open_blocks[-1].blocks.append(_Block(key.lower(), line, {}, []))
            open_blocks.append(open_blocks[-1].blocks[-1])
        else:
            text = value.strip('"')
            open_blocks[-1].values[key] = (
                _ENTITY.sub(lambda entity: html.unescape(entity[0]), text) if "&" in text else text
            )
    if len(open_blocks) > 1:
        raise source.error(
            "this [ is never closed. The file may be cut short: get it again.", open_blocks[-1].line
        )
    return open_blocks[0]

"""GraphML and GEXF. NetworkX's readers drop declared defaults, and refuse mixed edges and some namespaces."""

from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from jaxrec.parsing.formats.edge_data import choose
from jaxrec.parsing.formats.records import Edge, Node, graph_of_records
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.limits import FIELD_BYTES, MAX_DEPTH, check_spread
from jaxrec.parsing.source import Source


class _Element(NamedTuple):
    """An XML element, with its line and without its namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["_Element"]
    texts: list[str]

    @property
    def text(self) -> str:
        return "".join(self.texts).strip()

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default).strip()

    def named(self, tag: str) -> list["_Element"]:
        return [child for child in self.children if child.tag == tag]

    def below(self, tag: str) -> Iterator["_Element"]:
        """At any depth, in the file's order, since groups hold nodes of their own."""
        waiting = self.children[::-1]
        while waiting:
            element = waiting.pop()
            waiting += element.children[::-1]
            if element.tag == tag:
                yield element


def read_graphml(source: Source) -> Graph:
    root = _parse(source)
    top, keys = _chosen_graph(source, root), root.named("key")
    for hyperedge in top.below("hyperedge"):
        raise source.error("a hyperedge joins more than two nodes. Write it as edges.", hyperedge.line)
    names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}
    defaults = {
        kind: {
            names[key.get("id")]: default.text
            for key in keys
            if key.get("for", "all") in (kind, "all")
            for default in key.named("default")
        }
        for kind in ("node", "edge")
    }

    check_spread(
        sum(len(defaults[kind]) * len(list(top.below(kind))) for kind in defaults),
        len(source.text) // 50,
        source.path,
    )

    def data(element: _Element) -> dict[str, str]:
        values = {
            names.get(item.get("key"), item.get("key")): item.text
            for item in element.named("data")
            if item.text
        }
        # yEd keeps a node's label in its drawing.
        drawn = [label.text for item in element.named("data") for label in item.below("nodelabel")]
        return defaults[element.tag] | ({"label": drawn[0]} if drawn else {}) | values

    edges = [
        Edge(
            edge.get("source"),
            edge.get("target"),
            edge.get("directed", str(_is_directed(graph))).lower() in ("true", "1"),
            data(edge),
            edge.line,
        )
        for graph, edge in _edges_by_graph(top)
    ]
    nodes = [Node(node.get("id"), data(node), node.line) for node in top.below("node")]
    return graph_of_records(source, nodes, edges, _is_directed(top))


def _is_directed(graph: _Element) -> bool:
    return graph.get("edgedefault").lower() != "undirected"


def _edges_by_graph(top: _Element) -> Iterator[tuple[_Element, _Element]]:
    """Each edge in the file's order, with the innermost graph around it that declares a direction."""
    waiting = [(top, top)]
    while waiting:
        graph, element = waiting.pop()
        graph = element if element.tag == "graph" and element.get("edgedefault") else graph
        waiting += [(graph, child) for child in reversed(element.children)]
        if element.tag == "edge":
            yield graph, element


def read_gexf(source: Source) -> Graph:
    top = _chosen_graph(source, _parse(source))
    declared: dict[str, dict[str, _Element]] = {"node": {}, "edge": {}}
    for group in top.named("attributes"):
        declared.setdefault(group.get("class").lower(), {}).update(
            {item.get("id"): item for item in group.children}
        )
    cells = sum(len(declared[kind]) * len(list(top.below(kind))) for kind in ("node", "edge"))
    check_spread(cells, len(source.text) // 50, source.path)
    if top.get("mode").lower() == "dynamic":
        source.note("the network changes over time. All its edges were kept, with the last of each value.")

    def data(element: _Element) -> dict[str, str]:
        titles = {key: item.get("title") or key for key, item in declared[element.tag].items()}
        values = {
            titles[key]: default.text
            for key, item in declared[element.tag].items()
            for default in item.named("default")
        }
        values |= {
            name: element.get(name) for name in ("label", "weight", "kind") if name in element.attributes
        }
        for item in (item for group in element.named("attvalues") for item in group.children):
            key = item.get("for") or item.get("id")
            values[titles.get(key, key)] = item.get("value")
        return values

    default = top.get("defaultedgetype", "undirected").lower()
    edges = [
        Edge(
            edge.get("source"),
            edge.get("target"),
            edge.get("type", default).lower() == "directed",
            data(edge),
            edge.line,
        )
        for edge in top.below("edge")
    ]
    nodes = [Node(node.get("id"), data(node), node.line) for node in top.below("node")]
    return graph_of_records(source, nodes, edges, default == "directed")


def _chosen_graph(source: Source, root: _Element) -> _Element:
    graphs = {graph.get("id") or f"graph {k}": graph for k, graph in enumerate(root.named("graph"), 1)}
    if not graphs:
        raise source.error(f"there is no <graph> in its <{root.tag}>. Export the network as GraphML or GEXF.")
    return graphs[choose(source, "variable", {name: f"line {graph.line}" for name, graph in graphs.items()})]


def _parse(source: Source) -> _Element:
    source.check_pieces("<=", 3 * FIELD_BYTES)
    parser, open_elements = expat.ParserCreate(), [_Element("", {}, 0, [], [])]
    text = source.text.lstrip()
    skipped = source.text.count("\n", 0, len(source.text) - len(text))

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = _Element(
            tag.rpartition(":")[2].lower(), attributes, parser.CurrentLineNumber + skipped, [], []
        )
        if len(open_elements) > MAX_DEPTH:
            raise source.error(
                f"its elements nest deeper than {MAX_DEPTH}, which is the limit. Export it again.",
                element.line,
            )
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        raise source.error(
            f"it declares the XML entity {name!r}. Entities can expand without end or read other files, "
            "so none is allowed. Write out their text.",
            parser.CurrentLineNumber + skipped,
        )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda part: open_elements[-1].texts.append(part)
    parser.EntityDeclHandler = refuse_entity
    # Defaults declared in a DTD multiply like entities.
    parser.AttlistDeclHandler = lambda _, name, *__: refuse_entity(name)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise source.error(
            f"this is not well-formed XML: {expat.ErrorString(error.code)}. Export the network again.",
            error.lineno + skipped,
        ) from None
    return open_elements[0].children[0]

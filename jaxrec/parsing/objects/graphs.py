"""Graphs of NetworkX and igraph."""

from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse

from jaxrec.errors import InputError
from jaxrec.parsing.objects.record import Converted, Options, check_one_sign


def from_igraph(graph: Any) -> nx.Graph:
    """Vertices go by their names if each has its own."""
    names: list = next((graph.vs[key] for key in ("name", "_nx_name") if key in graph.vs.attributes()), [])
    ids = names if None not in names and len(set(names)) == graph.vcount() else range(graph.vcount())
    other = nx.MultiDiGraph() if graph.is_directed() else nx.MultiGraph()
    other.add_nodes_from(zip(ids, (vertex.attributes() for vertex in graph.vs), strict=True))
    other.add_edges_from(
        (
            ids[edge.source],
            ids[edge.target],
            {name: value for name, value in edge.attributes().items() if value is not None},
        )
        for edge in graph.es
    )
    return other


def from_networkx(graph: nx.Graph, agents: list, options: Options, notes: list[str]) -> Converted:
    """Several times as fast as NetworkX's own conversion, which an ensemble would wait for."""
    if not agents:
        raise InputError("The graph has no nodes. A network needs at least one agent.")
    rows, place = dict(graph.adjacency()), {agent: row for row, agent in enumerate(agents)}
    if len(place) < len(agents) or not place.keys() <= rows.keys():
        raise InputError("must list nodes of the graph, each once.", argument="agents")
    if len(place) < len(rows):
        rows = {
            agent: {other: data for other, data in rows[agent].items() if other in place} for agent in place
        }
    ties = [data for agent in place for data in rows[agent].values()]
    if graph.is_multigraph():
        each = _weights([data for tie in ties for data in tie.values()], options.weight, notes)
        weights = _merged(each, ties, options, notes)
    else:
        weights = _weights(ties, options.weight, notes)
    followed = np.array([place[other] for agent in place for other in rows[agent]], int)
    matrix = scipy.sparse.csr_array(
        (weights, followed, np.cumsum([0, *(len(rows[agent]) for agent in place)])), (len(place),) * 2
    )
    matrix.sort_indices()
    names = dict.fromkeys(name for _, data in graph.nodes(data=True) for name in data)
    return Converted(
        matrix, agents, {name: [graph.nodes[agent].get(name) for agent in agents] for name in names}
    )


def _weights(edges: list[dict], weight: str | None, notes: list[str]) -> np.ndarray:
    lacking = 0 if weight is None else sum(weight not in data for data in edges)
    if lacking and lacking == len(edges):
        values = {name: value for data in filter(None, edges) for name, value in data.items()}
        if weight != "weight":
            held = ", ".join(map(repr, values)) or "no attributes"
            raise InputError(
                f"is {weight!r}, but the edges have {held}. Name one of these, or None.", argument="weight"
            )
        if numeric := [repr(name) for name, value in values.items() if isinstance(value, Real)]:
            notes.append(
                f"Did not use the edges' {', '.join(numeric)}. To weight by one, name it in weight; for "
                "none, give None."
            )
    elif lacking:
        notes.append(f"Gave the weight 1 to the edges that have no {weight!r}.")
    try:
        return np.array([1.0 if weight is None else float(data.get(weight, 1)) for data in edges])
    except (TypeError, ValueError) as error:
        raise InputError(f"The edge attribute {weight!r} must hold numbers ({error}). Correct it.") from None


def _merged(weights: np.ndarray, ties: list[dict], options: Options, notes: list[str]) -> np.ndarray:
    if len(weights) == len(ties):
        return weights
    if options.repeats is None:
        notes.append(
            "Merged repeated edges, adding their weights. To keep the largest, as for files, give "
            'repeats="largest".'
        )
    starts = np.cumsum([0, *map(len, ties[:-1])])
    weights = np.maximum(weights, 0) if options.negative == "drop" else weights
    least, most, total = (merge.reduceat(weights, starts) for merge in (np.minimum, np.maximum, np.add))
    if options.negative == "keep" and options.repeats != "largest":
        return total
    check_one_sign(least * most, options)
    # A negative weight stays, if only to be refused.
    return np.where(least < 0, least, most if options.repeats == "largest" else total)

"""From a file's edges to distinct ties between agents in a fixed order, saying what was dropped or merged."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from jaxrec.parsing.graph import Graph, is_no_tie
from jaxrec.parsing.tables.cells import alike, as_ids

_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Ties:
    """A network before `arrow` and `normalize` are applied. It may still have negative weights.

    Attributes:
        matrix: the weight of each edge; if undirected, on one side of the diagonal only.
        self_loops, zeros, repeats, negative: how many of the file's edges were of each kind.
        first: the file's first few ties, each with its weight in the network.
    """

    agents: list[Any]
    attributes: dict[str, list[Any]]
    matrix: scipy.sparse.csr_array
    directed: bool
    self_loops: int
    zeros: int
    repeats: int
    negative: int
    first: list[tuple[Any, Any, float]]

    @property
    def adjacency(self) -> scipy.sparse.csr_array:
        """With an undirected edge on both sides."""
        return self.matrix if self.directed else self.matrix + self.matrix.T


def distinct_ties(graph: Graph, allow_negative: bool = False) -> Ties:
    source, keys, n = graph.source, graph.source.keys, len(graph.ids)
    if keys.no_tie:
        graph = dataclasses.replace(
            graph, weights=np.where(is_no_tie(source, graph.weights), 0, graph.weights)
        )
    if keys.weight is False:
        signs = np.sign(graph.weights) if keys.negative != "refuse" else graph.weights != 0
        graph = dataclasses.replace(graph, weights=signs.astype(float))
        if keys.negative == "refuse":
            source.note(
                "every listed edge is a tie of weight 1, even a hostile one. If some are, "
                'set network.negative = "drop" or "keep".'
            )
    _refuse(
        graph,
        ~np.isfinite(graph.weights),
        "not finite",
        'Give these edges finite weights, or if NaN stands for no tie, set network.no_tie = ["NaN"].',
    )
    loops, zeros = graph.sources == graph.targets, graph.weights == 0
    negative = (graph.weights < 0) & ~loops
    if keys.negative == "refuse" and not allow_negative:
        _refuse(
            graph,
            negative,
            "negative",
            'Set network.negative = "drop" to leave such edges out, or "keep" if they stand for distrust.',
        )
    dropped = {"self-loops, which have no effect": loops, "edges of weight 0": zeros & ~loops}
    dropped |= {"edges of negative weight": negative} if keys.negative == "drop" else {}
    for what, edges in dropped.items():
        if edges.any():
            source.note(f"dropped {what} ({edges.sum():,}).")
    kept = ~np.any(list(dropped.values()), axis=0)
    if graph.directed is None and keys.directed is None and (~kept & ~loops).any():
        graph = _directed_if_ties_go_unreturned(graph, kept)
    graph = graph.only(kept)
    agents, order = _ordered(graph)
    a, b, weights, attributes = graph.sources, graph.targets, graph.weights, dict(graph.attributes)
    if order is not None:
        rank = np.argsort(order)
        a, b, agents = rank[a], rank[b], [agents[node] for node in order]
        attributes = {name: [column[node] for node in order] for name, column in attributes.items()}
    directed = graph.directed if keys.directed is None else keys.directed
    if graph.directed is not None and graph.directed != directed:
        source.note(
            f"it is {'un' * bool(directed)}directed, but was read as {'un' * (not directed)}directed, "
            "as asked."
        )
    if directed is False:
        a, b = np.minimum(a, b), np.maximum(a, b)
    elif graph.mutual is not None:
        a, b = np.append(a, b[graph.mutual]), np.append(b, a[graph.mutual])
        weights = np.append(weights, weights[graph.mutual])
    matrix = scipy.sparse.csr_array((weights, (a, b)), (n, n))
    if directed is None:
        directed = _infer_direction(graph, matrix, agents)
    if repeats := len(weights) - matrix.nnz:
        rule = "adding their weights"
        if keys.repeats == "largest":
            matrix, least = _largest(a, b, weights, n), -_largest(a, b, -weights, n)
            rule = 'keeping the largest weight. To add them, set network.repeats = "sum"'
            first, second = (matrix.multiply(least) < 0).nonzero()
            if len(first) and keys.negative == "keep":
                raise source.error(
                    f"the edge from {agents[first[0]]} to {agents[second[0]]} is listed with both signs. "
                    "Keep "
                    'one, or set network.repeats = "sum" to add them.'
                )
            matrix.data = np.where(matrix.data < 0, least.data, matrix.data)
        source.note(f"merged repeated edges ({repeats:,}), {rule}.")
    counts = int(loops.sum()), int((zeros & ~loops).sum()), repeats, int(negative.sum())
    pairs = list(dict.fromkeys(zip(a[:1000].tolist(), b[:1000].tolist(), strict=True)))[:_SHOWN]
    shown = [(agents[row], agents[col], float(matrix[row, col])) for row, col in pairs]
    return Ties(agents, attributes, matrix, directed, *counts, shown)


def _refuse(graph: Graph, faulty: np.ndarray, fault: str, remedy: str) -> None:
    for edge in np.flatnonzero(faulty):
        ends = f"from {graph.ids[graph.sources[edge]]} to {graph.ids[graph.targets[edge]]}"
        raise graph.source.error(
            f"the weight {graph.weights[edge]:g}, {ends}, is {fault} ({faulty.sum():,} in all). {remedy}",
            None if graph.lines is None else int(graph.lines[edge]),
        )


def _ordered(graph: Graph) -> tuple[list[Any], list[int] | None]:
    """The ids, and the order that numeric ones should be in if they are not. Others stay as they appear."""
    ids = as_ids(graph.ids)
    values = ids if isinstance(ids[0], int) else _finite_numbers(ids)
    if values is None and (pair := alike(ids)):
        graph.source.note(
            f"kept apart ids that differ only in case or spaces, such as {pair[0]!r} and {pair[1]!r}."
        )
    for name, column in graph.attributes.items():
        if name.lower() not in ("id", "label", "name") and (pair := alike(dict.fromkeys(column))):
            graph.source.note(
                f"kept apart values of {name!r} that differ only in case or spaces, "
                f"such as {pair[0]!r} and {pair[1]!r}."
            )
    if values is None or values == sorted(values):
        return ids, None
    return ids, sorted(range(len(ids)), key=values.__getitem__)


def _finite_numbers(texts: list[str]) -> list[float] | None:
    try:
        values = list(map(float, texts))
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


def _directed_if_ties_go_unreturned(graph: Graph, kept: np.ndarray) -> Graph:
    """A row that says there is no tie from b to a, beside a tie from a to b, shows that direction matters."""
    a, b, n = graph.sources.astype(np.int64), graph.targets.astype(np.int64), len(graph.ids)
    for edge in np.flatnonzero(~kept & np.isin(b * n + a, (a * n + b)[kept])):
        _note_directed(graph, graph.ids[a[edge]], graph.ids[b[edge]])
        return dataclasses.replace(graph, directed=True)
    return graph


def _note_directed(graph: Graph, first: Any, second: Any) -> None:
    graph.source.note(
        f"read as directed, since {first} and {second} appear both ways. If it is not, set network.directed "
        "= false."
    )


def _infer_direction(graph: Graph, matrix: scipy.sparse.csr_array, agents: list[Any]) -> bool:
    ties = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    first, second = ties.multiply(ties.T).nonzero()
    if len(first):
        _note_directed(graph, agents[first[0]], agents[second[0]])
    else:
        graph.source.note(
            "read as undirected, since no pair appears both ways. If it is not, set network.directed = true."
        )
    return bool(len(first))


def _largest(a: np.ndarray, b: np.ndarray, weights: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """Keeping the largest weight makes the order of lines irrelevant."""
    keys = a.astype(np.int64) * n + b
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    firsts = order[starts]
    return scipy.sparse.csr_array(
        (np.maximum.reduceat(weights[order], starts), (a[firsts], b[firsts])), (n, n)
    )

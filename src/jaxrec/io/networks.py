"""From a network file of any format to a `Network`, saying what was assumed on the way."""

import math
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse

from jaxrec.errors import InputError
from jaxrec.io.edge_list import read_edge_list
from jaxrec.io.graph import Graph
from jaxrec.io.rows import as_typed, is_number
from jaxrec.model.network import Network

# Some of these would pass for edge lists, and be misread.
_OTHER_FORMATS = (
    ".gml",
    ".graphml",
    ".gexf",
    ".paj",
    ".net",
    ".mtx",
    ".mat",
    ".npz",
    ".gz",
    ".xlsx",
    ".json",
)


def read_graph(path: Path) -> Graph:
    """Chooses the reader by the file's suffix. What has no known suffix is an edge list."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{path}: jaxrec does not read {path.suffix} files. Give an edge list or CSV, "
            "or pass a NetworkX graph to jaxrec.Problem."
        )
    return read_edge_list(path)


def build_network(
    graph: Graph,
    directed: bool | None = None,
    arrow: Literal["follows", "influences"] = "follows",
    normalize: Literal["none", "rows"] = "none",
) -> tuple[Network, list[str]]:
    """The network, and notes on what was assumed, dropped or merged."""
    _check_weights(graph)
    name, n, notes = graph.path.name, len(graph.ids), list(graph.notes)
    order = _order(graph.ids)
    rank = np.argsort(order)
    loops, zeros = graph.sources == graph.targets, graph.weights == 0
    for dropped, what in ((loops, "self-loops, which have no effect"), (zeros & ~loops, "edges of weight 0")):
        if dropped.any():
            notes.append(f"{name}: dropped {what} ({dropped.sum():,}).")
    kept = ~(loops | zeros)
    a, b, weights = rank[graph.sources[kept]], rank[graph.targets[kept]], graph.weights[kept]
    directed = graph.directed if directed is None else directed
    if directed is None:
        directed, note = _infer_direction(a, b, [graph.ids[node] for node in order])
        notes.append(f"{name}: {note}")
    if not directed:
        a, b = np.minimum(a, b), np.maximum(a, b)
    distinct = _heaviest_of_repeats(a * n + b, weights)
    if len(distinct) < len(a):
        notes.append(
            f"{name}: merged repeated edges ({len(a) - len(distinct):,}), keeping the largest weight."
        )
    matrix = scipy.sparse.csr_array((weights[distinct], (a[distinct], b[distinct])), (n, n))
    network = Network(
        matrix if directed else matrix + matrix.T,
        arrow=arrow,
        normalize=normalize,
        agents=as_typed([graph.ids[node] for node in order]),
        attributes={key: [column[node] for node in order] for key, column in graph.attributes.items()},
    )
    return network, notes


def _check_weights(graph: Graph) -> None:
    for faulty, fault in ((~np.isfinite(graph.weights), "not finite"), (graph.weights < 0, "negative")):
        for edge in np.flatnonzero(faulty):
            line = "" if graph.lines is None else f", line {graph.lines[edge]}"
            raise InputError(
                f"{graph.path}{line}: the weight {graph.weights[edge]:g} is {fault} "
                f"({faulty.sum():,} in all). Weights must be at least 0: change them, or remove these edges."
            )


def _order(ids: list[str]) -> list[int]:
    """Numeric ids in numeric order, and others as they appear."""
    values = as_typed(ids)
    if isinstance(values[0], str):
        if not all(is_number(text) and math.isfinite(float(text)) for text in ids):
            return list(range(len(ids)))
        values = [float(text) for text in ids]
    return sorted(range(len(ids)), key=values.__getitem__)


def _infer_direction(a: np.ndarray, b: np.ndarray, ids: list[str]) -> tuple[bool, str]:
    ties = scipy.sparse.csr_array((np.ones(len(a), bool), (a, b)), (len(ids), len(ids)))
    first, second = ties.multiply(ties.T).nonzero()
    if len(first):
        return True, (
            f"read as directed, since {ids[first[0]]} and {ids[second[0]]} appear both ways. "
            "Set network.directed = false if it is not."
        )
    return (
        False,
        "read as undirected, since no pair appears both ways. Set network.directed = true if it is not.",
    )


def _heaviest_of_repeats(keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One index for each distinct key. Keeping the heaviest makes the order of lines irrelevant."""
    order = np.lexsort((-weights, keys))
    return order[np.diff(keys[order], prepend=-1) != 0]

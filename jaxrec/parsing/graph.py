"""A network as its file gives it. Every format's reader returns this record."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse

from jaxrec.parsing.limits import check_agents
from jaxrec.parsing.source import Source


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and edges, with any repeats, self-loops, zeros and negative weights still among them.

    Attributes:
        ids: the nodes' ids as typed, in order of appearance.
        sources, targets: each edge's ends, as positions in `ids`.
        lines: where each edge stands in the file, if the format has lines.
        directed: what the file declares, if anything.
        mutual: which edges hold both ways even where the network is directed.
        attributes: columns with a value for each of `ids`.
    """

    source: Source
    ids: list[str]
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    lines: np.ndarray | None = None
    directed: bool | None = None
    mutual: np.ndarray | None = None
    attributes: Mapping[str, list[Any]] = field(default_factory=dict)

    def only(self, kept: np.ndarray) -> "Graph":
        """The same nodes, with some of the edges."""
        if kept.all():
            return self
        names = ("sources", "targets", "weights", "lines", "mutual")
        edges: dict[str, Any] = {
            name: column[kept] for name in names if (column := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **edges)

    def with_directions(self, one_way: Sequence[bool] | np.ndarray, default: bool | None) -> "Graph":
        """The graph of a file that says of each edge whether it is directed."""
        one_way = np.asarray(one_way, bool)
        if not len(one_way):
            return dataclasses.replace(self, directed=default)
        mixed = one_way.any() and not one_way.all()
        if mixed:
            self.source.note(f"some edges are undirected ({(~one_way).sum():,}), and were taken both ways.")
        return dataclasses.replace(self, directed=bool(one_way.any()), mutual=~one_way if mixed else None)


def graph_of_ends(
    source: Source,
    sources: Sequence[str],
    targets: Sequence[str],
    weights: np.ndarray,
    nodes: Sequence[str] = (),
) -> Graph:
    """The graph of edges between these ids. `nodes` come first, whether or not they have edges."""
    ids = dict.fromkeys(chain(nodes, chain.from_iterable(zip(sources, targets, strict=True))))
    position = dict(zip(ids, range(len(ids)), strict=True)).__getitem__
    ends = (np.fromiter(map(position, column), np.int64, len(column)) for column in (sources, targets))
    return Graph(source, list(ids), next(ends), next(ends), weights)


def graph_of_matrix(source: Source, matrix: Any, ids: Sequence[str] | int) -> Graph:
    """An adjacency matrix is undirected if it is symmetric. `ids` may be the number to count from."""
    check_agents(matrix.shape[0], source.path)
    if matrix.dtype.kind not in "fiub":
        raise source.error(f"the matrix holds {matrix.dtype} values. Give it real numbers.")
    entries = scipy.sparse.coo_array(matrix.astype(float))
    rows, cols = entries.row.astype(np.int64), entries.col.astype(np.int64)
    labels = numbered(matrix.shape[0], ids) if isinstance(ids, int) else list(ids)
    graph, summed = Graph(source, labels, rows, cols, entries.data, directed=True), entries.tocsr()
    if (summed != summed.T).nnz == 0:
        return dataclasses.replace(graph, directed=False, mutual=np.ones(len(rows), bool)).only(rows <= cols)
    if source.keys.directed is None and ((rows <= cols).all() or (rows >= cols).all()):
        source.note(
            "the matrix is triangular, and was read as directed. If it is not, set network.directed = false."
        )
    return graph


def numbered(count: int, first: int) -> list[str]:
    return list(map(str, range(first, first + count)))

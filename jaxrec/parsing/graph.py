"""A network as its file gives it. Every format's reader returns this record."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse

from jaxrec.parsing.limits import EDGE_BYTES, check_agents, check_memory
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, whole_numbers
from jaxrec.parsing.tables.rows import no_tie_words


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

    def without(self, ids: Collection[str]) -> "Graph":
        """Without these nodes and their edges. It must have no attributes yet."""
        if not ids:
            return self
        stays = np.array([agent not in ids for agent in self.ids])
        if not stays.any():
            raise self.source.error("no agent is left. Check network.no_tie.")
        graph, position = self.only(stays[self.sources] & stays[self.targets]), np.cumsum(stays) - 1
        left = [agent for agent in self.ids if agent not in ids]
        return dataclasses.replace(
            graph, ids=left, sources=position[graph.sources], targets=position[graph.targets]
        )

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
    sparse = scipy.sparse.issparse(matrix)
    check_memory(EDGE_BYTES * (matrix.nnz if sparse else int(np.count_nonzero(matrix))), source.path)
    if sparse:
        entries = scipy.sparse.coo_array(matrix.astype(float))
    else:
        entries = scipy.sparse.coo_array((matrix[at := matrix.nonzero()].astype(float), at), matrix.shape)
    if source.keys.no_tie:
        entries.data[is_no_tie(source, entries.data)] = 0
        entries.eliminate_zeros()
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


def is_no_tie(source: Source, weights: np.ndarray) -> np.ndarray:
    """Which weights `network.no_tie` lists. A word for a missing value stands for NaN."""
    words = no_tie_words(source)
    numbers = [float(word) for word in words if re.fullmatch(r"[+-]?[0-9]+\.?[0-9]*", word)]
    return np.isin(weights, numbers) | (np.isnan(weights) & bool(words & MISSING))


def with_whole_ids(graph: Graph) -> Graph:
    """Ids that were saved as floats, made whole again."""
    if not (whole := whole_numbers(graph.ids)):
        return graph
    graph.source.note("read ids that are written as floats, such as 1.0, as whole numbers.")
    ids, position = np.unique(whole, return_inverse=True)
    return dataclasses.replace(
        graph, ids=ids.tolist(), sources=position[graph.sources], targets=position[graph.targets]
    )


def numbered(count: int, first: int) -> list[str]:
    return list(map(str, range(first, first + count)))

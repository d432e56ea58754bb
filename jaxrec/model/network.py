"""The directed, weighted social graph."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrec._tracing import is_concrete, untraced_arrays
from jaxrec.errors import AssumptionError, InputError
from jaxrec.linalg.pattern import Pattern, on_device
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.partition import Roster, frame_columns
from jaxrec.programs.frozen import Frozen
from jaxrec.programs.padding import resized


class Convention(Frozen):
    """How a graph was turned into a network, so that others can be turned alike. No result depends on it."""

    def __init__(self, **options: Any) -> None:
        self.options = options
        super().__init__()


class Network(eqx.Module):
    """The adjacency matrix Γ: Γ[a, b] > 0 when agent a follows agent b, and so is pulled towards b.

    Self-loops cancel in the Laplacian and are dropped, as are ties of weight zero.

    Args:
        graph: a square array or DataFrame, a SciPy sparse matrix or a NetworkX graph, which keeps its
            order of nodes, and its node attributes can then be named wherever a column is wanted.
        arrow: whether an edge from a to b means that a `follows` b or that a `influences` b.
        normalize: `rows` scales the weights of those whom each agent follows to sum to one.
        weight: the edge attribute of a NetworkX graph that holds weights; None for all ones.
        agents: ids for the rows of a matrix; 0, 1, ... by default.
        attributes: further columns of data. A DataFrame, a Series or a mapping is joined by id, and a
            list is in the agents' order.

    Attributes:
        weights: one for each directed edge, in the order of `edges.rows` (follower) and `edges.cols`.

    Example:
        network = jaxrec.Network(nx.karate_club_graph(), normalize="rows")
    """

    weights: Float[Array, " edges"]
    edges: Pattern = eqx.field(static=True)
    roster: Roster = eqx.field(static=True)
    convention: Convention = eqx.field(static=True, compare=False, repr=False)

    def __init__(
        self,
        graph: Any,
        *,
        arrow: Literal["follows", "influences"] = "follows",
        normalize: Literal["none", "rows"] = "none",
        weight: str | None = "weight",
        agents: Sequence[Hashable] | None = None,
        attributes: Any = None,
    ) -> None:
        if arrow not in ("follows", "influences"):
            raise InputError(f"arrow must be 'follows' or 'influences', not {arrow!r}.")
        if normalize not in ("none", "rows"):
            raise InputError(f"normalize must be 'none' or 'rows', not {normalize!r}.")
        attributes = frame_columns(attributes) if hasattr(attributes, "columns") else attributes
        if hasattr(graph, "columns"):
            graph, agents = _from_frame(graph, agents)
        if isinstance(graph, nx.Graph):
            agents = list(graph) if agents is None else list(agents)
            graph, own_attributes = _from_networkx(graph, agents, weight)
            attributes = {**own_attributes, **(attributes or {})}
        matrix = _as_sparse(graph)
        n = matrix.shape[0]
        self.roster = Roster(range(n) if agents is None else agents, attributes or {})
        if len(self.roster.ids) != n:
            raise InputError(f"There are {len(self.roster.ids)} agent ids for {n} rows. Give one id a row.")
        matrix = (matrix.T if arrow == "influences" else matrix).tocsr()
        if not (matrix.has_canonical_format and matrix.data.all()) or matrix.diagonal().any():
            matrix = matrix.copy()
            matrix.sum_duplicates()  # which also sorts each row
            matrix.data[matrix.tocoo(copy=False).row == matrix.indices] = 0
            matrix.eliminate_zeros()
        self.edges, values = Pattern.of(matrix), matrix.data
        self.check_weights(values)
        if normalize == "rows":
            values = values / np.bincount(self.edges.rows, values, n)[self.edges.rows]
        self.weights = untraced_arrays(np.array(values))
        self.convention = Convention(arrow=arrow, normalize=normalize, weight=weight)

    def __repr__(self) -> str:
        names = ", ".join(map(str, self.roster.attributes)) or "none"
        return f"Network(agents: {self.size:,}, ties: {len(self.edges):,}, attributes: {names})"

    @property
    def agents(self) -> tuple[Hashable, ...]:
        """The agents' ids, in the order of every array's rows."""
        return self.roster.ids

    @property
    def size(self) -> int:
        """The number of agents."""
        return self.edges.size

    def _padded_sizes(self) -> list[tuple[str, int]]:
        return [("weights", self.edges.capacity)]

    def degrees(self) -> Float[Array, " n"]:
        """The row sums of Γ."""
        return self._by_follower(ties_of(self).values)[:, 0]

    def differences(self, values: Float[Array, "n m"]) -> Float[Array, "edges m"]:
        """Along each edge, the follower's values less those of the agent followed."""
        return across(self.edges, values)[: len(self.edges)]

    def laplacian(self, values: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """L · values."""
        return self._by_follower(ties_of(self).values * across(self.edges, values))

    def _by_follower(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, on_device(self.edges.ends[0]), self.size, indices_are_sorted=True)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Γ as a SciPy sparse matrix."""
        entries = np.asarray(self.weights), (self.edges.rows, self.edges.cols)
        return scipy.sparse.csr_array(entries, (self.size, self.size))

    def check_weights(self, weights: Any) -> None:
        """Raises unless these could be the weights of this network's edges."""
        values = np.asarray(weights)
        bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if len(bad):
            follower, followed = self.agents[self.edges.rows[bad[0]]], self.agents[self.edges.cols[bad[0]]]
            raise AssumptionError(
                f"Edge weights must be finite and at least 0, but {len(bad)} are not: the first is "
                f"{values[bad[0]]:g}, with which agent {follower!r} follows {followed!r}. "
                "Drop such edges, or give them weights in [0, ∞)."
            )


def ties_of(network: Network) -> TiledMatrix:
    """Γ, as programs hold it."""
    return TiledMatrix(network.edges, resized(network.weights, network.edges.capacity)[:, None])


def across(edges: Pattern, values: Float[Array, "n m"]) -> Float[Array, "entries m"]:
    """`Network.differences`, for each stored entry."""
    follower, followed = map(on_device, edges.ends)
    return values[follower] - values[followed]


def _from_networkx(graph: nx.Graph, agents: list, weight: str | None) -> tuple[Any, dict[str, list]]:
    if not agents:
        raise InputError("The graph has no nodes. A network needs at least one agent.")
    try:
        whole = agents == list(graph) and not graph.is_multigraph()
        matrix = _rows_of(graph, weight) if whole else nx.to_scipy_sparse_array(graph, agents, float, weight)
    except (TypeError, ValueError, nx.NetworkXError) as error:
        raise InputError(
            f"The graph cannot be read ({error}). The edge attribute {weight!r} must hold numbers, "
            "and `agents`, if given, must list nodes of the graph."
        ) from None
    names = dict.fromkeys(name for _, data in graph.nodes(data=True) for name in data)
    return matrix, {name: [graph.nodes[agent].get(name) for agent in agents] for name in names}


def _rows_of(graph: nx.Graph, weight: str | None) -> scipy.sparse.csr_array:
    """Several times as fast as NetworkX's own conversion, which an ensemble would wait for."""
    place, rows = {agent: row for row, agent in enumerate(graph)}, dict(graph.adjacency())
    followed = [place[other] for agent in place for other in rows[agent]]
    weights = [float(data.get(weight, 1)) for agent in place for data in rows[agent].values()]
    starts = np.cumsum([0, *(len(rows[agent]) for agent in place)])
    matrix = scipy.sparse.csr_array((np.array(weights), np.array(followed, int), starts), (len(place),) * 2)
    matrix.sort_indices()
    return matrix


def _from_frame(frame: Any, agents: Sequence[Hashable] | None) -> tuple[np.ndarray, Sequence[Hashable]]:
    rows, columns = ([str(label) for label in labels] for labels in (frame.index, frame.columns))
    if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows) or agents is not None:
        raise InputError(
            "A DataFrame is taken as an adjacency matrix, with the agents' ids as both its index and its "
            "columns. "
            "For a table of edges, use networkx.from_pandas_edgelist."
        )
    place = {label: column for column, label in enumerate(columns)}
    return frame.to_numpy()[:, [place[label] for label in rows]], frame.index.tolist()


def _as_sparse(graph: Any) -> scipy.sparse.csr_array:
    if not is_concrete(graph):
        raise InputError(
            "A graph's edges decide shapes, so they cannot be traced. Build the problem outside jit or grad, "
            "and vary its weights inside with problem.replace(edge_weights=...)."
        )
    try:
        matrix = graph if scipy.sparse.issparse(graph) else np.asarray(graph)
        matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "A network is a square array, a SciPy sparse matrix or a NetworkX graph, "
            f"not {type(graph).__name__}."
        ) from None
    if matrix.dtype.kind == "c":
        raise InputError("An adjacency matrix must hold real numbers, not complex ones.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"An adjacency matrix must be square and not empty, but its shape is {matrix.shape}."
        )
    return scipy.sparse.csr_array(matrix, dtype=float)

"""The directed, weighted social graph."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrec._tracing import is_concrete, untraced_arrays, with_fields, with_namespace
from jaxrec.errors import AssumptionError, InputError
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.labelled import attribute_columns
from jaxrec.model.partition import Roster
from jaxrec.parsing.objects.convert import converted
from jaxrec.parsing.objects.record import Options
from jaxrec.programs.frozen import Frozen
from jaxrec.programs.padding import resized, resized_on_device
from jaxrec.programs.pattern import Pattern


class Convention(Frozen):
    """How a graph was turned into a network, so that others can be turned alike. No result depends on it."""

    def __init__(self, **options: Any) -> None:
        self.options = options
        super().__init__()


class Network(eqx.Module):
    """The adjacency matrix Γ: Γ[a, b] > 0 when agent a follows agent b, and so is pulled towards b.

    Self-loops cancel in the Laplacian and are dropped, as are ties of weight zero. A negative tie, if it is
    kept, pulls a towards the opposite of b's opinion, as in Altafini's model.

    Args:
        graph: a square array, a SciPy sparse matrix, a NetworkX or igraph graph, a list of pairs or of
            (a, b, weight), or a DataFrame, which is read as a file's table is. A graph keeps its order of
            nodes, and their attributes can be named wherever a column is wanted.
        arrow: whether an edge from a to b means that a `follows` b or that a `influences` b.
        normalize: `rows` scales the weights of those whom each agent follows, so that their sizes sum to one.
        negative: whether to `refuse` ties of negative weight, `drop` them, or `keep` them.
        weight: the edge attribute or the column that holds weights; None for all ones. A matrix has neither.
        agents: ids for the rows of a matrix; 0, 1, ... by default. For anything with ids, their order.
        attributes: further data: a DataFrame, a named Series, or a mapping from names to columns. Whatever
            has ids is joined by id, and a list is in the agents' order.
        directed: false makes every tie mutual. A table or list of edges is by default directed if some pair
            appears both ways.
        repeats: whether a repeated edge gets the `largest` weight or their `sum`. By default a multigraph's
            are summed, and a table keeps the largest.
        columns: the two columns of a table that hold the ends, by name or by number from 1.

    Example:
        network = jaxrec.Network(nx.karate_club_graph(), normalize="rows")
    """

    # `weights`, and then zeros up to the capacity of `edges`.
    padded_weights: Float[Array, " entries"]
    edges: Pattern
    roster: Roster
    convention: Convention = eqx.field(static=True, compare=False, repr=False)
    # Whether weights may be negative.
    signed: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        graph: Any,
        *,
        arrow: Literal["follows", "influences"] = "follows",
        normalize: Literal["none", "rows"] = "none",
        negative: Literal["refuse", "drop", "keep"] = "refuse",
        weight: str | None = "weight",
        agents: Sequence[Hashable] | None = None,
        attributes: Any = None,
        directed: bool | None = None,
        repeats: Literal["largest", "sum"] | None = None,
        columns: Sequence[str | int] | None = None,
    ) -> None:
        if arrow not in ("follows", "influences"):
            raise InputError(f"arrow must be 'follows' or 'influences', not {arrow!r}.")
        if normalize not in ("none", "rows"):
            raise InputError(f"normalize must be 'none' or 'rows', not {normalize!r}.")
        if negative not in ("refuse", "drop", "keep"):
            raise InputError(f"negative must be 'refuse', 'drop' or 'keep', not {negative!r}.")
        if not isinstance(graph, nx.Graph) and not is_concrete(graph):
            raise InputError(
                "A graph's edges decide shapes, so they cannot be traced. Build the problem outside jit or "
                "grad, and vary its weights inside with problem.replace(edge_weights=...)."
            )
        options = Options(weight, directed, repeats, columns, negative)
        matrix, agents, own = converted(graph, agents, options)
        n = matrix.shape[0]
        ids = range(n) if agents is None else list(agents)
        self.roster = Roster(ids, {**own, **attribute_columns(attributes, ids)})
        if len(self.roster.ids) != n:
            raise InputError(f"There are {len(self.roster.ids)} agent ids for {n} rows. Give one id a row.")
        matrix = (matrix.T if arrow == "influences" else matrix).tocsr()
        if not (matrix.has_canonical_format and matrix.data.all()) or matrix.diagonal().any():
            matrix = matrix.copy()
            matrix.sum_duplicates()  # which also sorts each row
            matrix.data[matrix.tocoo(copy=False).row == matrix.indices] = 0
            matrix.eliminate_zeros()
        self.edges, values, self.signed = Pattern.of(matrix), matrix.data, negative == "keep"
        self.check_weights(values)
        if normalize == "rows":
            values = values / np.bincount(self.edges.rows, np.abs(values), n)[self.edges.rows]
        self.padded_weights = untraced_arrays(resized(np.array(values), self.edges.capacity))
        self.convention = Convention(arrow=arrow, normalize=normalize, **options._asdict())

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

    @property
    def weights(self) -> Float[Array, " edges"]:
        """One for each directed edge, in the order of `edges.rows` (follower) and `edges.cols`."""
        return untraced_arrays(with_namespace(self.padded_weights)[1][..., : len(self.edges)])

    def with_weights(self, weights: Float[Array, " edges"]) -> "Network":
        # Unchecked. Users have `Problem.replace`.
        return with_fields(self, padded_weights=resized_on_device(weights, self.edges.capacity))

    def degrees(self) -> Float[Array, " n"]:
        """The row sums of |Γ|."""
        return self._by_follower(jnp.abs(self.padded_weights) if self.signed else self.padded_weights)

    def differences(self, values: Float[Array, "n m"]) -> Float[Array, "edges m"]:
        """Along each edge, the follower's values less those of the agent followed."""
        return across(self.edges, values)[: len(self.edges)]

    def laplacian(self, values: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """L · values, where L = diag(degrees) − Γ."""
        return self._with_distrust(
            self._by_follower(ties_of(self).values * across(self.edges, values)), values
        )

    def laplacian_transposed(self, values: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Lᵀ · values. What leaves a follower arrives at the one followed, however large the weights."""
        follower, followed = self.edges.ends
        flows = ties_of(self).values * values[follower]
        # Multiples of this unit add up without rounding, and what is left of each flow is tiny.
        total = 4 * (1 + jax.lax.stop_gradient(jnp.abs(flows).sum()))
        unit = jnp.nextafter(total, jnp.inf) - total
        coarse = jnp.round(flows / unit) * unit
        parts = jnp.stack([coarse, flows - coarse], 1)
        balance = (self._by_follower(parts) - jax.ops.segment_sum(parts, followed, self.size)).sum(1)
        return self._with_distrust(balance, values)

    def _with_distrust(self, product: Array, values: Array) -> Array:
        """The product had the row sums of Γ on its diagonal, and those of |Γ| belong there."""
        if not self.signed:
            return product
        return product + 2 * self._by_follower(jnp.maximum(-ties_of(self).values, 0)) * values

    def _by_follower(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.edges.ends[0], self.size, indices_are_sorted=True)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Γ as a SciPy sparse matrix."""
        return self.edges.matrix(np.array(np.asarray(self.padded_weights)[: len(self.edges)]))

    def check_weights(self, weights: Any) -> None:
        """Raises unless these could be the weights of this network's edges."""
        values = np.asarray(weights)
        bad = np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not self.signed)))
        if len(bad):
            follower, followed = self.agents[self.edges.rows[bad[0]]], self.agents[self.edges.cols[bad[0]]]
            raise AssumptionError(
                f"Edge weights must be finite{' and at least 0' * (not self.signed)}, but {len(bad)} are "
                f"not: the first is {values[bad[0]]:g}, with which agent {follower!r} follows {followed!r}. "
                "Drop such edges, or give them weights in [0, ∞)."
                + ' For signed ties, use jaxrec.Network(graph, negative="keep").'
                * bool(values[bad[0]] < 0)
            )


def ties_of(network: Network) -> TiledMatrix:
    """Γ, as programs hold it."""
    return TiledMatrix(network.edges, network.padded_weights[:, None])


def positive_ties(network: Network) -> TiledMatrix:
    """Those along which agents would agree."""
    ties = ties_of(network)
    return ties.with_values(jnp.maximum(ties.values, 0)) if network.signed else ties


def across(edges: Pattern, values: Float[Array, "n m"]) -> Float[Array, "entries m"]:
    """`Network.differences`, for each stored entry."""
    follower, followed = edges.ends
    return values[follower] - values[followed]

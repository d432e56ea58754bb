"""Exact decompositions of the steady-state cost: Φ(z) = Σ_α Ψ_α(z_α) + κ, with Ψ_α = ½ zᵀH_α z + h_αᵀz.

Pieces come in batches of one shape. Their `agents` are padded with n, and their numbers with zeros.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec._memory import require_memory
from jaxrec.linalg.batched import diagonal, diagonal_matrix, inverse
from jaxrec.linalg.sparse import TiledMatrix, cut_tiles, join_tiles
from jaxrec.model.problem import Problem
from jaxrec.programs.pattern import on_device, take
from jaxrec.structure.layout import layout_of
from jaxrec.structure.steady_cover import row_supports
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights

Vectors = Float[Array, "clusters d"]

# Rows share a batch if they read at most this many agents, or about as many: within this factor.
_NARROW, _WIDTH_FACTOR = 24, 4
# With this many rows, padding the narrow ones costs more than compiling another batch.
_MANY_ROWS = 1000


class ClusterPieces(eqx.Module):
    """The paper's pieces: H_ss and h_ss shared out by γ and ρ. They may be indefinite."""

    agents: Int[Array, "clusters size"]
    linear: Vectors
    hessian: Float[Array, "clusters d d"]

    def curvature_bound(self) -> Vectors:
        """A diagonal D with −D ⪯ H_α ⪯ D, by Gershgorin's theorem."""
        return jnp.abs(self.hessian).sum(-1)

    def resolvent(self, penalty: Vectors) -> Callable[[Vectors], Vectors]:
        """Multiplication by (H_α + diag(penalty))⁻¹."""
        inverted = inverse(self.hessian + diagonal_matrix(penalty))
        return lambda vectors: _times(inverted, vectors)


class RowPieces(eqx.Module):
    """One convex piece for each exposure group: the cost of its own inputs and opinions.

    H_α = Fᵀ W F stays in factors, so a hub takes memory in proportion to its degree, not its square.

    Attributes:
        factor: F, the group's rows of A above its rows of I.
        weight: W = 2 diag(R, Q), on the group.
    """

    agents: Int[Array, "clusters size"]
    linear: Vectors
    factor: Float[Array, "clusters rank d"]
    weight: Float[Array, "clusters rank rank"]

    @property
    def hessian(self) -> Float[Array, "clusters d d"]:
        return self.factor.mT @ self.weight @ self.factor

    def curvature_bound(self) -> Vectors:
        """A diagonal D with H_α ⪯ D."""
        factor = jnp.abs(self.factor)
        return _times(factor.mT, _times(jnp.abs(self.weight), factor.sum(-1)))

    def resolvent(self, penalty: Vectors) -> Callable[[Vectors], Vectors]:
        """Multiplication by (H_α + diag(penalty))⁻¹, through Woodbury's identity."""
        scaled = self.factor / penalty[:, None, :]
        padding = diagonal_matrix((diagonal(self.weight) == 0).astype(scaled.dtype))
        core = inverse(inverse(self.weight + padding) + scaled @ self.factor.mT)
        return lambda vectors: vectors / penalty - _times(scaled.mT, _times(core, _times(scaled, vectors)))


Pieces = ClusterPieces | RowPieces


def row_pieces(problem: Problem) -> list[RowPieces]:
    plant, n = problem.reduced(), problem.network.size
    A, linear_cost = plant.A, plant.linear_cost()
    pieces = []
    for members, agents in _row_batches(problem):
        own = on_device((members[:, :, None] == agents[:, None, :]) & (members[:, :, None] < n))
        selection = join_tiles(own[..., None, None] * jnp.eye(problem.topics))
        factor = jnp.concatenate([_submatrices(A, members, agents), selection], axis=1)
        R, Q = (_submatrices(matrix, members, members) for matrix in (plant.push_cost, plant.Q))
        weight = 2 * jnp.block([[R, jnp.zeros_like(R)], [jnp.zeros_like(R), Q]])
        forcing, c = (_subvectors(vector, members) for vector in (plant.d, linear_cost))
        linear = 2 * _times(factor.mT, jnp.concatenate([_times(R, forcing), c], axis=1))
        pieces.append(RowPieces(on_device(agents), linear, factor, weight))
    return pieces


def cluster_pieces(problem: Problem, cover: Structure, weights: Weights) -> list[ClusterPieces]:
    layout, m = layout_of(cover), problem.topics
    tiles, linear = jnp.zeros((layout.pattern.capacity, m, m)), jnp.zeros((problem.network.size, m))
    for (_, agents), rows in zip(_row_batches(problem), row_pieces(problem), strict=True):
        places = on_device(layout.pattern.locate(agents[:, :, None], agents[:, None, :]))
        tiles = tiles.at[places].add(cut_tiles(rows.hessian, m), mode="drop")
        linear = linear.at[rows.agents].add(rows.linear.reshape(*agents.shape, m), mode="drop")
    batches = zip(cover.subsets.nodes, layout.weights(weights, m), layout.index.split(tiles), strict=True)
    return [
        ClusterPieces(on_device(agents), diagonal(share) * _subvectors(linear, agents), share * hessian)
        for agents, share, hessian in batches
    ]


def _row_batches(problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each batch, the members of its groups and the agents that they read."""
    supports, groups = row_supports(problem), problem.groups
    widths = np.diff(supports.indptr)
    require_memory(
        100.0 * problem.topics**2 * (groups.sizes.astype(float) @ widths),
        f"The steady state by rows, with a group of {groups.sizes.max():,} agents,",
        "Use smaller groups, or jaxrec.steady_state.",
    )
    narrow = _NARROW if len(widths) < _MANY_ROWS else _WIDTH_FACTOR
    classes = np.ceil(np.log(np.maximum(widths / narrow, 1)) / np.log(_WIDTH_FACTOR))
    for batch, members in zip(groups.subsets.batches, groups.subsets.nodes, strict=True):
        for width_class in np.unique(classes[batch]):
            chosen = classes[batch] == width_class
            rows = batch[chosen, None]
            within = np.arange(widths[rows].max())
            read = supports.indices[np.minimum(supports.indptr[rows] + within, supports.nnz - 1)]
            yield members[chosen], np.where(within < widths[rows], read, problem.network.size)


def _submatrices(matrix: TiledMatrix, rows: np.ndarray, cols: np.ndarray) -> Array:
    return join_tiles(
        take(matrix.tiles, matrix.pattern.find(on_device(rows[:, :, None]), on_device(cols[:, None, :])))
    )


def _subvectors(vector: Float[Array, "n m"], agents: np.ndarray) -> Vectors:
    return take(vector, on_device(agents)).reshape(len(agents), -1)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None, :], axis=-1)

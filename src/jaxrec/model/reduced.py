"""The LQ problem that remains once the cross term between opinions and recommendations is removed."""

from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec.linalg.batched import diagonal_matrix, inverse, is_positive_definite
from jaxrec.linalg.pattern import Pattern, on_device
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.cost import Cost
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.partition import Partition


class ReducedProblem(eqx.Module):
    """ż = A z + s + d_z with the stage cost zᵀQz + sᵀRs + 2cᵀz. A and Q are the paper's Ã and Q̃.

    Q, R and R⁻¹N are block diagonal over exposure groups, and never mix topics.

    Attributes:
        cross: R⁻¹N, so that the recommendation is w = s − cross · z.
        deviation: W_D, so that c = −W_D z_eq.
        convex: whether Q and R are positive definite.
    """

    dynamics: Dynamics
    Q: TiledMatrix
    R: TiledMatrix
    R_inverse: TiledMatrix
    cross: TiledMatrix
    deviation: Array
    convex: Bool[Array, ""]

    @property
    def A(self) -> TiledMatrix:
        pattern = _union(self.dynamics.network.edges, self.cross.pattern)
        own = TiledMatrix(self.cross.pattern, self.cross.values + _identity(self.cross.pattern))
        return TiledMatrix(pattern, self.dynamics.drift_matrix(pattern).values - own.on(pattern).tiles)

    def drift(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """A z, without forming A."""
        return self.dynamics.drift(opinions) - opinions - self.cross @ opinions

    def drift_diagonal(self) -> Float[Array, "n m"]:
        return self.dynamics.drift_diagonal() - 1 - self.cross.diagonal()

    def linear_cost(self) -> Float[Array, "n m"]:
        """c."""
        return -self.deviation * self.dynamics.equilibrium()


@eqx.filter_jit
def reduce(dynamics: Dynamics, cost: Cost, groups: Partition) -> ReducedProblem:
    pattern, index = groups.subsets.pattern, groups.subsets.index()
    identity, rows = _identity(pattern), on_device(pattern.rows)
    ties = TiledMatrix(dynamics.network.edges, dynamics.network.weights[:, None]).on(pattern).tiles

    def one_topic(effort: Array, state: Array, alignment: Array) -> tuple[Array, ...]:
        diagonals = [index.split((identity * weight[rows, None])[:, :, None]) for weight in (effort, state)]
        alignments = index.split((identity * alignment[rows, None])[:, :, None])
        blocks = [
            _reduce_groups(cost.coherence, *batch)
            for batch in zip(index.split(ties), index.padding(1), *diagonals, alignments, strict=True)
        ]
        *matrices, convex = zip(*blocks, strict=True)
        return *(index.merge(matrix)[:, 0, 0] for matrix in matrices), jnp.all(jnp.array(convex))

    weights = (
        cost.effort + cost.mismatch,
        cost.deviation + cost.polarization + cost.mismatch,
        -cost.engagement / 2 - cost.mismatch,
    )
    # Weights that are the same for every topic are reduced once.
    shape = jnp.broadcast_shapes((pattern.size, 1), *(weight.shape for weight in weights))
    *values, convex = jax.vmap(one_topic, 1, -1)(*(jnp.broadcast_to(weight, shape) for weight in weights))
    Q, R, R_inverse, cross = (
        TiledMatrix(pattern, jnp.broadcast_to(value, (len(pattern), len(dynamics.coupling))))
        for value in values
    )
    return ReducedProblem(dynamics, Q, R, R_inverse, cross, cost.deviation, jnp.all(convex))


def _reduce_groups(
    coherence: Array, ties: Array, padding: Array, effort: Array, state: Array, N: Array
) -> tuple[Array, ...]:
    ties = (ties + ties.mT) / 2
    R = effort + coherence * (diagonal_matrix(ties.sum(-1)) - ties)
    R_inverse = inverse(R + padding)
    n = N.sum(-1)
    cross = R_inverse * n[:, None, :]
    Q = state - n[:, :, None] * cross
    return Q, R, R_inverse, cross, is_positive_definite(R + padding) & is_positive_definite(Q + padding)


def _identity(pattern: Pattern) -> Float[Array, "entries 1"]:
    return on_device(pattern.rows == pattern.cols)[:, None].astype(float)


@lru_cache(maxsize=8)
def _union(first: Pattern, second: Pattern) -> Pattern:
    return Pattern(first.size, np.append(first.rows, second.rows), np.append(first.cols, second.cols))

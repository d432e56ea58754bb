"""Where the interior-point iteration starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.batched import diagonal, diagonal_matrix, inverse, outer, sym
from jaxrec.structure.layout import Batches
from jaxrec.synthesis.inequalities.program import AbstractInequality
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian

# A warm start is mixed with at least this much of the cold one, to get it away from the boundary.
_LEAST_COLD_SHARE = 0.01
# By what factor the diagonal of a feasible start's slack outweighs the rest of its row.
_DOMINANCE = 2.0


class Iterate(eqx.Module):
    """The unknowns, with the slacks S, their duals Z, and the estimates of Ỹ X⁻¹."""

    vector: Float[Array, " unknowns"]
    slacks: Batches
    duals: Batches
    ratios: Batches


def cold_start(lagrangian: Lagrangian) -> Iterate:
    """Each state as if it were alone; where Y is free, with as much more damping as makes it feasible."""
    vector, scales = jnp.zeros(lagrangian.unknowns.size), []
    for clusters, element in zip(lagrangian.batches, lagrangian.unknowns.elements, strict=True):
        x, y = _lone_optimum(clusters)
        for name, values in (("X", x), ("Y", y)):
            if name in element.slots:
                vector = vector.at[diagonal(element.slots[name])].set(values, mode="drop")
        scales.append(slack_scale(clusters, x, y))
    if "Y" in lagrangian.batches[0].variables:
        vector = _damped(lagrangian, vector)
        slacks = tuple(map(AbstractInequality.slack, lagrangian.batches, lagrangian.points(vector)))
    else:
        slacks = tuple(map(diagonal_matrix, scales))
    near = lagrangian.linearize(vector)
    mu = 10 * sum(at.objective() for at in near) / lagrangian.degree
    duals = tuple(mu * inverse(slack) for slack in slacks)
    return Iterate(vector, slacks, duals, tuple(at.ratio for at in near))


def warm_start(lagrangian: Lagrangian, warm: Iterate) -> Iterate:
    """The last iterate of a nearby program, mixed with the cold start. One that holds NaN is ignored."""
    cold = cold_start(lagrangian)
    share = _cold_share(lagrangian, cold, warm)
    return jax.tree.map(
        lambda new, old: jnp.where(share < 1, share * new + (1 - share) * old, new), cold, warm
    )


def slack_scale(clusters: AbstractInequality, x: Array, y: Array) -> Float[Array, "clusters d"]:
    """The size of the terms in each row of the slack, where X and Y are diagonal with these entries."""
    terms = sym(jnp.abs(clusters.A) * x[:, None, :] + diagonal_matrix(jnp.abs(y))) + jnp.abs(
        clusters.constant
    )
    return jnp.sum(clusters.weight * terms + clusters.padding, axis=-1)


def _lone_optimum(clusters: AbstractInequality) -> tuple[Array, Array]:
    """The diagonals of X and Y from a scalar Riccati equation for each state."""
    q, r = (diagonal(matrix + clusters.padding) for matrix in (clusters.Q, clusters.R))
    decay = diagonal(clusters.decay)
    return clusters.lone_optimum(q, decay, jnp.sqrt(decay**2 + q / r))


def _damped(lagrangian: Lagrangian, vector: Array) -> Array:
    """Raises the diagonal of Y until every slack, relative to its weights, is diagonally dominant.

    Only feasibility keeps X from zero where Y is small. From an infeasible start, strong one-way ties
    drive X to that boundary, and the iteration jams there.
    """
    points = lagrangian.points(vector)
    for clusters, element, point in zip(
        lagrangian.batches, lagrangian.unknowns.elements, points, strict=True
    ):
        assert point.Y is not None
        scale = jax.lax.rsqrt(diagonal(clusters.weight + clusters.padding))
        slack = clusters.slack(point) * outer(scale, scale)
        others = jnp.abs(slack).sum(-1) - jnp.abs(diagonal(slack))
        lacking = _DOMINANCE * others - diagonal(clusters.constant) - diagonal(slack)
        vector = vector.at[diagonal(element.slots["Y"])].max(diagonal(point.Y) + lacking / 2, mode="drop")
    return vector


def _cold_share(lagrangian: Lagrangian, cold: Iterate, warm: Iterate) -> Float[Array, ""]:
    """Enough of the cold start to outweigh how far the data have moved the slacks, or steps stay short."""
    slacks = map(AbstractInequality.slack, lagrangian.batches, lagrangian.points(warm.vector))
    moves = [
        jnp.max(jnp.abs(new - old).sum(-1) / diagonal(scale))
        for new, old, scale in zip(slacks, warm.slacks, cold.slacks, strict=True)
    ]
    # On the CPU, the maximum of a large array may skip NaN.
    return jnp.where(
        jnp.isfinite(warm.vector).all(), jnp.maximum(_LEAST_COLD_SHARE, jnp.array(moves).max()), 1
    )

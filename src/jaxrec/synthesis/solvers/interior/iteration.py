"""Mehrotra's predictor-corrector iteration, with the HKM direction, from an infeasible start."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg.batched import (
    diagonal,
    diagonal_matrix,
    inverse,
    is_positive_definite,
    product,
    reach,
    sym,
)
from jaxrec.structure.layout import Batches
from jaxrec.synthesis.program import Clusters, Point
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian, degree, inner
from jaxrec.synthesis.solvers.interior.linearization import Linearization

_SHORTEST_STEP, _LONG_STEP = 1e-5, 0.3
# A short step goes only this far to the boundary, or the cone that blocked it would block the next too.
_CAUTION = 0.7
# A full step that moves the slacks by less than this, relatively, ends far closer to the path.
_OFF_CENTRE = 0.2
# How much of the duality gap an iterative solve may leave in its residual. With more, its errors gather in a
# few cones and cut steps short.
_INEXACTNESS, _INEXACTNESS_AMONG_MANY = 1e-2, 1e-4
# A warm start is mixed with at least this much of the cold one, to get it away from the boundary.
_LEAST_COLD_SHARE = 0.01


class Iterate(eqx.Module):
    """The unknowns, with the slacks S, their duals Z, and the estimates of Ỹ X⁻¹."""

    vector: Float[Array, " unknowns"]
    slacks: Batches
    duals: Batches
    ratios: Batches


class Progress(eqx.Module):
    iterate: Iterate
    steps: Int[Array, ""]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


def minimize(
    lagrangian: Lagrangian, tolerance: Array, max_steps: int, warm: Iterate | None = None
) -> Progress:
    """Finds the point of the central path whose relative duality gap is half the tolerance.

    Ending on the path, and not just anywhere within the tolerance, makes the result a smooth function
    of the data, so that its derivative is well defined even where the optimum is degenerate. A `warm`
    start that holds NaN is ignored.
    """
    start = cold_start(lagrangian)
    if warm is not None:
        share = _cold_share(lagrangian, start, warm)
        start = jax.tree.map(
            lambda cold, old: jnp.where(share < 1, share * cold + (1 - share) * old, cold), start, warm
        )
    return jax.lax.while_loop(
        lambda progress: ~progress.converged & ~progress.stuck & (progress.steps < max_steps),
        lambda progress: _step(lagrangian, progress, tolerance),
        Progress(start, jnp.array(0), jnp.array(jnp.inf), jnp.array(False), jnp.array(False)),
    )


def _cold_share(lagrangian: Lagrangian, cold: Iterate, warm: Iterate) -> Float[Array, ""]:
    """Enough of the cold start to outweigh how far the data have moved the slacks, or steps stay short."""
    slacks = map(Clusters.slack, lagrangian.batches, lagrangian.points(warm.vector))
    moves = [
        jnp.max(jnp.abs(new - old).sum(-1) / diagonal(scale))
        for new, old, scale in zip(slacks, warm.slacks, cold.slacks, strict=True)
    ]
    # On the CPU, the maximum of a large array may skip NaN.
    return jnp.where(
        jnp.isfinite(warm.vector).all(), jnp.maximum(_LEAST_COLD_SHARE, jnp.array(moves).max()), 1
    )


def _step(lagrangian: Lagrangian, progress: Progress, tolerance: Array) -> Progress:
    now, each = progress.iterate, jax.tree.map
    near = lagrangian.linearize(now.vector, now.ratios)
    objective = sum(at.objective() for at in near)
    gap, order = inner(now.slacks, now.duals), degree(now.slacks)
    final_gap = tolerance * objective / 2
    inverses = each(inverse, now.slacks)
    infeasibility = tuple(at.clusters.slack(at.point) - S for at, S in zip(near, now.slacks, strict=True))
    solve = lagrangian.newton(near, now.duals, inverses, gap / order)
    # Among very many cones a few always cut the step short. With fixed weights, where there are no
    # multipliers to keep in step with them, each dual may then stop by itself.
    many = lagrangian.unknowns.patch is not None and near[0].point.transfer is None

    def newton_step(carry: tuple, accurate: Array) -> tuple[tuple, None]:
        target, predicted, _ = carry
        second_order = each(product, predicted.duals, predicted.slacks)

        def dual_after(slack_move: Array, Z: Array, T: Array, correction: Array) -> Array:
            return target / order * T - sym(product(product(Z, slack_move) + correction, T)) / 2

        pull = each(dual_after, infeasibility, now.duals, inverses, second_order)
        allowed = (_INEXACTNESS_AMONG_MANY if many else _INEXACTNESS) * jnp.where(accurate, target, gap)
        direction, _ = solve(lagrangian.descent(now.vector, near, pull), allowed)
        moves = lagrangian.points(direction)
        slacks = each(jnp.add, infeasibility, tuple(map(Linearization.slack_change, near, moves)))
        duals = each(jnp.subtract, each(dual_after, slacks, now.duals, inverses, second_order), now.duals)
        move = Iterate(direction, slacks, duals, tuple(map(Linearization.ratio_change, near, moves)))
        room = _room(now, move, near, moves, with_duals=not many)
        # To first order the gap falls in proportion to the step, so a short one calls for more centring.
        centring = jnp.clip(1 - room, 0.1, 1) ** 2
        return (jnp.maximum(centring * gap, final_gap), move, room), None

    # On arrival the predictor aims at the final gap too, so that the corrector only centres.
    arrived = gap < 2 * final_gap
    first = jnp.where(arrived, final_gap, 0.0), each(jnp.zeros_like, now), jnp.zeros(())
    (_, move, room), _ = jax.lax.scan(newton_step, first, jnp.array([arrived, True]))
    length = _length(room)
    stuck = ~((length > _SHORTEST_STEP) & jnp.isfinite(move.vector).all())
    after = each(lambda value, change: value + length * change, now, move)
    if many:
        duals = each(
            lambda Z, dZ: Z + jnp.minimum(length, _length(reach(Z, dZ)))[:, None, None] * dZ,
            now.duals,
            move.duals,
        )
        after = dataclasses.replace(after, duals=duals)
    after = each(lambda old, new: jnp.where(stuck, old, new), now, after)
    converged = arrived & (length == 1) & ~stuck
    if lagrangian.unknowns.patch is None:
        relative = each(product, inverses, move.slacks)
        converged &= inner(relative, each(jnp.matrix_transpose, relative)) < _OFF_CENTRE**2
    elif many:
        # The last steps cost the most, and a feasible point within the tolerance needs no more.
        converged |= jax.lax.cond(
            arrived & (length > _LONG_STEP), lambda: _is_feasible(lagrangian, after.vector), lambda: False
        )
    return Progress(after, progress.steps + 1, gap / objective, converged, stuck)


def _is_feasible(lagrangian: Lagrangian, vector: Array) -> Bool[Array, ""]:
    slacks = map(Clusters.slack, lagrangian.batches, lagrangian.points(vector))
    return jnp.array([is_positive_definite(slack) for slack in slacks]).all()


def _room(
    now: Iterate, move: Iterate, near: Sequence[Linearization], moves: Sequence[Point], with_duals: bool
) -> Float[Array, ""]:
    """How far the iterate can move before S, X or, if asked, Z loses definiteness."""
    count = 2 + with_duals
    reaches = [
        reach(
            jnp.stack([S, at.point.X + at.clusters.padding, Z][:count]), jnp.stack([dS, moved.X, dZ][:count])
        ).min()
        for S, Z, at, dS, dZ, moved in zip(
            now.slacks, now.duals, near, move.slacks, move.duals, moves, strict=True
        )
    ]
    return jnp.min(jnp.array(reaches))


def _length(room: Array) -> Array:
    return jnp.minimum(1, room * (_CAUTION + (0.99 - _CAUTION) * jnp.minimum(room, 1)))


def cold_start(lagrangian: Lagrangian) -> Iterate:
    """Each state as if it were alone, with slacks as large as the terms that make them up."""
    vector = jnp.zeros(lagrangian.unknowns.size)
    slacks = []
    for clusters, element in zip(lagrangian.batches, lagrangian.unknowns.elements, strict=True):
        x, y = _lone_optimum(clusters)
        for name, values in (("X", x), ("Y", y)):
            if name in element.slots:
                vector = vector.at[diagonal(element.slots[name])].set(values, mode="drop")
        slacks.append(diagonal_matrix(slack_scale(clusters, x, y)))
    near = lagrangian.linearize(vector)
    mu = 10 * sum(at.objective() for at in near) / degree(tuple(slacks))
    duals = tuple(diagonal_matrix(mu / diagonal(slack)) for slack in slacks)
    return Iterate(vector, tuple(slacks), duals, tuple(at.ratio for at in near))


def slack_scale(clusters: Clusters, x: Array, y: Array) -> Float[Array, "clusters d"]:
    """The size of the terms in each row of the slack, where X and Y are diagonal with these entries."""
    terms = sym(jnp.abs(clusters.A) * x[:, None, :] + diagonal_matrix(jnp.abs(y))) + jnp.abs(
        clusters.constant
    )
    return jnp.sum(clusters.weight * terms + clusters.padding, axis=-1)


def _lone_optimum(clusters: Clusters) -> tuple[Array, Array]:
    """The diagonals of X and Y from a scalar Riccati equation for each state."""
    q, r = (diagonal(matrix + clusters.padding) for matrix in (clusters.Q, clusters.R))
    decay = diagonal(clusters.decay)
    rate = jnp.sqrt(decay**2 + q / r)
    if clusters.kind == "dissipativity":
        return (decay + rate) / q / 2, jnp.zeros_like(q)
    excitation = -diagonal(clusters.constant)
    x = jnp.maximum(excitation, 0.1 * jnp.where(excitation.max() > 0, excitation.max(), 1)) / rate
    return x, (rate - decay) * x

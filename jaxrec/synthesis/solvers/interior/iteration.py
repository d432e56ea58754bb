"""Mehrotra's predictor-corrector iteration, with the HKM direction. The start need not be feasible."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg.batched import (
    inverse,
    is_positive_definite,
    product,
    reach,
    sym,
)
from jaxrec.synthesis.inequalities.program import AbstractInequality, Point
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian, inner
from jaxrec.synthesis.solvers.interior.linearization import Linearization
from jaxrec.synthesis.solvers.interior.start import Iterate, cold_start, warm_start

_SHORTEST_STEP, _LONG_STEP = 1e-5, 0.3
# A short step goes only this far to the boundary, or the cone that blocked it would block the next too.
_CAUTION = 0.7
# A full step that moves the slacks by less than this, relatively, ends far closer to the path.
_OFF_CENTRE = 0.2
# How much of the duality gap an iterative solve may leave in its residual. With more, its errors gather in a
# few cones and cut steps short.
_INEXACTNESS, _INEXACTNESS_AMONG_MANY = 1e-2, 1e-4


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
    start = cold_start(lagrangian) if warm is None else warm_start(lagrangian, warm)
    return jax.lax.while_loop(
        lambda progress: ~progress.converged & ~progress.stuck & (progress.steps < max_steps),
        lambda progress: _step(lagrangian, progress, tolerance),
        Progress(start, jnp.array(0), jnp.array(jnp.inf), jnp.array(False), jnp.array(False)),
    )


def _step(lagrangian: Lagrangian, progress: Progress, tolerance: Array) -> Progress:
    now, each = progress.iterate, jax.tree.map
    near = lagrangian.linearize(now.vector, now.ratios)
    objective = sum(at.objective() for at in near)
    gap, order = lagrangian.gap(now.slacks, now.duals), lagrangian.degree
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
        duals = each(dual_after, slacks, now.duals, inverses, second_order)
        duals = tuple(at.clusters.real * (new - Z) for at, new, Z in zip(near, duals, now.duals, strict=True))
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
    slacks = map(AbstractInequality.slack, lagrangian.batches, lagrangian.points(vector))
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

"""Large linear systems, solved from matrix-vector products alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Float, Int

Operator = Callable[[Array], Array]

# A restart from the true residual mends a breakdown, and what the recurrences lost to rounding.
_PASSES = 4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def spread_shift(least: Any, greatest: Any, step: Any) -> Any:
    """Shifts that cover the range evenly, on a logarithmic scale, at whichever step they stop."""
    return least * (greatest / least) ** ((0.5 + step * _GOLDEN_RATIO) % 1)


class Iterated(NamedTuple):
    """A solution, the steps taken, the error that is left, and that after each of the first steps."""

    solution: Array
    steps: Int[Array, ""]
    error: Float[Array, ""]
    history: Float[Array, " recorded"]


def conjugate_gradients(
    operator: Operator,
    rhs: Array,
    goal: Array | float,
    max_steps: Array | int,
    *,
    preconditioner: Operator = lambda residual: residual,
    error: Callable[[Array, Array], Array] = lambda _, residual: jnp.vdot(residual, residual),
    inner: Callable[[Array, Array], Array] = jnp.vdot,
    recorded: int = 1,
) -> Iterated:
    """Solves a system that is symmetric in `inner`, until `error(solution, residual)` is at most `goal`.

    Unlike the library solvers, this one stops on the caller's own norm, and accepts a
    quasi-definite operator with a quasi-definite preconditioner.
    """

    def unfinished(state: tuple) -> Array:
        return (state[0].error > goal) & (state[0].steps < max_steps)

    def step(state: tuple) -> tuple:
        (solution, steps, _, history), residual, direction, alignment = state
        image = operator(direction)
        length = alignment / inner(direction, image)
        solution, residual = solution + length * direction, residual - length * image
        smoothed, left = preconditioner(residual), error(solution, residual)
        realigned = inner(residual, smoothed)
        reached = Iterated(solution, steps + 1, left, history.at[steps].set(left, mode="drop"))
        return reached, residual, smoothed + realigned / alignment * direction, realigned

    zero, smoothed = jnp.zeros_like(rhs), preconditioner(rhs)
    start = Iterated(zero, jnp.array(0), error(zero, rhs), jnp.full(recorded, jnp.nan, rhs.dtype))
    return jax.lax.while_loop(unfinished, step, (start, rhs, smoothed, inner(rhs, smoothed)))[0]


def weighted_squares(weights: Array) -> Callable[[Array, Array], Array]:
    """Σ weights · residual², as an `error` for `conjugate_gradients`."""
    return lambda _, residual: jnp.sum(weights * residual**2)


def scaled_gradients(operator: Operator, rhs: Array, scale: Array, share: float, max_steps: int) -> Iterated:
    """With the diagonal preconditioner `scale`, until the squared residual has fallen to this share."""
    error = weighted_squares(scale)
    goal, smoothed = share * error(rhs, rhs), partial(jnp.multiply, scale)
    return conjugate_gradients(operator, rhs, goal, max_steps, preconditioner=smoothed, error=error)


def solve_sparse(
    operator: Operator,
    rhs: Array,
    diagonal: Array,
    *,
    definite: bool = False,
    tolerance: float | Array | None = None,
    max_steps: int = 20_000,
) -> Array:
    """Solves operator(x) = rhs, differentiably; NaN if that fails.

    Args:
        diagonal: the operator's diagonal, or an estimate of it, as a preconditioner.
        definite: whether the operator is symmetric positive definite.
        tolerance: on the relative preconditioned residual; near working precision by default.
    """
    diagonal = jax.lax.stop_gradient(diagonal)
    precision = float(jnp.finfo(rhs.dtype).eps)
    wanted = precision**0.84 if tolerance is None else tolerance
    accepted = jnp.maximum(precision**0.5, wanted)
    scale = jnp.where(diagonal == 0, 1, jnp.abs(diagonal)) ** (-0.5 if definite else -1.0)

    def krylov(apply: Operator, target: Array) -> Array:
        if definite:
            return conjugate_gradients(apply, target, (wanted / 2) ** 2, max_steps // _PASSES).solution
        return bicgstab(apply, target, tol=0.0, atol=wanted / 2, maxiter=max_steps // _PASSES)[0]

    def solve(apply: Operator, target: Array) -> Array:
        def scaled(x: Array) -> Array:
            return scale * apply(scale * x if definite else x)

        size = jnp.linalg.norm(scale * target)
        goal = scale * target / jnp.where(size > 0, size, 1)

        def unfinished(state: tuple) -> Array:
            _, residual, passes, progress = state
            left = jnp.linalg.norm(residual)
            return (left > wanted) & (passes < _PASSES) & (progress | (left > accepted))

        def refine(state: tuple) -> tuple:
            x, residual, passes, _ = state
            x += krylov(scaled, residual)
            left = goal - scaled(x)
            return x, left, passes + 1, jnp.linalg.norm(left) < jnp.linalg.norm(residual) / 10

        start = jnp.zeros_like(goal), goal, jnp.array(0), jnp.array(True)
        x, residual, *_ = jax.lax.while_loop(unfinished, refine, start)
        return jnp.where(
            jnp.linalg.norm(residual) <= accepted, size * (scale * x if definite else x), jnp.nan
        )

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve, symmetric=definite)

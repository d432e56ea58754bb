"""Large linear systems, solved from matrix-vector products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Operator = Callable[[Array], Array]

# A restart from the true residual mends a breakdown, and what the recurrences lost to rounding.
_PASSES = 4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def spread_shift(least: Any, greatest: Any, step: Any) -> Any:
    """Shifts that cover the range evenly, on a logarithmic scale, at whichever step they stop."""
    return least * (greatest / least) ** ((0.5 + step * _GOLDEN_RATIO) % 1)


def conjugate_gradients(
    operator: Operator, rhs: Array, preconditioner: Operator, weights: Array, goal: Array, max_steps: int
) -> tuple[Array, Int[Array, ""], Float[Array, ""]]:
    """Solves a symmetric system until Σ weights · residual² ≤ goal.

    Unlike the library solvers, this one stops on the caller's own norm, and accepts a
    quasi-definite operator with a quasi-definite preconditioner.

    Returns:
        The solution, the steps taken and the weighted squared residual.
    """

    def error(residual: Array) -> Array:
        return jnp.sum(weights * residual**2)

    def unfinished(state: tuple) -> Array:
        *_, steps, left = state
        return (left > goal) & (steps < max_steps)

    def step(state: tuple) -> tuple:
        solution, residual, direction, alignment, steps, _ = state
        image = operator(direction)
        length = alignment / jnp.vdot(direction, image)
        residual = residual - length * image
        smoothed = preconditioner(residual)
        realigned = jnp.vdot(residual, smoothed)
        turned = smoothed + realigned / alignment * direction
        return solution + length * direction, residual, turned, realigned, steps + 1, error(residual)

    smoothed = preconditioner(rhs)
    start = jnp.zeros_like(rhs), rhs, smoothed, jnp.vdot(rhs, smoothed), jnp.array(0), error(rhs)
    solution, *_, steps, left = jax.lax.while_loop(unfinished, step, start)
    return solution, steps, left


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
    krylov = jax.scipy.sparse.linalg.cg if definite else jax.scipy.sparse.linalg.bicgstab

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
            x += krylov(scaled, residual, tol=0.0, atol=wanted / 2, maxiter=max_steps // _PASSES)[0]
            left = goal - scaled(x)
            return x, left, passes + 1, jnp.linalg.norm(left) < jnp.linalg.norm(residual) / 10

        start = jnp.zeros_like(goal), goal, jnp.array(0), jnp.array(True)
        x, residual, *_ = jax.lax.while_loop(unfinished, refine, start)
        return jnp.where(
            jnp.linalg.norm(residual) <= accepted, size * (scale * x if definite else x), jnp.nan
        )

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve, symmetric=definite)

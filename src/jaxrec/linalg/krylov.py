"""Large linear systems, solved from matrix-vector products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Operator = Callable[[Array], Array]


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


def solve_sparse(operator: Operator, rhs: Array, diagonal: Array, *, definite: bool = False) -> Array:
    """Solves operator(x) = rhs to near working precision, differentiably; NaN if that fails.

    Args:
        diagonal: the operator's diagonal, or an estimate of it, as a preconditioner.
        definite: whether the operator is symmetric positive definite.
    """
    diagonal = jax.lax.stop_gradient(diagonal)
    precision = float(jnp.finfo(rhs.dtype).eps)
    scale = jnp.abs(diagonal) ** (-0.5 if definite else -1.0)

    def solve(apply: Operator, target: Array) -> Array:
        def scaled(x: Array) -> Array:
            return scale * apply(scale * x if definite else x)

        krylov = jax.scipy.sparse.linalg.cg if definite else jax.scipy.sparse.linalg.bicgstab
        goal = scale * target
        x = jnp.zeros_like(target)
        # The second pass removes what the first one's recurrences lost to rounding.
        for _ in range(2):
            x += krylov(scaled, goal - scaled(x), tol=precision**0.42, maxiter=20_000)[0]
        solved = jnp.linalg.norm(goal - scaled(x)) <= precision**0.5 * jnp.linalg.norm(goal)
        return jnp.where(solved, scale * x if definite else x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve, symmetric=definite)

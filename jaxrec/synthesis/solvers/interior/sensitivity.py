"""Derivatives of the solution, from the conditions that define it and not from the iterations.

On the central path the Lagrangian is stationary and S Z = μ I. Differentiating both gives one more
system with the last Newton matrix, which μ > 0 keeps regular however degenerate the constraints are.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrec._tracing import refusing_derivatives
from jaxrec.linalg.batched import inverse, product, sym
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian
from jaxrec.synthesis.solvers.interior.start import Iterate

# The relative residual at which an iterative solve for a derivative stops.
_ACCURACY = 1e-5
_FIRST_ORDER_ONLY = "A synthesis has first derivatives only. For second ones, take differences of gradients."


@eqx.filter_custom_jvp
def differentiable_solution(lagrangian: Lagrangian, solution: Iterate) -> Array:
    """`solution.vector`, as a function of the program's data."""
    return solution.vector


@differentiable_solution.def_jvp
def _solution_jvp(primals: tuple[Lagrangian, Iterate], tangents: tuple) -> tuple[Array, Array]:
    lagrangian, solution = refusing_derivatives(primals, _FIRST_ORDER_ONLY)
    vector, duals, near = solution.vector, solution.duals, lagrangian.linearize(solution.vector)
    inverses = jax.tree.map(inverse, solution.slacks)

    def descent(moved: Lagrangian, vector: Array) -> Array:
        nearby = moved.linearize(vector)
        following = tuple(
            Z - sym(product(Z, new.clusters.slack(new.point) - old.clusters.slack(old.point), T)) / 2
            for Z, T, old, new in zip(duals, inverses, near, nearby, strict=True)
        )
        return moved.descent(vector, nearby, following)

    _, force = eqx.filter_jvp(lambda moved: descent(moved, vector), (lagrangian,), (tangents[0],))
    if force is None:
        return vector, jnp.zeros_like(vector)
    newton = lagrangian.newton(
        near, duals, inverses, lagrangian.gap(solution.slacks, duals) / lagrangian.degree
    )

    def hessian(direction: Array) -> Array:
        return -jax.jvp(lambda vector: descent(lagrangian, vector), (vector,), (direction,))[1]

    def solve(_: Any, rhs: Array) -> Array:
        if lagrangian.unknowns.patch is None:
            return newton(rhs, jnp.zeros(()))[0]
        _, initial = newton(rhs, jnp.array(jnp.inf))
        return newton(rhs, _ACCURACY**2 * initial)[0]

    return vector, jax.lax.custom_linear_solve(hessian, force, solve, symmetric=True)

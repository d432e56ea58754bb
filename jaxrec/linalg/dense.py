"""Factorizations that are safe under `vmap` and on batches.

On the CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and blocks until it is done.
When as many such calls run at once as there are cores, none can finish: with two cores, two
independent Cholesky factorizations hang for ever. A call on a single matrix never waits, so on the
CPU these functions go through a batch one matrix at a time. Use them in place of `jnp.linalg`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "*batch d d"]

# jaxlib keeps a batch of under 2e5 operations on the calling thread, so one well below that is safe too.
_UNSHARED_WORK = 6e4


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which `vmap` turns into a loop on the CPU. It has no reverse derivative."""
    looped = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @looped.def_vmap
    def over_batch(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        stacks = [
            argument if has_axis else jnp.broadcast_to(argument, (size, *argument.shape))
            for argument, has_axis in zip(arguments, batched, strict=True)
        ]
        if max(stack.size * max(stack.shape[1:][-2:]) for stack in stacks) < _UNSHARED_WORK:
            result = one_at_a_time(jax.vmap(function))(*stacks)
        else:
            result = jax.lax.platform_dependent(
                *stacks,
                cpu=lambda *stacks: jax.lax.map(lambda members: looped(*members), stacks),
                default=jax.vmap(function),
            )
        return result, jax.tree.map(lambda _: True, result)

    return looped


def over_leading_axes(function: Callable[[Array], Array], matrix: Matrices) -> Array:
    """`function` of each matrix of a batch, safely."""
    if matrix.ndim == 2:
        return one_at_a_time(function)(matrix)
    results = jax.vmap(one_at_a_time(function))(matrix.reshape(-1, *matrix.shape[-2:]))
    return results.reshape(matrix.shape[:-2] + results.shape[1:])


def cholesky(matrix: Matrices) -> Matrices:
    """The lower factor, from the lower triangle; NaN unless positive definite. Not differentiable."""
    return over_leading_axes(
        partial(jax.lax.linalg.cholesky, symmetrize_input=False), jax.lax.stop_gradient(matrix)
    )


@jax.custom_jvp
def invert(matrix: Matrices) -> Matrices:
    """The inverse of any regular matrices."""
    return over_leading_axes(
        lambda one: _substitute(*_factorize(one), jnp.eye(len(one), dtype=one.dtype)), matrix
    )


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def lu_solver(matrix: Float[Array, "d d"]) -> Callable[..., Array]:
    """Factorizes once, and gives a function of the right-hand side. Not differentiable."""
    factors = one_at_a_time(_factorize)(jax.lax.stop_gradient(matrix))

    def solve_with_factors(rhs: Array, transposed: bool = False) -> Array:
        return one_at_a_time(partial(_substitute, transposed=transposed))(*factors, rhs)

    return solve_with_factors


def _factorize(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """L and U in one matrix, and the row of `matrix` that each of their rows stands for.

    JAX finds those rows by making the swaps one by one, which on small matrices takes longer than LAPACK.
    """
    factors, swaps, _ = jax.lax.linalg.lu(matrix)
    size = len(matrix)
    steps = jnp.arange(size, dtype=swaps.dtype)
    # Step k swaps rows k and swaps[k] ≥ k. Row k then holds what the last swap with it put there.
    source = jnp.full_like(steps, -1).at[swaps].max(jnp.where(swaps > steps, steps, -1))
    origin = jax.lax.fori_loop(
        0, size.bit_length(), lambda _, at: at[at], jnp.where(source < 0, steps, source)
    )
    earlier = jnp.max(jnp.where((swaps == swaps[:, None]) & (steps < steps[:, None]), steps, -1), axis=1)
    return factors, jnp.where(earlier < 0, swaps, origin[earlier])


def _substitute(factors: Array, rows: Array, rhs: Array, transposed: bool = False) -> Array:
    triangle = partial(jax.lax.linalg.triangular_solve, factors, left_side=True, transpose_a=transposed)
    lower, columns = partial(triangle, lower=True, unit_diagonal=True), rhs.reshape(len(rhs), -1)
    if transposed:
        return jnp.zeros_like(columns).at[rows].set(lower(triangle(columns))).reshape(rhs.shape)
    return triangle(lower(columns[rows])).reshape(rhs.shape)


def cholesky_solver(matrix: Float[Array, "d d"]) -> Callable[[Array], Array]:
    """Likewise, for a positive definite matrix."""
    return partial(
        one_at_a_time(lambda lower, b: jax.scipy.linalg.cho_solve((lower, True), b)), cholesky(matrix)
    )


def solve(matrix: Float[Array, "d d"], rhs: Array) -> Array:
    """matrix⁻¹ · rhs, differentiably."""
    back = lu_solver(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, rhs, lambda _, b: back(b), lambda _, b: back(b, True)
    )


def solve_refined(matrix: Float[Array, "d d"], operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solves operator(x) = rhs, differentiably; NaN if that fails.

    `matrix` is the operator's, with whatever rounding did to it: beside a weight of 1e12, a diagonal keeps
    four digits of its damping. Residuals come from the operator, which must lose no more than it has to.
    """
    back, precision = lu_solver(matrix), float(jnp.finfo(rhs.dtype).eps)

    def refine(_: Any, target: Array) -> Array:
        def unfinished(state: tuple) -> Array:
            _, change, before = state
            return (change > precision**0.6) & (change < 0.6 * before)

        def correct(state: tuple) -> tuple:
            x, before, _ = state
            step = back((target - jax.lax.stop_gradient(operator(x))).ravel()).reshape(x.shape)
            size = jnp.linalg.norm(x + step)
            return x + step, jnp.linalg.norm(step) / jnp.where(size > 0, size, 1), before

        start = jnp.zeros_like(target), *(jnp.array(change, target.dtype) for change in (2, 4))
        x, change, _ = jax.lax.while_loop(unfinished, correct, start)
        return jnp.where(change < precision**0.42, x, jnp.nan)

    return jax.lax.custom_linear_solve(
        lambda x: (matrix @ x.ravel()).reshape(x.shape),
        rhs,
        refine,
        lambda _, b: back(b.ravel(), True).reshape(b.shape),
    )

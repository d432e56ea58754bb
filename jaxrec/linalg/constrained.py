"""Strictly convex quadratic programs with linear equations, over a set that is easy to project on.

The unknown X stands for a point and the set's multipliers at once: the point is the projection of X, and
what the projection removes is the multiplier, over `scale`. The conditions of optimality are then piecewise
linear in X, and Newton's method solves them in a few steps.

Full steps can cycle. The set is then replaced by a penalty, which is minimized along each step and so must
converge, and which is stiffened by stages. Its last stage lets the point leave the set by √ε of a multiplier.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import Operator, solve_sparse

_FULL_STEPS, _MOST_STEPS, _BISECTIONS = 12, 300, 40
_FIRST_SOFTNESS, _STIFFENING = 0.1, 20.0
# The accuracy of a full step's linear solve, and the step with which an early stage ends.
_ROUGH, _STAGE_TOLERANCE = 1e-4, 1e-3


class AbstractProgram(eqx.Module):
    """Its arrays are stacks: the variables, and in the last place the equations' multipliers."""

    @abc.abstractmethod
    def gradient(self, point: Array) -> Array:
        """That of the Lagrangian without the set. It is affine."""

    @abc.abstractmethod
    def project(self, point: Array) -> Array: ...

    @abc.abstractmethod
    def scale(self) -> Array:
        """About the cost's curvature. It is positive, and equal over entries that `project` mixes."""

    @abc.abstractmethod
    def preconditioner(self, slope: Operator) -> Operator:
        """Roughly the inverse of Newton's matrix, given the derivative of the projection."""


class Minimum(NamedTuple):
    """`unknown` is X, from which a like program can start, and `point` is what it stands for."""

    unknown: Array
    point: Array
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    unknown: Array
    softness: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def minimize_within(program: AbstractProgram, start: Array, dense: bool, polish: bool = False) -> Minimum:
    """With implicit derivatives. If the set and the equations exclude each other, the point leaves the set.

    Args:
        dense: whether to factorize Newton's matrix.
        polish: whether to take one more step, which removes the penalty's error even for huge multipliers.
    """
    fixed, start = jax.lax.stop_gradient((program, start))
    precision = float(jnp.finfo(start.dtype).eps)
    hard, tolerance = precision**0.5, precision**0.38

    def step(search: _Search) -> _Search:
        careful, restarts = search.steps > _FULL_STEPS, search.steps == _FULL_STEPS
        unknown = jnp.where(restarts, start, search.unknown)
        softness = jnp.where(restarts, _FIRST_SOFTNESS, search.softness)
        residual, matrix = jax.linearize(partial(_conditions, fixed, softness), unknown)
        accuracy = jnp.where(search.steps < _FULL_STEPS, _ROUGH, precision**0.7)
        change = _solver(fixed, unknown, dense, accuracy)(matrix, -residual)
        point, move = jax.jvp(partial(_softened, fixed, softness), (unknown,), (change,))
        size = jnp.maximum(_relative(change, unknown + change), _relative(move[:-1], (point + move)[:-1]))
        converged = (size <= tolerance) & (softness <= hard)
        stiffer = jnp.where(size <= _STAGE_TOLERANCE, jnp.maximum(softness / _STIFFENING, hard), softness)
        unknown = jax.lax.cond(
            careful & ~converged,
            lambda: _unsoftened(fixed, stiffer, _least_along(fixed, softness, point, move)),
            lambda: unknown + change,
        )
        # A failed solve ends the full steps, or else the search.
        failed = jnp.where(search.steps < _FULL_STEPS, _FULL_STEPS, _MOST_STEPS)
        steps = jnp.where(jnp.isfinite(change).all(), search.steps + 1, failed)
        return _Search(
            unknown, jnp.where(careful, stiffer, softness), steps, converged & (steps != _MOST_STEPS)
        )

    first = _Search(start, jnp.array(hard, start.dtype), jnp.array(0), jnp.array(False))
    found = jax.lax.while_loop(lambda search: ~search.converged & (search.steps < _MOST_STEPS), step, first)
    root, leeway, back = found.unknown, jnp.zeros_like(start), _solver(fixed, found.unknown, dense, None)
    if polish:
        # The method of multipliers: the set is moved by as much as the point has left it.
        leeway = _softened(fixed, found.softness, root) - fixed.project(root)
        residual, matrix = jax.linearize(partial(_conditions, fixed, found.softness, leeway=leeway), root)
        root -= back(matrix, residual)
    unknown = jax.lax.custom_root(
        partial(_conditions, program, found.softness, leeway=leeway), root, lambda _, x: x, back
    )
    point = _softened(program, found.softness, unknown) - leeway
    return Minimum(unknown, point, found.converged & jnp.isfinite(root).all())


def _relative(change: Array, values: Array) -> Array:
    return jnp.abs(change).max() / jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).eps)


def _softened(program: AbstractProgram, softness: Array, unknown: Array) -> Array:
    nearest = program.project(unknown)
    return nearest + softness * (unknown - nearest)


def _unsoftened(program: AbstractProgram, softness: Array, point: Array) -> Array:
    return _softened(program, 1 / softness, point)


def _conditions(
    program: AbstractProgram, softness: Array, unknown: Array, leeway: Array | float = 0.0
) -> Array:
    point = _softened(program, softness, unknown) - leeway
    return program.gradient(point) + program.scale() * (unknown - point)


def _solver(program: AbstractProgram, unknown: Array, dense: bool, accuracy: Array | None) -> Callable:
    def factorized(matrix: Operator, rhs: Array) -> Array:
        columns = jax.jacfwd(lambda flat: matrix(flat.reshape(rhs.shape)).ravel())(
            jnp.zeros(rhs.size, rhs.dtype)
        )
        return solve(columns, rhs.ravel()).reshape(rhs.shape)

    def iterated(matrix: Operator, rhs: Array) -> Array:
        back = program.preconditioner(jax.linearize(program.project, unknown)[1])
        return solve_sparse(
            lambda x: back(matrix(x)), back(rhs), jnp.ones(rhs.shape, rhs.dtype), tolerance=accuracy
        )

    return factorized if dense else iterated


def _least_along(program: AbstractProgram, softness: Array, point: Array, move: Array) -> Array:
    """The point of the step with the least penalized cost. Both of its ends satisfy the equations."""
    first, last = (jnp.vdot(program.gradient(end)[:-1], move[:-1]) for end in (point, point + move))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        share = (ends[0] + ends[1]) / 2
        trial = point + share * move
        penalty = jnp.vdot(program.scale() * (_unsoftened(program, softness, trial) - trial), move)
        falls = first + share * (last - first) + penalty < 0
        return jnp.where(falls, share, ends[0]), jnp.where(falls, ends[1], share)

    ends = jnp.zeros_like(softness), jnp.ones_like(softness)
    return point + jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)[1] * move

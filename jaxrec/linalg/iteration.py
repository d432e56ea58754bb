"""Two iterations that run on NumPy's arrays with nothing to compile, and on JAX's within a program.

Optax and Optimistix have the second alone, and take seconds to compile it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec._tracing import namespace_of
from jaxrec.linalg.krylov import Operator, solve_sparse

State = TypeVar("State")

_MEMORY = 8
_SUFFICIENT_DECREASE, _SHORTEST_STEP = 1e-4, 1e-7
# Pseudo-time steps start short, so as to follow the true path into its basin, and grow by this factor.
_STEP_GROWTH, _MOST_RELAXATIONS = 1.04, 20_000


def repeat(
    xp: Any, unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def select(xp: Any, condition: Any, first: State, second: State) -> State:
    if xp is jnp:
        return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
    return first if condition else second


class Point(NamedTuple):
    """`found` is whatever else the objective computed there, from which its next evaluation may start."""

    x: Array
    value: Array
    gradient: Array
    found: Any


class _Descent(NamedTuple):
    point: Point
    moves: Array
    changes: Array
    direction: Array
    length: Array
    evaluations: Array


def minimize(
    objective: Callable[[Array, Any], Point], start: Point, scale: Array, goal: Any, most: int
) -> tuple[Point, Array, Array]:
    """L-BFGS. Returns a local minimum, the decrease that it still expects, and its count of evaluations.

    Args:
        start: its value and gradient are computed afresh.
        scale: roughly the inverse of the Hessian's diagonal.
        goal: the expected decrease at which to stop.
        most: how many evaluations to allow.
    """
    xp, shape = namespace_of(start.x), start.x.shape
    scale = xp.broadcast_to(scale, shape).ravel()

    def expected(now: _Descent) -> Array:
        return -xp.vdot(now.point.gradient, now.direction)

    def unfinished(now: _Descent) -> Array:
        hopeful = (expected(now) > goal) & (now.length > _SHORTEST_STEP)
        return (now.evaluations == 0) | (hopeful & (now.evaluations < most))

    def step(now: _Descent) -> _Descent:
        trial = objective(now.point.x + now.length * now.direction, now.point.found)
        move, change = xp.ravel(trial.x - now.point.x), xp.ravel(trial.gradient - now.point.gradient)
        curved = xp.vdot(move, change) > 1e-8 * xp.sqrt(xp.vdot(move, move) * xp.vdot(change, change))
        pairs = xp.concatenate([now.moves[1:], move[None]]), xp.concatenate([now.changes[1:], change[None]])
        moves, changes = select(xp, curved, pairs, (now.moves, now.changes))
        direction = -_inverse_hessian(xp, moves, changes, scale, trial.gradient.ravel()).reshape(shape)
        # Where the slope only steepens, the memory learns nothing, so the next step is longer instead.
        length = xp.where(curved | (now.evaluations == 0), 1.0, 2 * now.length).astype(now.length.dtype)
        accepted = _Descent(trial, moves, changes, direction, length, now.evaluations + 1)
        rejected = now._replace(length=now.length / 4, evaluations=now.evaluations + 1)
        lower = trial.value <= now.point.value - _SUFFICIENT_DECREASE * now.length * expected(now)
        return select(xp, lower | (now.evaluations == 0), accepted, rejected)

    zeros, empty = xp.zeros_like(start.x), xp.zeros((_MEMORY, start.x.size), start.x.dtype)
    first = _Descent(start, empty, empty, zeros, xp.ones((), start.x.dtype), xp.zeros((), int))
    end = repeat(xp, unfinished, step, first)
    return end.point, expected(end), end.evaluations


def _inverse_hessian(xp: Any, moves: Array, changes: Array, scale: Array, gradient: Array) -> Array:
    """Times the gradient, in the compact form of Byrd, Nocedal and Schnabel. Unused rows are zero."""
    products, identity = moves @ changes.T, xp.eye(_MEMORY, dtype=moves.dtype)
    used = xp.diagonal(products) > 0
    own = xp.where(used, xp.diagonal(products), 1)
    scale = scale * own[-1] / xp.where(used[-1], xp.vdot(changes[-1], scale * changes[-1]), 1)
    # The strict triangle is nilpotent, so its Neumann series ends.
    power = -xp.triu(products, 1) / own[:, None]
    inverse = identity + power
    for _ in range(_MEMORY.bit_length() - 2):
        power = power @ power
        inverse = inverse @ (identity + power)
    inverse = inverse / own
    first = inverse @ (moves @ gradient)
    smoothed = scale * (gradient - first @ changes)
    return smoothed + (inverse.T @ (own * first - changes @ smoothed)) @ moves


def relax(rate: Operator, start: Array, damping: Array, first_step: Any, tolerance: Any) -> Array:
    """Where ż = rate(z) comes to rest from this start, by pseudo-transient continuation; NaN if it does not.

    Args:
        damping: at least the size of the diagonal of the Jacobian, which each step takes implicitly.
        first_step: in units of time. With a long one, only a start near the equilibrium is sure to lead
            there.
        tolerance: on the last step, as a share of the largest entry.
    """
    xp = namespace_of(start)

    def is_moving(state: tuple) -> Array:
        z, left, _ = state
        return left > tolerance * (xp.abs(z).max() + size)

    def step(state: tuple) -> tuple:
        z, _, count = state
        change = rate(z)
        pace = _STEP_GROWTH ** -count.astype(z.dtype) / first_step
        return z + change / (pace + damping), xp.abs(change / damping).max(), count + 1

    size, first = xp.abs(start).max() + 1e-12, (start, xp.asarray(np.inf, start.dtype), xp.zeros((), int))
    end = repeat(xp, lambda state: is_moving(state) & (state[2] < _MOST_RELAXATIONS), step, first)
    return xp.where(is_moving(end) | ~xp.isfinite(end[0]).all(), xp.nan, end[0])


def rest_of(rate: Operator, start: Array, damping: Array, first_step: Any) -> Array:
    """`relax` in JAX to nearly all digits, with implicit derivatives."""
    start, damping, first_step = jax.lax.stop_gradient((start, damping, first_step))
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.8
    return jax.lax.custom_root(
        lambda z: rate(z),  # a bound method of a module cannot be hashed
        start,
        lambda function, guess: relax(function, guess, damping, first_step, tolerance),
        lambda linear, target: solve_sparse(linear, target, damping),
    )

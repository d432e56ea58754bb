"""Gauss and Newton's method, in Optimistix, for a few bounded parameters and very many starts.

The predictions are linear in the starts. Each step removes from the parameters' Jacobian what they could
explain, by conjugate gradients. What is left gives the step, and in the end the parameters' covariance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxrec.fitting.predictor import Parameters, Prediction, Predictor
from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import conjugate_gradients
from jaxrec.programs.compiled import compiled

_MOST_STEPS, _INNER_STEPS, _INNER_ACCURACY = 30, 50, 3e-3
# The starts are settled once they could lower the squared error by only this share.
_STARTS_TOLERANCE = 5e-4
# Keeps the step finite where the data cannot tell two parameters apart.
_DAMPING = 1e-10


class Solution(NamedTuple):
    """Columns and rows are the parameters, flattened.

    Attributes:
        information: JᵀJ, for the Jacobian J that the starts leave.
        scores: each agent's share of Jᵀ times the residuals.
        starts_follow: how the best starts move with each parameter that is fitted.
    """

    parameters: Parameters
    starts: Array | None
    prediction: Prediction
    information: Float[Array, "p p"]
    scores: Float[Array, "p n"]
    starts_follow: Array | None
    converged: Bool[Array, ""]


class _Step(NamedTuple):
    change: tuple[Array, Array | None]
    information: Array
    scores: Array
    starts_follow: Array | None
    negligible: Bool[Array, ""]


class _ReducedDescent(optx.AbstractDescent):
    """`tolerance` is the gain that is negligible, in units of the residuals' variance."""

    predictor: Predictor
    moving: Float[Array, "fitted p"]
    low: Parameters
    high: Parameters
    tolerance: Array

    def init(self, y: tuple, f_info_struct: Any) -> _Step:
        (flat, starts), agents = y, len(self.predictor.group)
        follow = None if starts is None else jnp.zeros((len(self.moving), *starts.shape), flat.dtype)
        blanks = (jnp.zeros((len(flat), size), flat.dtype) for size in (len(flat), agents))
        return _Step(jax.tree.map(jnp.zeros_like, y), *blanks, follow, jnp.array(False))  # type: ignore[call-arg]

    def query(self, y: tuple, f_info: Any, state: _Step) -> _Step:
        (flat, starts), (low, unravel), high = y, ravel_pytree(self.low), ravel_pytree(self.high)[0]
        still = None if starts is None else jnp.zeros_like(starts)
        # The residuals go along as one more column.
        moving = self.moving * (high > low)
        columns = jax.vmap(lambda unit: f_info.jac.mv((unit, still)))(moving)
        columns, follow = jnp.concatenate([columns, f_info.residual[None]]), None
        if starts is not None and state.starts_follow is not None:
            curvature = self.predictor.curvature_of_starts(unravel(flat))
            guesses = jnp.concatenate([state.starts_follow, jnp.zeros_like(starts)[None]])

            def forward(change: Array) -> Array:
                return f_info.jac.mv((jnp.zeros_like(flat), change))

            follow, columns = jax.vmap(lambda *pair: _explained(forward, curvature, *pair))(columns, guesses)
        flattened = columns.reshape(len(columns), -1)
        products = flattened[:-1] @ flattened.T
        products = moving.T @ jnp.column_stack([products[:, :-1] @ moving, products[:, -1]])
        change = _bounded_step(products[:, :-1], products[:, -1], low - flat, high - flat)
        total, count = jnp.sum(f_info.residual**2), self.predictor.counted.sum()
        gains = (
            -change @ (2 * products[:, -1] + products[:, :-1] @ change),
            total - jnp.sum(flattened[-1] ** 2),
        )
        floor = jnp.finfo(flat.dtype).eps ** 0.75 * count
        negligible = (gains[0] <= self.tolerance * total / count + floor) & (
            gains[1] <= _STARTS_TOLERANCE * total + floor
        )
        scores = moving.T @ jnp.einsum("ptaem,taem->pa", columns[:-1], columns[-1])
        if follow is None:
            return _Step((change, None), products[:, :-1], scores, None, negligible)
        moved = follow[-1] + jnp.tensordot(moving @ change, follow[:-1], 1)
        return _Step((change, moved), products[:, :-1], scores, follow[:-1], negligible)

    def step(self, step_size: Array, state: _Step) -> tuple[Any, Any]:
        return jax.tree.map(lambda part: step_size * part, state.change), optx.RESULTS.successful


class _Halving(optx.AbstractSearch):
    """Accepts any step that lowers the error. Armijo's test would take one more pass through the dynamics."""

    def init(self, y: tuple, f_info_struct: Any) -> Array:
        return jnp.ones((), y[0].dtype)

    def step(
        self, first_step: Array, y: Any, y_eval: Any, f_info: Any, f_eval_info: Any, state: Array
    ) -> tuple:
        accept = first_step | (f_eval_info.as_min() < f_info.as_min())
        size = jnp.where(accept, 1, state / 2)
        return size, accept, optx.RESULTS.successful, size


class _GaussNewton(optx.AbstractGaussNewton):
    """It ends when its descent has nothing left to gain, so the tolerances are not used."""

    rtol: float
    atol: float
    norm: Callable
    descent: _ReducedDescent
    search: _Halving
    verbose: Callable

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> tuple:
        return state.descent_state.negligible, state.result


@compiled
def least_squares(
    predictor: Predictor,
    moving: Float[Array, "fitted p"],
    start: Parameters,
    starts: Array | None,
    low: Parameters,
    high: Parameters,
    tolerance: Array,
) -> Solution:
    """`moving` has a unit vector for each parameter to fit. One whose bounds are equal also stays."""
    flat, unravel = ravel_pytree(start)
    descent = _ReducedDescent(predictor, moving, low, high, tolerance)
    solver = _GaussNewton(0.0, 0.0, optx.max_norm, descent, _Halving(), lambda **figures: None)

    def residuals(y: tuple, _: None) -> Any:
        return predictor.residuals(unravel(y[0]), y[1])

    first = flat, starts
    found: Any = optx.least_squares(
        residuals, solver, first, has_aux=True, max_steps=_MOST_STEPS, throw=False
    )
    last = found.state.descent_state
    spread = last.information, last.scores, last.starts_follow
    return Solution(unravel(found.value[0]), found.value[1], found.state.aux, *spread, last.negligible)


def _explained(forward: Callable, curvature: Array, column: Array, guess: Array) -> tuple[Array, Array]:
    """The change of the starts that cancels most of a column, and what is left of it."""
    (a, b), (_, d) = curvature

    def backward(values: Array) -> Array:
        return jax.linear_transpose(forward, guess)(values)[0]

    def smoothed(r: Array) -> Array:
        return jnp.stack([d * r[0] - b * r[1], a * r[1] - b * r[0]]) / (a * d - b**2)

    left = column + forward(guess)
    found = conjugate_gradients(
        lambda change: backward(forward(change)),
        -backward(left),
        _INNER_ACCURACY**2 * jnp.sum(left**2),
        _INNER_STEPS,
        preconditioner=smoothed,
        error=lambda _, r: jnp.vdot(r, smoothed(r)),
    ).solution
    return guess + found, left + forward(found)


def _bounded_step(H: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Newton's step, which fixes each parameter that meets a bound and goes on with the others."""
    sizes = jnp.diagonal(H)
    scale = jnp.where(sizes > 0, sizes, 1) ** -0.5

    def walk(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, free = state
        weights = jnp.where(free, scale, 0)
        scaled = weights[:, None] * H * weights + jnp.diag(jnp.where(free, _DAMPING, 1))
        move = -weights * solve(scaled, weights * (gradient + H @ step))
        room = jnp.where(move == 0, jnp.inf, (jnp.where(move > 0, high, low) - step) / move)
        share = jnp.clip(room.min(), 0, 1)
        return jnp.clip(step + share * move, low, high), free & (room > share)

    near = jnp.finfo(H.dtype).eps ** 0.75
    pressed = ((low >= -near) & (gradient >= 0)) | ((high <= near) & (gradient <= 0))
    return jax.lax.fori_loop(0, len(H), walk, (jnp.zeros_like(gradient), ~pressed & (sizes > 0)))[0]

"""Descent on the LQ cost of a gain that is zero outside a mask.

The method is L-BFGS. Its first guess at the Hessian is D ↦ 2 R D L on the mask, with L the closed loop's
Gramian: that needs no Lyapunov solve, and becomes exact as the gain nears the unstructured optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg._doubling import Scalar, Square, epsilon, symmetric_part
from jaxrec.linalg.krylov import scaled_gradients
from jaxrec.linalg.lyapunov import lyapunov

Gain = Float[Array, "m n"]
Mask = Bool[Array, "m n"]

_MEMORY = 8
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 2.0**-40
_PRECONDITIONER_STEPS = 50


class DensePlant(NamedTuple):
    """ẋ = A x + B u, with the cost tr(S W). Q, R and W are symmetric."""

    A: Square
    B: Float[Array, "n m"]
    Q: Square
    R: Float[Array, "m m"]
    W: Square

    def cost(self, K: Gain) -> Scalar:
        """NaN unless the loop is stable."""
        return jnp.vdot(lyapunov(self.A - self.B @ K, self._stage_cost(K)), self.W)

    def expand(self, K: Gain, mask: Mask) -> tuple[Scalar, Gain, Square]:
        """The cost, its gradient on the mask, and the Gramian."""
        closed = self.A - self.B @ K
        # The Gramian solves the adjoint equation, which can reuse the factorization.
        S, adjoint = jax.vjp(lambda M: lyapunov(closed, M), self._stage_cost(K))
        (L,) = adjoint(self.W)
        return jnp.vdot(S, self.W), mask * (2 * (self.R @ K - self.B.T @ S) @ L), L

    def _stage_cost(self, K: Gain) -> Square:
        return symmetric_part(self.Q + K.T @ self.R @ K)


class Descent(NamedTuple):
    gain: Gain
    cost: Scalar
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Search(NamedTuple):
    best: Descent
    gradient: Gain
    direction: Gain
    length: Scalar
    moves: Float[Array, "memory m n"]
    turns: Float[Array, "memory m n"]


def descend(plant: DensePlant, mask: Mask, start: Gain, tolerance: Scalar, max_steps: Array) -> Descent:
    """Steps until the decrease still expected is below `tolerance` times the cost.

    A trial is accepted only if it is stable and cheaper. An unstable start ends with an infinite cost.
    """

    def unfinished(search: _Search) -> Array:
        best = search.best
        return ~best.converged & (best.steps < max_steps) & (search.length >= _SHORTEST_STEP)

    def attempt(search: _Search) -> _Search:
        best, move = search.best, search.length * search.direction
        cost, gradient, L = plant.expand(best.gain + move, mask)
        required = best.cost + _SUFFICIENT_DECREASE * jnp.vdot(search.gradient, move)

        def accept() -> _Search:
            moves, turns = _remember(search.moves, move), _remember(search.turns, gradient - search.gradient)
            direction = -_inverse_hessian(plant.R, L, mask, moves, turns, gradient)
            converged = jnp.abs(jnp.vdot(gradient, direction)) / 2 <= tolerance * jnp.abs(cost)
            reached = Descent(best.gain + move, cost, converged, best.steps + 1)
            return _Search(reached, gradient, direction, jnp.ones_like(cost), moves, turns)

        def shorten() -> _Search:
            return search._replace(length=jnp.where(best.steps < 0, 0, search.length / 2))

        return jax.lax.cond((cost < required) & jnp.isfinite(gradient).all(), accept, shorten)

    # The first trial is the start itself, so that the Lyapunov solver is compiled once.
    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    empty = jnp.zeros((_MEMORY, *start.shape), start.dtype)
    unseen = Descent(start, jnp.inf * one, jnp.array(False), jnp.array(-1))
    best = jax.lax.while_loop(unfinished, attempt, _Search(unseen, zero, zero, one, empty, empty)).best
    return best._replace(steps=jnp.maximum(best.steps, 0))


def hessian_diagonal(R: Array, L: Square) -> Gain:
    """The diagonal of D ↦ 2 R D L, kept positive where the disturbance does not reach."""
    return 2 * jnp.outer(jnp.diag(R), jnp.diag(L) + _ridge(L))


def _ridge(L: Square) -> Float[Array, " n"]:
    variances, eps = jnp.abs(jnp.diag(L)), epsilon(L)
    return eps**0.5 * variances + jnp.where(variances.max() > 0, eps * variances.max(), 1)


def _remember(history: Array, newest: Gain) -> Array:
    return jnp.concatenate([newest[None], history[:-1]])


def _inverse_hessian(R: Array, L: Square, mask: Mask, moves: Array, turns: Array, gradient: Gain) -> Gain:
    """The two-loop recursion. Pairs that show no positive curvature are passed over."""
    curvatures = jnp.sum(moves * turns, axis=(1, 2))
    weights = jnp.where(curvatures > 0, 1 / curvatures, 0)

    def remove(vector: Gain, pair: tuple) -> tuple[Gain, Scalar]:
        move, turn, weight = pair
        share = weight * jnp.vdot(move, vector)
        return vector - share * turn, share

    def restore(vector: Gain, pair: tuple) -> tuple[Gain, None]:
        move, turn, weight, share = pair
        return vector + (share - weight * jnp.vdot(turn, vector)) * move, None

    rest, shares = jax.lax.scan(remove, gradient, (moves, turns, weights))
    scale, regular = 1 / hessian_diagonal(R, L), L + jnp.diag(_ridge(L))
    guess = scaled_gradients(lambda D: mask * (2 * R @ D @ regular), rest, scale, 1e-4, _PRECONDITIONER_STEPS)
    return jax.lax.scan(restore, guess.solution, (moves, turns, weights, shares), reverse=True)[0]

"""The Riccati equation on a mask: P is symmetric and zero off it, and Aᵀ P + P A − P G P + Q is zero on it.

Jacobi's sweeps, P_ab += residual_ab / (rate_a + rate_b), go on while they contract well. Newton's method
takes over where they do not, as with large weights. Nothing guarantees a solution, or that it stabilizes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree import map as each
from jaxtyping import Array, Float, Int

from jaxrec._tracing import is_concrete
from jaxrec.linalg.batched import diagonal, diagonal_matrix, sym
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.masked import CellGraph, Tiles
from jaxrec.programs.compiled import compiled

Part = Float[Array, "tiles batch d d"]


class Symmetric(NamedTuple):
    """A symmetric matrix, as its own tiles and its upper ones."""

    own: Part
    upper: Part


# After the first few, which may let a hub's residual grow, each sweep must shrink the residual by this much.
_FIRST_SWEEPS, _CONTRACTION = 8, 0.8
_NEWTON_STEPS = 60
# A hub and its followers overshoot in turn, unless sweeps stop a little short.
_RELAXATION = 0.85


class Iterate(NamedTuple):
    P: Symmetric
    error: Float[Array, ""]
    steps: Int[Array, ""]


class ProjectedRiccati(eqx.Module):
    """A batch of equations on one mask. G and Q are positive definite, and G P keeps the mask.

    Attributes:
        free: true where the mask has entries, for the whole batch.
    """

    graph: CellGraph
    A: Tiles
    G: Tiles
    Q: Tiles
    free: Symmetric

    def feedback(self, P: Symmetric) -> Tiles:
        """G P."""
        return self.graph.product(self.G, self._tiles(P))

    def closed(self, P: Symmetric, share: float = 1.0) -> Tiles:
        """A − share · G P."""
        return each(lambda a, k: a - share * k, self.A, self.feedback(P))

    def residual(self, P: Symmetric) -> Symmetric:
        own, upper = self.lyapunov(self.closed(P, 0.5), P)
        return Symmetric(own + self.Q.own, upper if self.Q.upper is None else upper + self.Q.upper)

    def lyapunov(self, F: Tiles, P: Symmetric) -> Symmetric:
        """P F + Fᵀ P on the mask. What P may not hold is damped, which makes the map regular."""
        tiles = self._tiles(P)
        own, upper, _ = self.graph.symmetrized_product(tiles, F)
        return Symmetric(
            self.free.own * own - (P.own - tiles.own), jnp.where(self.free.upper, upper, -P.upper)
        )

    def _tiles(self, P: Symmetric) -> Tiles:
        upper = jnp.where(self.free.upper, P.upper, 0)
        return Tiles(self.free.own * sym(P.own) / 2, upper, upper)

    def rates(self, P: Symmetric) -> Symmetric:
        """Roughly the diagonal of −lyapunov."""
        g, q = diagonal(self.G.own), diagonal(self.Q.own)
        own = jnp.sum(self.G.own * P.own.mT, -1) - diagonal(self.A.own)
        rates = jax.lax.optimization_barrier(jnp.maximum(own, jnp.sqrt(q * g) / 4))
        sums = Symmetric(
            *(a[..., None] + b[..., None, :] for a, b in ((rates, rates), self.graph.ends(rates)))
        )
        return each(lambda free, rate: jnp.where(free, rate, 1), self.free, sums)

    def error(self, residual: Symmetric, rounding: Symmetric | None = None) -> Array:
        """The largest residual, relative to Q and to any allowance for rounding."""
        vacant = jnp.repeat(self.graph.vacant, self.Q.own.shape[-1] // self.graph.vacant.shape[1], 1)[:, None]
        least = jnp.where(vacant, jnp.inf, diagonal(self.Q.own)).min()
        if rounding is not None:
            residual = each(lambda part, more: part / (1 + more / least), residual, rounding)
        # The sum shows a NaN, which a maximum may skip.
        largest = jnp.maximum(*(jnp.abs(part).max() for part in residual))
        return largest / least + 0 * residual.own.sum()

    def own_solutions(self) -> Symmetric:
        """Each state's P, were it alone."""
        a, g, q = (diagonal(tiles.own) for tiles in (self.A, self.G, self.Q))
        root = jnp.sqrt(a**2 + q * g)
        return self.symmetric(Tiles(diagonal_matrix(jnp.where(a < 0, q / (root - a), (root + a) / g))))

    def symmetric(self, tiles: Tiles) -> Symmetric:
        assert self.A.upper is not None
        return Symmetric(tiles.own, jnp.zeros_like(self.A.upper) if tiles.upper is None else tiles.upper)


def solve_projected(equation: ProjectedRiccati, tolerance: float, stabilizing: Symmetric | None) -> Iterate:
    """The solution, with implicit derivatives, and an error that is above `tolerance` if this failed.

    Args:
        stabilizing: None or zero if A is stable. Otherwise a P under which it is: Newton's method then starts
            there, since sweeps may lead it to a solution that does not stabilize.
    """
    fixed, goal = equation, np.asarray(tolerance, equation.A.own.dtype)
    if not is_concrete(equation, stabilizing):
        fixed, stabilizing = jax.lax.stop_gradient((equation, stabilizing))
    found = _sweep(fixed, goal, stabilizing)
    if not is_concrete(found) or not float(found.error) <= tolerance:
        found = _newton(fixed, goal, found)
    return found if is_concrete(equation, found) else found._replace(P=_with_derivatives(equation, found.P))


@compiled
def _sweep(equation: ProjectedRiccati, tolerance: Any, stabilizing: Symmetric | None) -> Iterate:
    def unfinished(state: tuple[Iterate, Array, Array]) -> Array:
        (_, error, steps), _, allowed = state
        return (steps == 0) | ((error > tolerance) & (error <= allowed) & jnp.isfinite(error))

    def sweep(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        (P, _, steps), first, allowed = state
        residual = equation.residual(P)
        error = equation.error(residual)
        allowed = jnp.where(steps < _FIRST_SWEEPS, jnp.maximum(allowed, error), _CONTRACTION * allowed)
        P = each(lambda part, left, rate: part + _RELAXATION * left / rate, P, residual, equation.rates(P))
        return Iterate(P, error, steps + 1), jnp.where(steps == 0, error, first), allowed

    start, zero = equation.own_solutions(), jnp.zeros((), equation.A.own.dtype)
    state = Iterate(start, zero, jnp.array(0)), zero, zero
    (P, error, steps), first, _ = jax.lax.while_loop(unfinished, sweep, state)
    if stabilizing is not None:
        unstable = stabilizing.own.any()
        start, error = _either(unstable, stabilizing, start), jnp.where(unstable, jnp.inf, error)
    helped = error <= first
    return Iterate(_either(helped, P, start), jnp.where(helped, error, jnp.inf), steps)


@compiled
def _newton(equation: ProjectedRiccati, tolerance: Any, start: Iterate) -> Iterate:
    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        (P, _, steps), _ = state
        residual, rates = equation.residual(P), equation.rates(P)
        digits = 1000 * jnp.finfo(P.own.dtype).eps / tolerance
        error = equation.error(residual, each(lambda rate, part: digits * rate * jnp.abs(part), rates, P))
        wanted = (error > tolerance) & (steps < start.steps + _NEWTON_STEPS)
        change = _solve(
            partial(equation.lyapunov, equation.closed(P)),
            each(lambda part: jnp.where(wanted, -part, 0), residual),
            rates,
            jnp.clip(tolerance / error / 10, 1e-4, 0.1),
        )
        moves = wanted & jnp.isfinite(change.own).all()
        return Iterate(_either(moves, each(jnp.add, P, change), P), error, steps + moves), moves

    return jax.lax.while_loop(lambda state: state[1], step, (start, ~(start.error <= tolerance)))[0]


def _with_derivatives(equation: ProjectedRiccati, P: Symmetric) -> Symmetric:
    rates = jax.lax.stop_gradient(equation).rates(P)
    return jax.lax.custom_root(
        partial(ProjectedRiccati.residual, equation), P, lambda _, root: root, partial(_solve, rates=rates)
    )


def _solve(linear: Callable, rhs: Symmetric, rates: Symmetric, tolerance: Array | None = None) -> Symmetric:
    def parted(stacked: Array) -> Symmetric:
        return Symmetric(*jnp.split(stacked, [len(rhs.own)]))

    def apply(stacked: Array) -> Array:
        return jnp.concatenate(linear(parted(stacked)))

    return parted(solve_sparse(apply, jnp.concatenate(rhs), jnp.concatenate(rates), tolerance=tolerance))


def _either(condition: Array, first: Symmetric, second: Symmetric) -> Symmetric:
    return each(partial(jnp.where, condition), first, second)

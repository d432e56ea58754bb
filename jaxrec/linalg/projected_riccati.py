"""The Riccati equation on a mask: P is symmetric and zero off it, and Aᵀ P + P A − P G P + Q is zero on it.

Jacobi's sweeps, P_ab += residual_ab / (rate_a + rate_b), go on while they contract well. Newton's method
takes over where they do not, as with large weights. Nothing guarantees a solution, or that it stabilizes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec._tracing import is_concrete
from jaxrec.linalg.batched import diagonal, diagonal_matrix, sym
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.masked import CellGraph, Tiles

# A symmetric matrix, as its own tiles and then its upper ones.
Stacked = Float[Array, "tiles batch d d"]

# After the first few, which may let a hub's residual grow, each sweep must shrink the residual by this much.
_FIRST_SWEEPS, _CONTRACTION = 8, 0.8
_NEWTON_STEPS = 60


class Iterate(NamedTuple):
    P: Stacked
    error: Float[Array, ""]
    steps: Int[Array, ""]


class ProjectedRiccati(eqx.Module):
    """A batch of equations on one mask. G and Q are positive definite, and G P keeps the mask.

    Attributes:
        free: where the mask has entries, stacked as P is.
    """

    graph: CellGraph
    A: Tiles
    G: Tiles
    Q: Tiles
    free: Bool[Array, "tiles 1 d d"]

    def feedback(self, P: Stacked) -> Tiles:
        """G P."""
        return self.graph.product(self.G, self._tiles(P))

    def residual(self, P: Stacked) -> Stacked:
        return self._lyapunov(P, self.closed(P, 0.5)) + stacked(self.Q, len(P))

    def derivative(self, F: Tiles, change: Stacked) -> Stacked:
        """That of `residual`, where A − G P = F."""
        return self._lyapunov(change, F)

    def _lyapunov(self, P: Stacked, F: Tiles) -> Stacked:
        """P F + Fᵀ P on the mask. What P may not hold is damped, which makes the map regular."""
        tiles = self._tiles(P)
        return self.free * stacked(self.graph.symmetrized_product(tiles, F)) - (P - stacked(tiles))

    def closed(self, P: Stacked, share: float = 1.0) -> Tiles:
        return jax.tree.map(lambda a, k: a - share * k, self.A, self.feedback(P))

    def _tiles(self, P: Stacked) -> Tiles:
        own, upper = jnp.split(self.free * P, [len(self.A.own)])
        return Tiles(sym(own) / 2, upper, upper)

    def rates(self, P: Stacked) -> Stacked:
        """Roughly the diagonal of −derivative."""
        g, q = diagonal(self.G.own), diagonal(self.Q.own)
        own = jnp.sum(self.G.own * P[: len(g)].mT, -1) - diagonal(self.A.own)
        rates = jnp.maximum(own, jnp.sqrt(q * g) / 4)
        ends = (rates, rates), (rates[self.graph.first], rates[self.graph.second])
        return jnp.where(self.free, jnp.concatenate([a[..., None] + b[..., None, :] for a, b in ends]), 1)

    def error(self, P: Stacked, residual: Stacked, tolerance: Array) -> Array:
        """The largest residual, relative to Q and to what rounding leaves of its terms."""
        rounding = 1000 * jnp.finfo(P.dtype).eps / tolerance * self.rates(P) * jnp.abs(P)
        vacant = jnp.repeat(self.graph.vacant, P.shape[-1] // self.graph.vacant.shape[1], 1)[:, None]
        least = jnp.where(vacant, jnp.inf, diagonal(self.Q.own)).min()
        return jnp.max(jnp.abs(residual) / (least + rounding))

    def own_solutions(self) -> Stacked:
        """Each state's P, were it alone."""
        a, g, q = (diagonal(tiles.own) for tiles in (self.A, self.G, self.Q))
        root = jnp.sqrt(a**2 + q * g)
        return stacked(
            Tiles(diagonal_matrix(jnp.where(a < 0, q / (root - a), (root + a) / g))), len(self.free)
        )


def stacked(symmetric: Tiles, count: int = 0) -> Stacked:
    """`count` is the number of tiles in all, for a matrix that is block diagonal."""
    if symmetric.upper is None:
        return jnp.pad(symmetric.own, [(0, count - len(symmetric.own))] + [(0, 0)] * 3)
    return jnp.concatenate([symmetric.own, symmetric.upper])


def solve_projected(equation: ProjectedRiccati, tolerance: float, stabilizing: Stacked | None) -> Iterate:
    """The solution, with implicit derivatives, and an error that is above `tolerance` if this failed.

    Args:
        stabilizing: None or zero if A is stable. Otherwise a P under which it is: Newton's method then starts
            there, since sweeps may lead it to a solution that does not stabilize.
    """
    fixed, stabilizing = jax.lax.stop_gradient((equation, stabilizing))
    goal = jnp.asarray(tolerance)
    found = _sweep(fixed, goal, stabilizing)
    if not is_concrete(found) or not found.error <= tolerance:
        found = _newton(fixed, goal, found)
    return found if is_concrete(equation) else found._replace(P=_with_derivatives(equation, found.P))


@jax.jit
def _sweep(equation: ProjectedRiccati, tolerance: Array, stabilizing: Stacked | None) -> Iterate:
    def unfinished(state: tuple[Iterate, Array, Array]) -> Array:
        (_, error, steps), _, allowed = state
        return (steps == 0) | ((error > tolerance) & (error <= allowed) & jnp.isfinite(error))

    def sweep(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        (P, _, steps), first, allowed = state
        residual = equation.residual(P)
        error = equation.error(P, residual, tolerance)
        allowed = jnp.where(steps < _FIRST_SWEEPS, jnp.maximum(allowed, error), _CONTRACTION * allowed)
        swept = Iterate(P + residual / equation.rates(P), error, steps + 1)
        return swept, jnp.where(steps == 0, error, first), allowed

    start, zero = equation.own_solutions(), jnp.zeros((), equation.A.own.dtype)
    state = Iterate(start, zero, jnp.array(0)), zero, zero
    (P, error, steps), first, _ = jax.lax.while_loop(unfinished, sweep, state)
    if stabilizing is not None:
        start, error = (
            jnp.where(stabilizing.any(), stabilizing, start),
            jnp.where(stabilizing.any(), jnp.inf, error),
        )
    helped = error <= first
    return Iterate(jnp.where(helped, P, start), jnp.where(helped, error, jnp.inf), steps)


@jax.jit
def _newton(equation: ProjectedRiccati, tolerance: Array, start: Iterate) -> Iterate:
    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        (P, _, steps), _ = state
        residual = equation.residual(P)
        error = equation.error(P, residual, tolerance)
        wanted = (error > tolerance) & (steps < start.steps + _NEWTON_STEPS)
        F, accuracy = equation.closed(P), jnp.clip(tolerance / error / 10, 1e-4, 0.1)
        change = solve_sparse(
            lambda change: equation.derivative(F, change),
            jnp.where(wanted, -residual, 0),
            equation.rates(P),
            tolerance=accuracy,
        )
        moves = wanted & jnp.isfinite(change).all()
        return Iterate(jnp.where(moves, P + change, P), error, steps + moves), moves

    return jax.lax.while_loop(lambda state: state[1], step, (start, ~(start.error <= tolerance)))[0]


def _with_derivatives(equation: ProjectedRiccati, P: Stacked) -> Stacked:
    rates = jax.lax.stop_gradient(equation).rates(P)
    return jax.lax.custom_root(
        equation.residual, P, lambda _, root: root, lambda linear, rhs: solve_sparse(linear, rhs, rates)
    )

"""Closed loops with noise in the opinions: dz = f(z) dt + σ dW.

The drift is taken by the implicit trapezoidal rule, which gives a linear loop its exact stationary
covariance at any step size; implicit Euler would lose that of the fast modes. The rule does not damp
modes far faster than its step, so the first steps grow geometrically and meet each at its own scale.
"""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrec.simulation.integrate import Samples
from jaxrec.simulation.loop import ClosedLoop
from jaxrec.simulation.shifted import shifted_inverse

# The first steps grow by this factor, from about 1e-8 of the even step up to it.
_GROWTH, _GROWING_STEPS = 1.1, 220
# A nonlinear step gets this many Newton iterations, and must be left with this share of its residual.
_NEWTON_STEPS, _NEWTON_RESIDUAL = 3, 1e-2


class NoisyIntegrator(eqx.Module):
    """One sample path, on a fixed grid of at least `steps` even steps.

    Attributes:
        intensity: σ, which broadcasts to agents × topics.
        tolerance: of the linear solves, on large networks.
    """

    intensity: Array
    key: PRNGKeyArray
    steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __call__(self, loop: ClosedLoop, initial: Array, horizon: Array, samples: int) -> Samples:
        grid, slots = _grid(self.steps, samples)
        brownian = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(initial.shape, initial.dtype), self.key)
        # A member of a batch that was given no time is discarded, but must stay finite.
        horizon = jnp.where(horizon > 0, horizon, 1)

        @jax.checkpoint
        def step(opinions: Array, rates: tuple, since: Array, until: Array) -> tuple:
            h = horizon * (until - since)
            kick = self.intensity * jnp.sqrt(horizon) * jnp.asarray(brownian.evaluate(since, until))
            following, solved = self._trapezoid(loop, opinions, rates[0] + kick * 2 / h, 2 / h)
            later = loop.rates(following)
            return following, later, h / 2 * (rates[1] + later[1]), solved

        def advance(carry: tuple, interval: tuple) -> tuple[tuple, None]:
            (opinions, integrals), rates, kept, saturated, finished = carry
            since, until, slot = interval
            opinions, rates, gained, solved = step(opinions, rates, since, until)
            state, finished = (opinions, integrals + gained), finished & solved
            kept = jax.tree.map(lambda xs, x: xs.at[slot].set(jnp.where(finished, x, jnp.nan)), kept, state)
            return (state, rates, kept, saturated | loop.saturates(opinions), finished), None

        start = loop.start(initial)
        kept = jax.tree.map(lambda part: jnp.broadcast_to(part, (samples, *part.shape)), start)
        begun = start, loop.rates(initial), kept, jnp.array(False), jnp.array(True)
        times = jnp.asarray(grid, initial.dtype)
        (*_, kept, saturated, finished), _ = jax.lax.scan(advance, begun, (times[:-1], times[1:], slots))
        finished &= jnp.isfinite(kept[1]).all()
        return Samples(kept[0], kept[1], saturated, finished, jnp.int32(len(slots)))

    def _trapezoid(self, loop: ClosedLoop, start: Array, known: Array, shift: Array) -> tuple[Array, Array]:
        """The z with shift · (z − start) = known + f(z), and whether it was found."""

        def newton(change: Array, _: None) -> tuple[Array, None]:
            drift, jacobian = jax.linearize(loop.drift, start + change)
            solve = shifted_inverse(jacobian, shift, loop.diagonal(start + change), self.tolerance)
            return change + solve(known + drift - shift * change), None

        if loop.is_affine:
            return start + newton(jnp.zeros_like(start), None)[0], jnp.array(True)
        change, _ = jax.lax.scan(newton, jnp.zeros_like(start), length=_NEWTON_STEPS)
        residual = known + loop.drift(start + change) - shift * change
        rounding = self.tolerance * (shift + loop.fastest_rate) * jnp.abs(start).max()
        return start + change, jnp.all(
            jnp.abs(residual) <= _NEWTON_RESIDUAL * jnp.abs(known).max() + rounding
        )


def _grid(steps: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Times as shares of the horizon, and for each step the sample that it leads up to."""
    each = math.ceil(steps / (samples - 1))
    even = np.arange(each * (samples - 1) + 1)
    growing = _GROWTH ** -np.arange(1.0, _GROWING_STEPS) / (_GROWTH - 1)
    grid = np.union1d(even, growing[growing < even[-1]])
    return grid / even[-1], np.ceil(grid[1:] / each).astype(np.int32)

"""When a long simulation has settled: its mean cost agrees over two windows in a row, and opinions rest.

The first window starts after ten time constants of the slowest agent left to itself, or sooner if
recommendations pull much faster than that. Each later one is about half as long again.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec._tracing import untraced_arrays, with_namespace
from jaxrec.model.cost import TERMS, total_of
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.driver import Stops
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.trajectory import Path, Samples

# The first window starts after so many time constants of the anchoring, or of the recommendations' pull; and
# not before so many decisions.
_ANCHORING_TIMES, _PULL_TIMES, _DECISIONS = 10.0, 300.0, 20
# The ends of the windows, as multiples of that start: 1, 1.5, 2, 3, 4, 6 and so on.
_ENDS = np.ravel(2.0 ** np.arange(24)[:, None] * [1, 1.5])
# Two windows agree this well once the loop has settled, and the run ends early if they agree far better.
_AGREEMENT, _CLOSE_AGREEMENT = 1e-3, 1e-6
# Under disturbances they differ by at most this share of the smaller; and those of a cycle by this much.
_FLUCTUATION, _CYCLE_AGREEMENT = 1.0, 1e-2
_NO_COST = 1e-9


class Windows(eqx.Module):
    """The last three samples of a run are the ends of its last two windows.

    Attributes:
        before: how many samples are taken before the first window.
        relaxed: the time by which the slowest agent would have settled by itself.
        latest: the time at which the run ends in any case.
    """

    before: int = eqx.field(static=True)
    disturbed: bool = eqx.field(static=True)
    close: float = eqx.field(static=True)
    relaxed: Float[Array, ""]
    latest: Float[Array, ""]

    def __call__(self, reached: Array, samples: Samples) -> Bool[Array, ""]:
        """Whether the run has seen enough."""
        times, early, late, moved, _ = self._last(samples)
        if self.disturbed:
            settled = (times[0] >= 0.999 * self.relaxed) | _agree(early, late, _AGREEMENT)
        else:
            settled = _agree(early, late, self.close) & (moved <= 10 * self.close)
        return (reached >= self.before + 3) & (settled | (times[2] >= 0.999 * self.latest))

    @compiled
    def verdict(self, path: Path) -> tuple[Array, ...]:
        """The first five attributes of a `LongRun`."""
        times, early, late, moved, last = self._last(path.samples)
        ended = self(path.reached, path.samples)
        if self.disturbed:
            cost = jnp.diff(times) @ jnp.stack([early, late]) / (times[2] - times[0])
            allowed = _FLUCTUATION * jnp.minimum(jnp.abs(early), jnp.abs(late)) + _NO_COST
            settled = steady = jnp.abs(late - early) <= allowed
        else:
            # A cycle may keep its mean cost.
            cost, settled = late, _agree(early, late, _AGREEMENT) & (moved <= _AGREEMENT)
            steady = _agree(early, late, _CYCLE_AGREEMENT)
        opinions, shown = path.samples.opinions[last], path.samples.recommendations[last]
        return jnp.where(ended, cost, jnp.nan), opinions, shown, ended & settled, ended & steady

    def _last(self, samples: Samples) -> tuple[Array, ...]:
        """Three times, two mean costs, how far opinions moved in the later window, and the last sample."""
        order = self.before + jnp.argsort(samples.times[self.before :])
        times, terms = samples.times[order], samples.integrals[order, 1:]
        early, late = jnp.diff(total_of(dict(zip(TERMS, terms.T, strict=True)))) / jnp.diff(times)
        middle, end = jax.lax.stop_gradient(samples.opinions[order[1:]])
        # Opinions that fade to zero are at rest too.
        size = jnp.maximum(jnp.abs(end).max(), _NO_COST**0.5)
        return times, early, late, jnp.abs(end - middle).max() / size, order[2]


def stops_for(loop: Loop, times: Array | None, tolerance: float, patience: float) -> Stops:
    """These times, if any, and then the ends of the windows."""
    dynamics, interval = loop.problem.dynamics, loop.platform.interval
    times = np.zeros(0, loop.problem.initial.dtype) if times is None else times  # type: ignore[assignment]
    scales = dynamics.anchoring, dynamics.responsiveness, 0.0 if interval is None else interval, times
    xp, (anchoring, pull, interval, times) = with_namespace(jax.tree.map(_constant, scales))
    relaxed = _ANCHORING_TIMES / anchoring.min()
    start = xp.minimum(relaxed, _PULL_TIMES / xp.mean(pull))
    start = xp.maximum(xp.maximum(start, _DECISIONS * interval), 1.01 * times.max(initial=0))
    expected, before = 2 * xp.maximum(start, relaxed), len(times)
    stops = xp.concatenate([times, start * _ENDS]).astype(times.dtype)
    slots = np.concatenate([np.arange(before), before + np.arange(len(_ENDS)) % 3])
    stops, slots, relaxed, expected, latest = untraced_arrays(
        (stops, slots, relaxed, expected, patience * expected)
    )
    windows = Windows(before, loop.is_disturbed, max(_CLOSE_AGREEMENT, 10 * tolerance), relaxed, latest)
    return Stops(stops, slots, before + 3, expected, windows.latest, windows)


def _constant(value: Array) -> Array:
    """The windows only choose where to look, so no derivative passes through them."""
    return jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value


def _agree(early: Array, late: Array, share: float) -> Bool[Array, ""]:
    return jnp.abs(late - early) <= share * jnp.abs(late) + _NO_COST

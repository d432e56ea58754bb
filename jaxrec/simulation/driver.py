"""The one driver of simulations by steps. Diffrax integrates, and the driver acts at the instants between.

An instant is a sample, a decision of a platform that holds recommendations, a new reading of noisy opinions,
a policy's review of its plan, or a change of the network. A loop with only samples is one call of Diffrax.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrec._tracing import is_concrete, is_plain, with_fields, with_namespace
from jaxrec.errors import TooLargeError
from jaxrec.linalg.loops import bounded_while
from jaxrec.model.platform import decided
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.course import Course
from jaxrec.simulation.field import Field, Opinions
from jaxrec.simulation.integrate import Integrator, is_stiff
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.noise import ProcessNoise
from jaxrec.simulation.trajectory import Path, Samples, sampled

# White noise on the readings is drawn afresh this often.
NOISE_STEP = 0.05
MOST_INSTANTS = 2_000_000
# Instants that are closer than this share of their time are one.
_SAME = 1e-10
# A gradient stores this many states for each level of the loop over the instants.
_INSTANTS_IN_A_LEVEL = 40
# An implicit step costs as much as this many explicit ones, times the fastest rate.
_IMPLICIT_STRETCH = 100


class Stops(eqx.Module):
    """The times at which samples are taken.

    Attributes:
        slots: where each is kept, among `kept` samples. A later one may take an earlier one's place.
        enough: from the number taken and those kept, whether to end early.
        expected_end, latest_end: the times up to which the run will probably go, and at most.
    """

    times: Float[Array, " stops"]
    slots: Int[Array, " stops"]
    kept: int = eqx.field(static=True)
    expected_end: Float[Array, ""]
    latest_end: Float[Array, ""]
    enough: Callable[[Array, Samples], Array] | None = None

    @classmethod
    def at(cls, times: Array) -> "Stops":
        end = with_namespace(times)[1][-1]
        return cls(times, np.arange(len(times)), len(times), end, end)  # type: ignore[arg-type]


class _Progress(NamedTuple):
    """`shortfall` is by how much the items so far miss what was wanted, and `step` the solver's next."""

    time: Float[Array, ""]
    vector: Array
    integrals: Float[Array, " 7"]
    plan: Any
    review: Float[Array, ""]
    held: Opinions | None
    shortfall: Opinions | None
    decisions: Array
    step: Float[Array, ""]
    instants: Int[Array, ""]
    done: Bool[Array, ""]
    path: Path


def drive(integrator: Integrator, course: Course, stops: Stops, noise: ProcessNoise | None = None) -> Path:
    """Follows the loop until it has passed all the stops, has seen enough, or fails."""
    loop, rate = course.loop, course.first.fastest_rate
    expected, most = (_instants(loop, stops, end, noise) for end in (stops.expected_end, stops.latest_end))
    earliest_end = with_namespace(stops.times)[1][stops.kept - 1]
    if (_instants(loop, stops, earliest_end, noise) or 0) > MOST_INSTANTS:
        raise TooLargeError(
            f"Up to time {earliest_end:g}, this run would stop more than {MOST_INSTANTS:,} times. Use a "
            "longer interval, or 0 for continuous recommendations, or a shorter horizon."
        )
    at_once = not loop.has_events and stops.enough is None
    if integrator.solver == "auto" and noise is None and is_concrete(rate) and expected is not None:
        # No step is longer than its stretch, and an implicit one does not pay for a few explicit ones.
        long = at_once or float(rate) * float(stops.expected_end) > _IMPLICIT_STRETCH * expected
        stiff = long and is_stiff(float(rate), float(stops.expected_end))
        integrator = dataclasses.replace(integrator, solver="implicit" if stiff else "explicit")
    if at_once:
        return _at_once(integrator, course.first, stops.times, noise)
    levels = math.ceil(math.log(min(most or math.inf, MOST_INSTANTS) + 1, _INSTANTS_IN_A_LEVEL))
    return _by_instants(integrator, course, stops, noise, None if is_plain(course, stops, noise) else levels)


def _instants(loop: Loop, stops: Stops, end: Any, noise: ProcessNoise | None) -> float | None:
    """At most so many lie before this time; None if traced values decide that."""
    readings = None if loop.platform.noise is None else NOISE_STEP
    gaps = [gap for gap in (loop.platform.interval, readings, loop.policy.review_gap) if gap is not None]
    if not is_concrete(gaps, end):
        return None
    others = len(stops.times) + len(loop.later_networks) + (0 if noise is None else len(noise.grid))
    return others + 1 + sum(float(end) / float(gap) + 1 for gap in gaps)


@compiled
def _at_once(integrator: Integrator, field: Field, times: Array, noise: ProcessNoise | None) -> Path:
    # A member of a batch that cannot start gets no time, or it would hold the others for `max_steps`.
    valid = jnp.all(jnp.diff(times, prepend=0) >= 0) & jnp.isfinite(times[-1]) & (times[-1] > 0)
    valid &= jnp.isfinite(field.rates(field.initial)[1]).all() & jnp.isfinite(field.fastest_rate)
    if (limits := field.loop.platform.limits) is not None:
        valid &= jnp.all(limits[0] <= limits[1])
    integrate = integrator if noise is None else eqx.Partial(noise, integrator)
    found = integrate(field, field.initial, jnp.where(valid, times, 0))
    vectors, integrals = (jnp.where(valid, part, jnp.nan) for part in found[:2])
    samples, clipped = sampled(field, times, vectors, integrals)
    reached = jnp.where(valid & found.finished, len(times), 0)
    return Path(samples, reached, found.steps, found.saturated | clipped)


@compiled
def _by_instants(
    integrator: Integrator, course: Course, stops: Stops, noise: ProcessNoise | None, levels: int | None
) -> Path:
    """`levels` bounds the loop, so that it can be differentiated."""

    def advance(now: _Progress) -> _Progress:
        now, field, next_event = _acted(course, now, _slack(stops, now.path.reached))
        now = _with_sample(now, field, stops)
        slack, stop = _slack(stops, now.path.reached), stops.times.at[now.path.reached].get(mode="clip")
        if noise is not None and integrator.stepsize_controller is None:
            next_event = jnp.minimum(next_event, _first_after(noise.grid * stops.times[-1], now.time + slack))
        end = jnp.where(next_event < stop - slack, next_event, stop)
        return _integrated(integrator, field, now, jnp.where(now.done, now.time, end), noise)

    def unfinished(now: _Progress) -> Bool[Array, ""]:
        return ~now.done & (now.instants < MOST_INSTANTS)

    first = _beginning(course, stops)
    if levels is None:
        return jax.lax.while_loop(unfinished, advance, first).path
    return bounded_while(unfinished, advance, first, levels, _INSTANTS_IN_A_LEVEL).path


def _beginning(course: Course, stops: Stops) -> _Progress:
    field, platform, policy = course.first, course.loop.platform, course.loop.policy
    (vector, integrals), (opinions, state, _) = field.start(field.initial), field.layout
    time, count, no = jnp.zeros((), vector.dtype), jnp.zeros((), int), jnp.array(False)
    sample = Samples(time, opinions, opinions, state, integrals)
    blank = jax.tree.map(lambda part: jnp.full((stops.kept, *part.shape), jnp.nan, part.dtype), sample)
    held = None if platform.interval is None else jnp.zeros_like(opinions)
    shortfall = None if platform.catalogue is None else jnp.zeros_like(opinions)
    plan, review, step = policy.first_plan(), policy.next_review(time), 0.1 / field.fastest_rate
    path = Path(blank, count, count, no)
    return _Progress(time, vector, integrals, plan, review, held, shortfall, time, step, count, no, path)


def _acted(course: Course, now: _Progress, slack: Array) -> tuple[_Progress, Field, Array]:
    """After all that is due now: the progress, the field in force, and the time of the next event."""
    loop, just_after = course.loop, jax.lax.stop_gradient(now.time + slack)

    def reviewed() -> tuple[Any, Array]:
        state = course.first.parts(now.vector)[1]
        return loop.policy.next_plan(now.plan, state), loop.policy.next_review(now.review)

    plan, review = jax.lax.cond(now.review <= just_after, reviewed, lambda: (now.plan, now.review))
    reading, phase = jnp.floor(just_after / NOISE_STEP) + 1, jnp.sum(loop.change_times <= just_after)
    field = course.field(phase, plan, now.held, course.error(reading.astype(int), NOISE_STEP))
    now = now._replace(plan=plan, review=review)
    events = [review, _first_after(loop.change_times, just_after)]
    if loop.platform.noise is not None:
        events.append(reading * NOISE_STEP)
    if (interval := loop.platform.interval) is not None:
        decisions = jnp.floor(just_after / interval) + 1
        held, shortfall = jax.lax.cond(
            decisions > now.decisions,
            lambda: decided(loop.platform, field.allowed(now.vector), now.shortfall),
            lambda: (now.held, now.shortfall),
        )
        now = now._replace(held=held, shortfall=shortfall, decisions=decisions)
        field = with_fields(field, held=held)
        events.append(decisions * interval)
    return now, field, jnp.min(jnp.array(events))


def _with_sample(now: _Progress, field: Field, stops: Stops) -> _Progress:
    path, (opinions, state, _), shown = now.path, field.parts(now.vector), field.shown(now.vector)
    due = now.time >= stops.times[path.reached]
    slot = jnp.where(due, stops.slots[path.reached], stops.kept)
    sample = Samples(now.time, opinions, shown, state, now.integrals)
    samples = jax.tree.map(lambda kept, new: kept.at[slot].set(new, mode="drop"), path.samples, sample)
    valid = jnp.isfinite(shown).all() & jnp.isfinite(field.fastest_rate + stops.times[path.reached])
    reached = path.reached + (due & valid)
    done = ~valid | (reached == len(stops.times))
    if stops.enough is not None:
        done |= due & stops.enough(reached, jax.lax.stop_gradient(samples))
    saturated = path.saturated | field.clipped(now.vector).any()
    return now._replace(done=done, path=Path(samples, reached, path.steps, saturated))


def _integrated(
    integrator: Integrator, field: Field, now: _Progress, end: Array, noise: ProcessNoise | None
) -> _Progress:
    length = end - now.time
    if noise is not None:
        found = noise.one_stretch(now.instants)(integrator, field, now.vector, length[None])
        found = found._replace(finished=found.finished | now.done)
    elif integrator.dt0 is None and integrator.stepsize_controller is None:
        found = with_fields(integrator, dt0=now.step)(field, now.vector, length[None])
    else:
        found = integrator(field, now.vector, length[None])
    mean_step = length / jnp.maximum(found.steps, 1)
    step = jnp.where(found.steps > 1, 2.001 * mean_step, jnp.maximum(now.step, 2 * length))
    return now._replace(
        time=end,
        vector=found.vectors[0],
        integrals=now.integrals + found.integrals[0],
        step=jax.lax.stop_gradient(step),
        instants=now.instants + 1,
        done=now.done | ~found.finished,
        path=now.path._replace(steps=now.path.steps + found.steps),
    )


def _slack(stops: Stops, reached: Array) -> Array:
    share = max(_SAME, 4 * float(jnp.finfo(stops.times.dtype).eps))
    return share * jax.lax.stop_gradient(stops.times.at[reached].get(mode="clip"))


def _first_after(times: Array, now: Array) -> Array:
    return jnp.min(jnp.where(times > now, times, jnp.inf), initial=jnp.inf)

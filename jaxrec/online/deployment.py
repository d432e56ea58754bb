"""A policy that is stepped from outside, with its estimator, its reviews and the platform inside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec._tracing import is_concrete
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import InputError
from jaxrec.model.platform import decided, delivered, nearest_allowed, seen_part
from jaxrec.model.problem import Problem, check_problem
from jaxrec.online.readings import readings_of
from jaxrec.policies.estimators import Estimate, as_known
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.course import course_of
from jaxrec.simulation.field import Opinions
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.synthesis.design import Design

# A Runge–Kutta step is at most this share of the loop's fastest time scale.
_STEP_SHARE = 0.5
# Times that differ by this share of an interval are one.
_SAME = 1e-6


class OnlineState(NamedTuple):
    """All that a deployed policy remembers.

    Attributes:
        readings: the last ones, with NaN for a gap; and `filled`, with something in each gap.
        policy: the policy's own state, such as its estimated `opinions` and `beliefs`.
        held: the recommendations in force, for those who are reached.
    """

    time: Float[Array, ""]
    readings: Opinions
    filled: Opinions
    policy: Any
    plan: Any
    review: Float[Array, ""]
    held: Opinions
    shortfall: Opinions | None
    decisions: Float[Array, ""]


class Deployment:
    """What `deploy` returns. `init` and `step` are pure functions, which work under `jit`, `vmap` and `scan`.

    Args:
        problem, loop, fastest_rate: as `deploy` prepares them.

    Example:
        online = jaxrec.deploy(problem, design.controller)
        state, shown = online.step(online.init(problem.initial), problem.initial, 0.0)
    """

    def __init__(self, problem: Problem, loop: Loop, fastest_rate: Array) -> None:
        self._problem, self._loop, self._rate = problem, loop, fastest_rate

    def init(self, opinions: Any) -> OnlineState:
        """The state before the first step.

        Args:
            opinions: the first readings, as for `step`. Here a gap counts as an opinion of zero.
        """
        return _first(self._loop, readings_of(self._problem, opinions))

    def step(self, state: OnlineState, opinions: Any, dt: Any) -> tuple[OnlineState, Array]:
        """The next state, and the recommendations to show until the next call.

        Args:
            state: from `init`, or from the last step.
            opinions: agents × topics, with NaN for a gap. A DataFrame, Series or mapping is joined by id, and
                an agent whom it leaves out is a gap.
            dt: the time since the last call, and 0 at the first.
        """
        if not isinstance(state, OnlineState):
            raise InputError("The first argument must be the state from init, or from the last step.")
        if jnp.ndim(dt) or (is_concrete(dt) and not 0 <= float(dt) < np.inf):
            raise InputError(
                f"must be the time since the last call, a number from 0 on, not {dt!r}.", argument="dt"
            )
        readings = readings_of(self._problem, opinions)
        state, shown = _next(self._loop, self._rate, state, readings, jnp.asarray(dt, readings.dtype))
        return state, shown.ravel() if getattr(opinions, "shape", None) == (readings.size,) else shown

    def export(self, platforms: tuple[str, ...] | None = None) -> tuple[Any, Any]:
        """`init` and `step` as two `jax.export.Exported`, whose state is a list of arrays.

        Args:
            platforms: as for `jax.export.export`; by default this machine's.
        """
        opinions = jax.ShapeDtypeStruct(self._problem.initial.shape, self._problem.initial.dtype)
        leaves, structure = jax.tree.flatten(jax.eval_shape(self.init, opinions))

        def step(leaves: list[Array], opinions: Array, dt: Array) -> tuple[list[Array], Array]:
            state, shown = self.step(jax.tree.unflatten(structure, leaves), opinions, dt)
            return jax.tree.leaves(state), shown

        def exported(function: Any, *arguments: Any) -> Any:
            return jax.export.export(jax.jit(function), platforms=platforms)(*arguments)

        dt = jax.ShapeDtypeStruct((), opinions.dtype)
        return exported(lambda z: jax.tree.leaves(self.init(z)), opinions), exported(
            step, leaves, opinions, dt
        )


def deploy(problem: Problem, policy: Any) -> Deployment:
    """A policy in the form that a running system calls, with readings that may come at uneven times.

    It keeps the platform's limits, reach, interval and catalogue, and never reads hidden beliefs.

    Args:
        problem: the one for which the policy is meant.
        policy: anything that `simulate` takes, or a `Design`.

    Example:
        online = jaxrec.deploy(problem, design.controller)
        state = online.init(problem.initial)
        state, shown = online.step(state, problem.initial, 0.0)
    """
    check_problem(problem, linear=False, ideal=False)
    known = as_known(with_agents_chosen(problem))
    loop = close_loop(known, policy.controller if isinstance(policy, Design) else policy)
    has_state = jax.eval_shape(lambda z: loop.policy.start(z), known.initial) is not None
    rate = course_of(loop, known.initial, None).first.fastest_rate if has_state else jnp.zeros(())
    return Deployment(known, loop, rate)


@compiled
def _first(loop: Loop, readings: Opinions) -> OnlineState:
    policy, filled, zero = loop.policy, jnp.nan_to_num(readings), jnp.zeros((), readings.dtype)
    own = jax.tree.map(
        lambda part: jnp.asarray(part, readings.dtype), policy.start(seen_part(loop.platform, filled))
    )
    shortfall = None if loop.platform.catalogue is None else 0 * filled
    return OnlineState(
        zero, readings, filled, own, policy.first_plan(), policy.next_review(zero), filled, shortfall, zero
    )


@compiled
def _next(
    loop: Loop, rate: Array, state: OnlineState, readings: Opinions, dt: Array
) -> tuple[OnlineState, Opinions]:
    policy, platform, time = loop.policy, loop.platform, state.time + dt
    own = state.policy if state.policy is None else _followed(loop, rate, state, readings, dt)
    filled = _filled(readings, state.filled, own)
    plan, review = jax.lax.cond(
        state.review <= time * (1 + _SAME),
        lambda: (policy.next_plan(state.plan, own), policy.next_review(time)),
        lambda: (state.plan, state.review),
    )
    wish = policy.following(plan, loop.problem.network).recommend(time, seen_part(platform, filled), own)
    decision = decided(platform, nearest_allowed(platform, jnp.asarray(wish, filled.dtype)), state.shortfall)
    decisions = (
        state.decisions + 1 if platform.interval is None else jnp.floor(time / platform.interval + _SAME) + 1
    )
    held, shortfall = jax.lax.cond(
        decisions > state.decisions, lambda: decision, lambda: (state.held, state.shortfall)
    )
    after = OnlineState(time, readings, filled, own, plan, review, held, shortfall, decisions)
    return after, filled if loop.idle else delivered(platform, held, filled)


def _filled(readings: Opinions, last: Opinions, own: Any) -> Opinions:
    """A gap gets the policy's estimate if it has one, and else the last reading."""
    return jnp.where(jnp.isfinite(readings), readings, own.opinions if isinstance(own, Estimate) else last)


def _followed(loop: Loop, rate: Array, state: OnlineState, readings: Opinions, dt: Array) -> Any:
    """The policy's state after dt. Meanwhile the readings moved evenly, and the recommendations were held."""
    platform, steps = loop.platform, jnp.ceil(dt * rate / _STEP_SHARE).astype(int)
    length, policy = dt / jnp.maximum(steps, 1), loop.policy

    def slope(elapsed: Array, own: Any) -> Any:
        between = state.filled + (readings - state.filled) * elapsed / dt
        seen = seen_part(platform, _filled(between, state.filled, own))
        return policy.rate(state.time + elapsed, seen, delivered(platform, state.held, seen), own)

    def moved(own: Any, share: float, change: Any) -> Any:
        return jax.tree.map(lambda part, rate: part + share * length * rate, own, change)

    # Diffrax may call back to the host to raise an error, and such a program cannot be exported.
    def runge_kutta(number: Array, own: Any) -> Any:
        change, result = slope(number * length, own), own
        for share, weight in ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3)):
            result, change = (
                moved(result, weight, change),
                slope((number + share) * length, moved(own, share, change)),
            )
        return moved(result, 1 / 6, change)

    return jax.lax.fori_loop(0, steps, runge_kutta, state.policy)

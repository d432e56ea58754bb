"""Loops in which things happen at instants: with a platform, a policy with a state, or a changing network.

Diffrax integrates from each instant of the schedule to the next.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrec._tracing import is_concrete, with_fields
from jaxrec.analysis.constrained_optimum import constrained_optimum
from jaxrec.model.cost import TERMS
from jaxrec.model.network import Network
from jaxrec.model.platform import nearest_item
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.programs.shared import shared, shared_solver
from jaxrec.simulation.integrate import Integrator, is_stiff
from jaxrec.simulation.schedule import NOISE_STEP, Schedule, network_phases, schedule_of
from jaxrec.simulation.stepping import reported
from jaxrec.simulation.stretch import Energy, Opinions, Stretch
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status


class _RealLoop(eqx.Module):
    """`networks` and `uncontrolled` have an entry for each phase. `program` tells a user's policies apart."""

    problem: Problem
    policy: AbstractPolicy
    networks: list[Network]
    uncontrolled: list[Opinions]
    energy: Energy
    key: Array
    program: Hashable = eqx.field(static=True)

    def stretch(self, layout: tuple, phase: Any, plan: Any, held: Any, error: Any, rate: Any) -> Stretch:
        network, uncontrolled = jax.tree.map(
            lambda *each: jax.lax.select_n(jnp.asarray(phase, jnp.int32), *each),
            *zip(self.networks, self.uncontrolled, strict=True),
        )
        problem = with_fields(self.problem, dynamics=with_fields(self.problem.dynamics, network=network))
        policy = self.policy.following(plan, network)
        return Stretch(problem, policy, layout, uncontrolled, self.energy, held, error, rate)

    def error(self, reading: Any, duration: float) -> Opinions | None:
        """That of a reading which is averaged over this long."""
        if (noise := self.problem.constraints.noise) is None:
            return None
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key), reading)
        return noise / duration**0.5 * jax.random.normal(key, self.problem.initial.shape, noise.dtype)


class _Progress(NamedTuple):
    """`debt` is what the items so far fall short of what was wanted, and `step` the solver's next."""

    vector: Array
    integrals: Float[Array, " 7"]
    plan: Any
    held: Opinions | None
    debt: Opinions | None
    step: Float[Array, ""]
    steps: Int[Array, ""]
    running: Bool[Array, ""]
    saturated: Bool[Array, ""]
    samples: Any


def run_real_loop(
    integrator: Integrator,
    problem: Problem,
    policy: AbstractPolicy,
    program: Hashable,
    start: Opinions,
    times: Array,
    changes: Any,
    key: PRNGKeyArray,
) -> Trajectory:
    """For a problem with a platform whose agents are chosen."""
    moments, networks = network_phases(problem, {} if changes is None else changes)
    schedule = schedule_of(times, problem.constraints, policy, moments)
    rests = [with_fields(problem.dynamics, network=network).equilibrium() for network in networks]
    about = rests[0], rests[0]
    if isinstance(policy, PlatformPolicy):
        about = constrained_optimum(problem)[:2]
        policy = with_fields(policy, platform=with_fields(policy.platform, knows_beliefs=True))
    # What is known decides the policy and not the loop, so it must not tell programs apart.
    problem = with_fields(problem, platform=with_fields(problem.constraints, knows_beliefs=True))
    plant = problem.ideal.reduced()
    energy = Energy(*about, plant.Q, plant.R, plant.cross)
    loop = _RealLoop(problem, policy, networks, rests, energy, jax.random.key_data(key), program)
    layout, rate = _beginning(loop, start)
    if integrator.solver == "auto" and is_concrete(rate):
        # No step is longer than its stretch, and an implicit one does not pay for a few explicit ones.
        stretches = np.count_nonzero(np.asarray(schedule.length))
        stiff = is_stiff(float(rate), float(times[-1])) and float(rate) * float(times[-1]) > 100 * stretches
        integrator = dataclasses.replace(integrator, solver="implicit" if stiff else "explicit")
    run = _trajectory(integrator, loop, layout, rate, schedule, times)
    return reported(run, "raise max_steps or use solver = 'implicit'")


@shared
def _beginning(loop: _RealLoop, start: Opinions) -> tuple[tuple, Array]:
    """The opinions, the policy's state and the time; and the fastest rate of any phase."""
    plan, zero = loop.policy.first_plan(), jnp.zeros((), start.dtype)
    seen = loop.stretch((), 0, plan, None, loop.error(0, 1.0), zero).seen(start)
    layout = start, jax.tree.map(lambda part: jnp.asarray(part, start.dtype), loop.policy.start(seen)), zero
    rates = jax.lax.map(
        lambda phase: loop.stretch(layout, phase, plan, None, None, zero).measured_rate(
            ravel_pytree(layout)[0]
        ),
        jnp.arange(len(loop.networks)),
    )
    return layout, rates.max()


@shared_solver
def _trajectory(
    integrator: Integrator, loop: _RealLoop, layout: tuple, rate: Array, schedule: Schedule, times: Array
) -> Trajectory:
    platform, (vector, parts) = loop.problem.constraints, ravel_pytree(layout)

    def advance(now: _Progress, instant: Schedule) -> _Progress:
        state, error = parts(now.vector)[1], loop.error(instant.reading, NOISE_STEP)
        plan = jax.lax.cond(instant.reviews, lambda: loop.policy.next_plan(now.plan, state), lambda: now.plan)
        stretch, debt = loop.stretch(layout, instant.phase, plan, now.held, error, rate), now.debt
        if platform.interval is not None:
            held, debt = jax.lax.cond(
                instant.decides, lambda: _decided(stretch, now), lambda: (now.held, now.debt)
            )
            stretch = with_fields(stretch, held=held)
        shown = stretch.shown(now.vector)
        at_limit = platform.reach[:, None] & ((shown <= platform.limits[0]) | (shown >= platform.limits[1]))
        sample = parts(now.vector)[0], state, shown, now.integrals
        samples = jax.tree.map(
            lambda kept, new: kept.at[instant.sample].set(new, mode="drop"), now.samples, sample
        )
        valid = jnp.isfinite(shown).all() & jnp.isfinite(rate)
        length = jnp.where(valid, instant.length, 0)
        own = (
            integrator
            if integrator.dt0 is not None or integrator.stepsize_controller is not None
            else with_fields(integrator, dt0=now.step)
        )
        found = own(stretch, now.vector, length[None])  # type: ignore[arg-type]
        step = jnp.where(
            found.steps > 1, 2.001 * length / jnp.maximum(found.steps, 1), jnp.maximum(now.step, 2 * length)
        )
        return _Progress(
            found.opinions[0],
            now.integrals + found.integrals[0],
            plan,
            stretch.held,
            debt,
            step,
            now.steps + found.steps,
            found.finished & valid,
            now.saturated | at_limit.any(),
            samples,
        )

    def visit(now: _Progress, instant: Schedule) -> tuple[_Progress, None]:
        due = now.running & ((instant.length > 0) | (instant.sample < len(times)))
        return jax.lax.cond(due, advance, lambda now, _: now, now, instant), None

    zeros, integrals = jnp.zeros_like(layout[0]), jnp.zeros(1 + len(TERMS), vector.dtype)
    blank = jax.tree.map(
        lambda part: jnp.full((len(times), *part.shape), jnp.nan, part.dtype), (*layout[:2], zeros, integrals)
    )
    held, debt = (None if part is None else zeros for part in (platform.interval, platform.catalogue))
    first = _Progress(
        vector,
        integrals,
        loop.policy.first_plan(),
        held,
        debt,
        0.1 / rate,
        jnp.array(0),
        jnp.array(True),
        jnp.array(False),
        blank,
    )
    end, _ = jax.lax.scan(visit, first, schedule)
    opinions, state, shown, totals = end.samples
    energy, *costs = totals.T
    return Trajectory(
        times,
        opinions,
        shown,
        energy,
        dict(zip(TERMS, costs, strict=True)),
        loop.energy.opinions,
        jnp.where(end.running, Status.SUCCESS.value, Status.UNCONVERGED.value),
        end.steps,
        end.saturated,
        jnp.array(False),
        loop.problem.network.roster,
        state,
    )


def _decided(stretch: Stretch, now: _Progress) -> tuple[Opinions, Opinions | None]:
    """Each item makes up for the errors of those before, so that their mean follows what is wanted."""
    wanted = stretch.wanted(now.vector)
    if now.debt is None:
        return wanted, None
    item = nearest_item(stretch.problem.constraints, now.debt + wanted)
    return jnp.where(jnp.isnan(wanted), jnp.nan, item), now.debt + wanted - item

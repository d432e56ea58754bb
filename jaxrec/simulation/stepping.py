"""Following a closed loop step by step, with Diffrax, which is imported only for this."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrec import thresholds
from jaxrec._tracing import is_concrete
from jaxrec.errors import ConvergenceError
from jaxrec.model.cost import TERMS
from jaxrec.programs.shared import shared
from jaxrec.simulation.closed_loop import ClosedLoop
from jaxrec.simulation.integrate import Integrator, Samples, is_stiff
from jaxrec.simulation.noise import NoisyIntegrator
from jaxrec.simulation.projection import projected_samples
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status


def as_term(loop: ClosedLoop) -> diffrax.ODETerm:
    return diffrax.ODETerm(eqx.Partial(_drift, loop))


def _drift(loop: ClosedLoop, time: Any, opinions: Array, args: Any) -> Array:
    return loop.drift(opinions)


def with_noise(path: NoisyIntegrator, loop: ClosedLoop, start: Array, times: Array) -> Trajectory:
    limit = "noise_steps" if path.integrator.stepsize_controller is None else "max_steps"
    return reported(_trajectory(path, loop, start, times), f"raise {limit}")


def without_noise(integrator: Integrator, loop: ClosedLoop, start: Array, times: Array) -> Trajectory:
    if integrator.solver == "auto" and is_concrete(loop.fastest_rate, times):
        stiff = is_stiff(np.asarray(loop.fastest_rate), np.asarray(times)[-1])
        plain = all(
            part is None for part in (integrator.stepsize_controller, integrator.adjoint, integrator.dt0)
        )
        large = loop.problem.states > thresholds.DENSE_STATES
        if stiff and large and plain and loop.is_affine and is_concrete(loop, start, times):
            found = projected_samples(loop, start, times, integrator.tolerance)
            if found is not None:
                return reported(_with_outputs(found, loop, times, True, False), "use solver = 'implicit'")
        integrator = dataclasses.replace(integrator, solver="implicit" if stiff else "explicit")
    return reported(_trajectory(integrator, loop, start, times), "raise max_steps or use solver = 'implicit'")


@shared
def _trajectory(
    integrator: Integrator | NoisyIntegrator, loop: ClosedLoop, initial: Array, times: Array
) -> Trajectory:
    # A member of a batch that cannot start gets no time, or it would hold the others for `max_steps`.
    valid = jnp.all(jnp.diff(times, prepend=0) >= 0) & jnp.isfinite(times[-1]) & (times[-1] > 0)
    valid &= jnp.isfinite(loop.rates(initial)[1]).all() & jnp.isfinite(loop.fastest_rate)
    if loop.limits is not None:
        valid &= jnp.all(loop.limits[0] <= loop.limits[1])
    result = integrator(loop, initial, jnp.where(valid, times, 0))
    result = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan) if x.ndim else x, result)
    noisy = isinstance(integrator, NoisyIntegrator) and integrator.intensity.any()
    return _with_outputs(result, loop, times, valid, noisy)


@shared
def _with_outputs(
    result: Samples, loop: ClosedLoop, times: Array, valid: ArrayLike, noisy: ArrayLike
) -> Trajectory:
    shown, clipped = jax.lax.map(lambda z: (loop.recommend(z), loop.saturates(z)), result.opinions)
    saturated = result.saturated | clipped.any()
    linear = ~saturated & loop.is_linear_unless_clipped & jnp.logical_not(noisy)
    energy, *costs = result.integrals.T
    status = jnp.where(loop.settles, Status.SUCCESS.value, Status.UNSOLVED.value)
    return Trajectory(
        times,
        result.opinions,
        shown,
        jnp.where(loop.settles, energy, jnp.nan),
        dict(zip(TERMS, costs, strict=True)),
        jnp.where(loop.settles, loop.equilibrium, jnp.nan),
        jnp.where(result.finished & valid, status, Status.UNCONVERGED.value),
        result.steps,
        saturated,
        linear,
        loop.problem.network.roster,
    )


def reported(trajectory: Trajectory, remedy: str) -> Trajectory:
    """Outside a batch, failure is an exception."""
    if not is_concrete(trajectory.status) or trajectory.converged:
        return trajectory
    if int(trajectory.status) == Status.UNSOLVED.value:
        raise ConvergenceError(
            "The closed loop has no unique equilibrium that could be found, so its energy is undefined. "
            "Use a controller that makes it stable."
        )
    if not trajectory.steps:
        raise ConvergenceError(
            "The simulation could not start: the policy's recommendations or their costs are not finite at "
            "the initial opinions. Give it a value there."
        )
    raise ConvergenceError(
        f"The simulation did not reach its horizon in {int(trajectory.steps):,} steps. If the loop is "
        f"unstable, shorten the horizon; otherwise {remedy}."
    )

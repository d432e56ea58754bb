"""The one entry point to simulation."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec.errors import ConvergenceError, InputError, JaxrecWarning
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.problem import Problem, check_problem
from jaxrec.simulation import options
from jaxrec.simulation.closed_loop import ClosedLoop, Policy, close_loop
from jaxrec.simulation.integrate import Integrator, Samples, is_stiff
from jaxrec.simulation.noise import NoisyIntegrator, step_grid
from jaxrec.simulation.projection import projected_samples
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status

_HORIZON, _SAMPLES, _MAX_STEPS, _NOISE_STEPS = 10.0, 201, 16_384, 2000


def simulate(
    problem: Problem,
    controller: Controller | Policy | None = None,
    *,
    horizon: ArrayLike = _HORIZON,
    samples: int = _SAMPLES,
    times: ArrayLike | Sequence[float] | None = None,
    initial: Any = None,
    saturation: tuple[Any, Any] | None = None,
    noise: Any = None,
    seed: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    dt0: ArrayLike | None = None,
    tolerance: float | None = None,
    max_steps: int = _MAX_STEPS,
    noise_steps: int = _NOISE_STEPS,
) -> Trajectory:
    """Follows opinions, recommendations and costs through time.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `trajectory.status`; otherwise it raises.

    Args:
        problem: the plant and its cost.
        controller: a `Controller`, which may have been designed for another problem of this size, or
            any JAX function or Equinox module from opinions to recommendations, both agents × topics.
            None is no intervention, w = z.
        horizon: the end time.
        samples: how many evenly spaced times to keep, both ends included.
        times: any increasing times to keep, in place of `horizon` and `samples`. The run starts at 0.
        initial: the opinions at time zero; the problem's by default.
        saturation: (low, high), to which recommendations are clipped. Each is a number, or is given
            by agent, by topic or both.
        noise: σ in dz = f(z) dt + σ dW, in the same forms. It needs `seed` or `key`.
        seed, key: a whole number, or a JAX key, that selects the noisy path.
        solver: `explicit`, `implicit` (for hubs, large weights and large gains), `auto`, which
            chooses from a bound on the loop's fastest rate, or any Diffrax solver.
        stepsize_controller, adjoint, dt0: as for `diffrax.diffeqsolve`.
        tolerance: on each step's relative error, unless you give a `stepsize_controller`; 1e-7, or about
            1e-5 in 32-bit floats.
        max_steps: how many steps to attempt before giving up.
        noise_steps: with noise and no `stepsize_controller`, the least number of even steps.

    Example:
        run = jaxrec.simulate(problem, design.controller, times=[0.1, 1, 10], solver=diffrax.Dopri8())
        print(run.opinions[-1], run.total_cost[-1])
    """
    check_problem(problem, linear=False)
    options.check_counts(samples, max_steps, noise_steps)
    noisy, on_grid = noise is not None, noise is not None and stepsize_controller is None
    integrator = options.integrator(
        problem, solver, stepsize_controller, adjoint, dt0, tolerance, max_steps, noisy
    )
    if times is not None and (horizon is not _HORIZON or samples != _SAMPLES):
        raise InputError(
            "times replaces horizon and samples, and its last entry ends the run. Give one or the other."
        )
    count = samples if times is None else jnp.size(chosen := options.sample_times(problem, times))
    require_memory(
        32 * count * problem.states, f"{count:,} samples of {problem.states:,} states", "Keep fewer."
    )
    if times is None:
        chosen = options.duration(problem, horizon, "horizon") * np.linspace(0, 1, samples)
    if not noisy and (seed is not None or key is not None):
        raise InputError("A seed or key has no effect without noise. Give noise too, such as noise=0.1.")
    for unused, caveat in (
        (noisy and solver == "explicit", "solver='explicit' is not for noise, so the implicit rule is used"),
        (on_grid and max_steps != _MAX_STEPS, "max_steps has no effect with noise, where noise_steps rules"),
        (not on_grid and noise_steps != _NOISE_STEPS, "noise_steps has no effect without noise on our grid"),
    ):
        if unused:
            warnings.warn(
                f"{caveat}. Leave it out, or give a Diffrax solver and stepsize_controller.", JaxrecWarning, 2
            )
    start, limits = options.start(problem, initial), options.limits(problem, saturation)
    loop = close_loop(problem, options.policy(problem, controller), limits, start)
    if not noisy:
        return _without_noise(integrator, loop, start, chosen)
    if not is_concrete(times):
        raise InputError(
            "With noise, times decide the steps, so they cannot be traced. Trace horizon instead."
        )
    grid = step_grid(
        noise_steps, np.linspace(0, 1, samples) if times is None else np.asarray(times, float), times is None
    )
    path = NoisyIntegrator(
        integrator, options.intensity(problem, noise), options.random_key(key, seed), *grid
    )
    return _reported(
        _trajectory(path, loop, start, chosen), f"raise {'noise_steps' if on_grid else 'max_steps'}"
    )


def closed_loop(
    problem: Problem,
    controller: Controller | Policy | None = None,
    *,
    saturation: tuple[Any, Any] | None = None,
) -> diffrax.ODETerm:
    """The closed loop as a term for your own `diffeqsolve`. Its state is the opinions, agents × topics.

    Args:
        problem, controller, saturation: as for `simulate`.

    Example:
        term = jaxrec.closed_loop(problem, design.controller)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.01, problem.initial)
    """
    check_problem(problem, linear=False)
    policy, limits = options.policy(problem, controller), options.limits(problem, saturation)
    return diffrax.ODETerm(eqx.Partial(_drift, close_loop(problem, policy, limits, problem.initial)))


def _drift(loop: ClosedLoop, time: Any, opinions: Array, args: Any) -> Array:
    return loop.drift(opinions)


def _without_noise(integrator: Integrator, loop: ClosedLoop, start: Array, times: Array) -> Trajectory:
    if integrator.solver == "auto" and is_concrete(stiff := is_stiff(loop, times[-1])):
        plain = all(
            part is None for part in (integrator.stepsize_controller, integrator.adjoint, integrator.dt0)
        )
        large = loop.problem.states > thresholds.DENSE_STATES
        if stiff and large and plain and loop.is_affine and is_concrete(loop, start, times):
            found = projected_samples(loop, start, times, integrator.tolerance)
            if found is not None:
                return _reported(_with_outputs(found, loop, times, True, False), "use solver = 'implicit'")
        integrator = dataclasses.replace(integrator, solver="implicit" if stiff else "explicit")
    return _reported(
        _trajectory(integrator, loop, start, times), "raise max_steps or use solver = 'implicit'"
    )


@eqx.filter_jit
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


@eqx.filter_jit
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


def _reported(trajectory: Trajectory, remedy: str) -> Trajectory:
    """Outside a batch, failure is an exception."""
    if not is_concrete(trajectory.status) or trajectory.converged:
        return trajectory
    if trajectory.status == Status.UNSOLVED.value:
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

"""The one entry point to simulation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.problem import Problem
from jaxrec.simulation import options
from jaxrec.simulation.integrate import Integrator, Samples, is_stiff
from jaxrec.simulation.loop import ClosedLoop, Policy
from jaxrec.simulation.noise import NoisyIntegrator
from jaxrec.simulation.projection import projected_samples
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status

_TOLERANCE = 1e-7
_close = eqx.filter_jit(ClosedLoop)


def simulate(
    problem: Problem,
    controller: Controller | Policy | None = None,
    *,
    horizon: ArrayLike = 10.0,
    samples: int = 201,
    initial: Any = None,
    saturation: tuple[Any, Any] | None = None,
    noise: Any = None,
    seed: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
    max_steps: int = 16_384,
    noise_steps: int = 2000,
) -> Trajectory:
    """Follows opinions, recommendations and costs through time.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `trajectory.status`; otherwise it raises.

    Args:
        controller: a `Controller`, which may have been designed for another problem of this size, or
            any JAX function or Equinox module from opinions to recommendations, both agents × topics.
            None is no intervention, w = z.
        horizon: the end time.
        samples: how many evenly spaced times to keep, both ends included.
        initial: the opinions at time zero; the problem's by default.
        saturation: (low, high), to which recommendations are clipped. Each is a number, or is given
            by agent, by topic or both.
        noise: σ in dz = f(z) dt + σ dW, in the same forms. It needs `seed` or `key`.
        solver: `explicit`, `implicit` (for hubs, large weights and large gains), or `auto`, which
            chooses from a bound on the loop's fastest rate. When traced, `auto` compiles both.
        tolerance: on each step's relative error; 1e-7, or about 1e-5 in 32-bit floats.
        noise_steps: with noise, the least number of even steps. They replace `solver` and `max_steps`.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a jaxrec.Problem, such as jaxrec.Problem(graph), not {type(problem).__name__}."
        )
    if tolerance is None:
        tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(problem.initial.dtype).eps))
    options.check_settings(samples, solver, tolerance, max_steps, noise_steps)
    require_memory(
        32 * samples * problem.states, f"{samples:,} samples of {problem.states:,} states", "Keep fewer."
    )
    start, end = options.start(problem, initial), options.end(problem, horizon)
    policy, limits = options.policy(problem, controller), options.limits(problem, saturation)
    if noise is not None:
        sigma, key = options.intensity(problem, noise), options.random_key(key, seed)
        noisy = NoisyIntegrator(sigma, key, int(noise_steps), float(tolerance))
        trajectory = _trajectory(noisy, _close(problem, policy, limits, start), start, end, int(samples))
        return _reported(trajectory, "raise noise_steps")
    if seed is not None or key is not None:
        raise InputError("A seed or key has no effect without noise. Give noise too, such as noise=0.1.")
    loop = _close(problem, policy, limits, start)
    if solver == "auto" and is_concrete(stiff := is_stiff(loop, end)):
        solver = "implicit" if stiff else "explicit"
        if stiff and loop.is_affine and problem.states > DENSE_STATES and is_concrete(loop, start, end):
            found = projected_samples(loop, start, float(end), int(samples), float(tolerance))
            if found is not None:
                return _reported(_with_outputs(found, loop, end, True, False), "use solver = 'implicit'")
    integrator = Integrator(solver, float(tolerance), int(max_steps))
    trajectory = _trajectory(integrator, loop, start, end, int(samples))
    return _reported(trajectory, "raise max_steps or use solver = 'implicit'")


@eqx.filter_jit
def _trajectory(
    integrator: Integrator | NoisyIntegrator, loop: ClosedLoop, initial: Array, horizon: Array, samples: int
) -> Trajectory:
    # A member of a batch that cannot start gets no time, or it would hold the others for `max_steps`.
    valid = jnp.isfinite(horizon) & (horizon > 0) & jnp.isfinite(loop.rates(initial)[1]).all()
    valid &= jnp.isfinite(loop.fastest_rate)
    if loop.limits is not None:
        valid &= jnp.all(loop.limits[0] <= loop.limits[1])
    result = integrator(loop, initial, jnp.where(valid, horizon, 0), samples)
    result = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan) if x.ndim else x, result)
    noisy = isinstance(integrator, NoisyIntegrator) and integrator.intensity.any()
    return _with_outputs(result, loop, horizon, valid, noisy)


@eqx.filter_jit
def _with_outputs(
    result: Samples, loop: ClosedLoop, horizon: Array, valid: ArrayLike, noisy: ArrayLike
) -> Trajectory:
    shown, clipped = jax.lax.map(lambda z: (loop.recommend(z), loop.saturates(z)), result.opinions)
    saturated = result.saturated | clipped.any()
    linear = ~saturated & isinstance(loop.policy, Controller) & jnp.logical_not(noisy)
    energy, *costs = result.integrals.T
    status = jnp.where(loop.settles, Status.SUCCESS.value, Status.UNSOLVED.value)
    return Trajectory(
        horizon * jnp.linspace(0, 1, len(shown)),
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

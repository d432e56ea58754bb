"""The one entry point to simulation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete, untraced_arrays, with_fields, with_namespace
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import InputError, JaxrecWarning
from jaxrec.model.controller import Controller
from jaxrec.model.platform import Platform
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.shared import is_plain_call
from jaxrec.simulation import options
from jaxrec.simulation.closed_form import closed_form
from jaxrec.simulation.closed_loop import Policy, close_loop
from jaxrec.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    import diffrax

_HORIZON, _SAMPLES, _MAX_STEPS, _NOISE_STEPS = 10.0, 201, 16_384, 2000


def simulate(
    problem: Problem,
    controller: Controller | AbstractPolicy | Policy | None = None,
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
    changes: Mapping[float, Any] | None = None,
) -> Trajectory:
    """Follows opinions, recommendations and costs through time.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `trajectory.status`; otherwise it raises.

    Args:
        problem: the plant and its cost. Any platform's constraints are applied to whatever the policy asks.
        controller: a `Controller`, which may have been designed for another problem of this size, or
            any JAX function or Equinox module from opinions to recommendations, both agents × topics.
            An `AbstractPolicy` also has a state and the time. None is no intervention, w = z.
        horizon: the end time.
        samples: how many evenly spaced times to keep, both ends included.
        times: any increasing times to keep, in place of `horizon` and `samples`. The run starts at 0.
        initial: the opinions at time zero; the problem's by default.
        saturation: (low, high), to which recommendations are clipped. Each is a number, or is given
            by agent, by topic or both.
        noise: σ in dz = f(z) dt + σ dW, in the same forms. It needs `seed` or `key`.
        seed, key: a whole number, or a JAX key, that selects the noisy path. For a platform's noise the
            default is seed 0.
        solver: `explicit`, `implicit` (for hubs, large weights and large gains), `auto`, which
            chooses from a bound on the loop's fastest rate, or any Diffrax solver.
        stepsize_controller, adjoint, dt0: as for `diffrax.diffeqsolve`.
        tolerance: on each step's relative error, unless you give a `stepsize_controller`; 1e-7, or about
            1e-5 in 32-bit floats.
        max_steps: how many steps to attempt before giving up.
        noise_steps: with noise and no `stepsize_controller`, the least number of even steps.
        changes: for each time, a graph on the same agents that is in force from then on.

    Example:
        run = jaxrec.simulate(problem, design.controller, times=[0.1, 1, 10], solver=diffrax.Dopri8())
        print(run.opinions[-1], run.total_cost[-1])
    """
    check_problem(problem, linear=False, ideal=False)
    options.check_counts(samples, max_steps, noise_steps)
    noisy, on_grid = noise is not None, noise is not None and stepsize_controller is None
    if times is not None and (horizon is not _HORIZON or samples != _SAMPLES):
        raise InputError(
            "times replaces horizon and samples, and its last entry ends the run. Give one or the other."
        )
    count = samples if times is None else jnp.size(chosen := options.sample_times(problem, times))
    require_memory(
        32 * count * problem.states, f"{count:,} samples of {problem.states:,} states", "Keep fewer."
    )
    if times is None:
        end = with_namespace(options.duration(problem, horizon, "horizon"))[1]
        chosen = untraced_arrays(end * np.linspace(0, 1, samples))
    blurred = problem.platform is not None and problem.platform.noise is not None
    if not noisy and not blurred and (seed is not None or key is not None):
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
    settings = stepsize_controller, adjoint, dt0, tolerance
    problem = problem.ideal if controller is None else problem
    if problem.platform is not None or isinstance(controller, AbstractPolicy) or changes is not None:
        if noisy:
            raise InputError(
                "noise in the opinions cannot go with a platform, a policy with a state or changes. For "
                "noise in what is seen, use Platform(noise=...)."
            )
        random = options.random_key(key, 0 if seed is None and key is None else seed)
        return _real_loop(
            problem, controller, limits, start, chosen, changes, random, (solver, *settings, max_steps)
        )
    policy = options.policy(problem, controller)
    untouched = solver == "auto" and max_steps == _MAX_STEPS and all(setting is None for setting in settings)
    if untouched and not noisy and limits is None and _is_small_and_linear(problem, policy, start, chosen):
        found = closed_form(problem, policy, np.asarray(start), np.asarray(chosen))  # type: ignore[arg-type]
        if found is not None:
            return found

    from jaxrec.simulation import stepping
    from jaxrec.simulation.integrate import checked_integrator
    from jaxrec.simulation.noise import NoisyIntegrator, step_grid

    integrator = checked_integrator(problem, solver, *settings, max_steps, noisy)
    loop = close_loop(problem, policy, limits, start)
    if not noisy:
        return stepping.without_noise(integrator, loop, start, chosen)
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
    return stepping.with_noise(path, loop, start, chosen)


def _real_loop(
    problem: Problem,
    controller: Any,
    limits: Any,
    start: Array,
    times: Array,
    changes: Any,
    key: Array,
    settings: tuple,
) -> Trajectory:
    from jaxrec.simulation.integrate import checked_integrator
    from jaxrec.simulation.real_loop import run_real_loop
    from jaxrec.simulation.stretch import Memoryless

    integrator = checked_integrator(problem, *settings, noisy=False)  # type: ignore[misc]
    if problem.platform is None:
        problem = with_fields(problem, platform=problem.bound(Platform(limits=limits)))
    elif limits is not None:
        raise InputError("This problem has a platform, so saturation belongs there: Platform(limits=...).")
    if isinstance(controller, AbstractPolicy):
        policy, program = controller, options.policy_with_state(problem, controller)
    else:
        policy, program = Memoryless(options.policy(problem, controller) or jnp.asarray), None
    return run_real_loop(integrator, with_agents_chosen(problem), policy, program, start, times, changes, key)


def _is_small_and_linear(problem: Problem, policy: Policy | None, start: Array, times: Array) -> bool:
    linear = isinstance(policy, Controller | None) and not problem.dynamics.overrides("__call__")
    small = problem.states <= thresholds.UNCOMPILED_STATES and start.dtype == np.float64
    return linear and small and is_plain_call() and is_concrete(problem, policy, start, times)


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
    from jaxrec.simulation import stepping

    check_problem(problem, linear=False)
    if isinstance(controller, AbstractPolicy):
        raise InputError(
            "closed_loop is for the ideal loop. A policy with a state or a platform needs simulate."
        )
    policy, limits = options.policy(problem, controller), options.limits(problem, saturation)
    return stepping.as_term(close_loop(problem, policy, limits, problem.initial))

"""The one entry point to simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrec._guards import check_whole, require_untraced
from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec._warnings import warn
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.controller import Controller
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem, check_problem
from jaxrec.simulation import options
from jaxrec.simulation.course import course_of
from jaxrec.simulation.field import Field
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.options import MAX_STEPS, Settings
from jaxrec.simulation.propagators import Request, propagate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status

if TYPE_CHECKING:
    import diffrax

Policy = Callable[[Array], Array]

_HORIZON, _SAMPLES, _NOISE_STEPS = 10.0, 201, 2000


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
    max_steps: int = MAX_STEPS,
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
    check_whole(samples, "samples", 2)
    check_whole(max_steps, "max_steps", 1)
    check_whole(noise_steps, "noise_steps", 1)
    noisy, on_grid = noise is not None, noise is not None and stepsize_controller is None
    if times is not None and (horizon is not _HORIZON or samples != _SAMPLES):
        raise InputError(
            "times replaces horizon and samples, and its last entry ends the run. Give only one."
        )
    count = samples if times is None else jnp.size(chosen := options.sample_times(problem, times))
    require_memory(
        32 * count * problem.states, f"{count:,} samples of {problem.states:,} states", "Keep fewer."
    )
    if times is None:
        end = with_namespace(options.duration(problem, horizon, "horizon"))[1]
        chosen = untraced_arrays(end * np.linspace(0, 1, samples))
    blurred = problem.constraints.noise is not None
    if not noisy and not blurred and (seed is not None or key is not None):
        raise InputError("A seed or key has no effect without noise. Give noise too, such as noise=0.1.")
    for unused, caveat in (
        (noisy and solver == "explicit", "solver='explicit' is not for noise, so the implicit rule is used"),
        (on_grid and max_steps != MAX_STEPS, "max_steps has no effect with noise, where noise_steps rules"),
        (not on_grid and noise_steps != _NOISE_STEPS, "noise_steps has no effect without noise on our grid"),
    ):
        if unused:
            warn(f"{caveat}. Leave it out, or give a Diffrax solver and stepsize_controller.")
    loop = close_loop(problem, controller, options.limits(problem, saturation), changes)
    settings = Settings(solver, stepsize_controller, adjoint, dt0, tolerance, max_steps)
    request = Request(with_agents_chosen(problem), loop, options.start(problem, initial), chosen, settings)
    if noisy or seed is not None or key is not None:
        random = options.random_key(key, seed)
        request = request._replace(key=jax.random.key_data(random))
    if noisy:
        from jaxrec.simulation.noise import ProcessNoise, step_grid

        require_untraced(times, "With noise, placing the times among the steps", "Trace horizon instead.")
        shares = np.linspace(0, 1, samples) if times is None else np.asarray(times, float)
        grid = step_grid(noise_steps, shares, times is None)
        request = request._replace(noise=ProcessNoise(options.intensity(problem, noise), random, *grid))
    remedy = "raise max_steps" + " or use solver = 'implicit'" * (not noisy)
    return reported(propagate(request), "raise noise_steps" if on_grid else remedy)


def reported(
    trajectory: Trajectory, remedy: str = "raise max_steps or use solver = 'implicit'"
) -> Trajectory:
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
    import diffrax

    check_problem(problem, linear=False)
    if isinstance(controller, AbstractPolicy):
        raise InputError(
            "closed_loop is for the ideal loop. A policy with a state or a platform needs simulate."
        )
    loop = close_loop(problem, controller, options.limits(problem, saturation))
    return diffrax.ODETerm(eqx.Partial(_drift, course_of(loop, problem.initial, None).first))


def _drift(field: Field, time: Any, opinions: Array, args: Any) -> Array:
    return field.drift(opinions.ravel()).reshape(opinions.shape)

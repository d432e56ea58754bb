"""The one entry point to simulation."""

from numbers import Integral, Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model import arguments
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.problem import Problem
from jaxrec.simulation.integrate import SOLVERS, Integrator, is_stiff
from jaxrec.simulation.loop import ClosedLoop
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.evaluation import check_controller

_TOLERANCE = 1e-7
_close = eqx.filter_jit(ClosedLoop)


def simulate(
    problem: Problem,
    controller: Controller | None = None,
    *,
    horizon: ArrayLike = 10.0,
    samples: int = 201,
    initial: Any = None,
    solver: str = "auto",
    tolerance: float | None = None,
    max_steps: int = 16_384,
) -> Trajectory:
    """Follows opinions, recommendations and costs through time.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `trajectory.status`; otherwise it raises.

    Args:
        controller: the policy, which may have been designed for another problem of this size.
            None is no intervention, w = z.
        horizon: the end time.
        samples: how many evenly spaced times to keep, both ends included.
        initial: the opinions at time zero; the problem's by default.
        solver: `explicit`, `implicit` (for hubs, large weights and large gains), or `auto`, which
            chooses from a bound on the loop's fastest rate. When traced, `auto` compiles both.
        tolerance: on each step's relative error; 1e-7, or about 1e-5 in 32-bit floats.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a jaxrec.Problem, such as jaxrec.Problem(graph), not {type(problem).__name__}."
        )
    if controller is not None:
        check_controller(problem, controller)
    if tolerance is None:
        tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(problem.initial.dtype).eps))
    _check_settings(samples, solver, tolerance, max_steps)
    require_memory(
        32 * samples * problem.states, f"{samples:,} samples of {problem.states:,} states", "Keep fewer."
    )
    start, end = _start(problem, initial), _end(problem, horizon)
    loop = _close(problem, controller)
    if solver == "auto" and is_concrete(stiff := is_stiff(loop, end)):
        solver = "implicit" if stiff else "explicit"
    integrator = Integrator(solver, float(tolerance), int(max_steps))
    return _reported(_trajectory(integrator, loop, start, end, int(samples)))


@eqx.filter_jit
def _trajectory(
    integrator: Integrator, loop: ClosedLoop, initial: Array, horizon: Array, samples: int
) -> Trajectory:
    fractions = jnp.linspace(0, 1, samples)
    # A member of a batch that cannot start gets no time, or it would hold the others for `max_steps`.
    valid = jnp.isfinite(horizon) & (horizon > 0) & jnp.isfinite(loop.rates(initial)[1]).all()
    valid &= jnp.isfinite(loop.fastest_rate())
    result = integrator(loop, initial, jnp.where(valid, horizon, 0) * fractions)
    result = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan) if x.ndim else x, result)
    energy, *costs = result.integrals.T
    status = jnp.where(loop.settles, Status.SUCCESS.value, Status.UNSOLVED.value)
    return Trajectory(
        horizon * fractions,
        result.opinions,
        result.recommendations,
        jnp.where(loop.settles, energy, jnp.nan),
        dict(zip(TERMS, costs, strict=True)),
        jnp.where(loop.settles, loop.equilibrium, jnp.nan),
        jnp.where(result.finished & valid, status, Status.UNCONVERGED.value),
        result.steps,
    )


def _check_settings(samples: Any, solver: Any, tolerance: Any, max_steps: Any) -> None:
    for name, count, least in (("samples", samples, 2), ("max_steps", max_steps, 1)):
        if not isinstance(count, Integral) or int(count) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}.")
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise InputError(f"tolerance must be a number in (0, 1), not {tolerance!r}.")


def _start(problem: Problem, initial: Any) -> Array:
    if initial is None:
        return problem.initial
    start = arguments.opinions(initial, "initial", problem.network.roster, problem.topics)
    if is_concrete(start) and not np.isfinite(start).all():
        raise InputError("initial must be finite. Give every agent an opinion on every topic.")
    return start


def _end(problem: Problem, horizon: Any) -> Array:
    end = arguments.numbers(horizon, "horizon", problem.network.roster)
    if end.shape or (is_concrete(horizon) and not 0 < float(horizon) < np.inf):
        raise InputError(f"horizon must be one positive, finite number, not {horizon!r}.")
    return end


def _reported(trajectory: Trajectory) -> Trajectory:
    """Outside a batch, failure is an exception."""
    if not is_concrete(trajectory.status) or trajectory.converged:
        return trajectory
    if trajectory.status == Status.UNSOLVED.value:
        raise ConvergenceError(
            "The closed loop has no unique equilibrium that could be found, so its energy is undefined. "
            "Use a controller that makes it stable."
        )
    raise ConvergenceError(
        f"The simulation did not reach its horizon in {int(trajectory.steps):,} steps. If the loop is "
        "unstable, shorten the horizon; otherwise raise max_steps or use solver = 'implicit'."
    )

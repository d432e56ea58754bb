"""The optimal steady state, and the offset that makes any gain settle there."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._remembering import LastResult
from jaxrec._tracing import is_concrete, is_plain, untraced_arrays
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.best_mix import best_mix
from jaxrec.analysis.best_nudges import best_nudges
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.constrained_optimum import Optimum, constrained_optimum
from jaxrec.analysis.stationarity import by_lapack, solve_stationarity
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.linalg.dense import solve_refined
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import Controller, closed_plant, controller_for
from jaxrec.model.dynamics import Dynamics, equilibrium_of
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

# A search that is not convex may miss the limits on opinions by this much.
_EXCESS = 2e-3


def steady_state(problem: Problem) -> Float[Array, "n m"]:
    """z*, the opinions at which the stage cost is least: (Q + AᵀRA) z* = −(c + AᵀR d_z).

    With a platform it is the best that its limits and reach allow. With a catalogue, or with people who
    respond nonlinearly, the problem is not convex: this is the best that was found, and `lower_bound` tells
    how good.

    Args:
        problem: the network, its dynamics and the cost.

    Example:
        print(problem.table(jaxrec.steady_state(problem)))
    """
    if problem.platform is None and not needs_aim(problem):
        return _steady_state(problem)
    return optimum_of(with_agents_chosen(problem)).opinions


def needs_aim(problem: Problem) -> bool:
    """Whether the best steady state is not that of a convex quadratic program."""
    return problem.dynamics.has_response or problem.constraints.catalogue is not None


def optimum_of(problem: Problem) -> Optimum | Aim:
    """For a problem whose agents are chosen. A failure raises; under a trace it gives NaN."""
    return aim_of(problem) if needs_aim(problem) else constrained_optimum(problem.with_bound_platform())


def unchecked_aim(problem: Problem) -> Aim:
    return best_nudges(problem) if problem.constraints.catalogue is None else best_mix(problem)


@LastResult
def aim_of(problem: Problem) -> Aim:
    aim = unchecked_aim(problem)
    if not is_concrete(aim):
        return aim._replace(opinions=jnp.where(aim.excess <= _EXCESS, aim.opinions, jnp.nan))
    if not np.isfinite(aim.cost):
        raise ConvergenceError(
            "No steady state was found for this response. Try a larger width, or normalize = 'rows'."
        )
    if float(aim.excess) > _EXCESS:
        raise InputError(
            f"could not be met for these people and this platform: the best that was found misses them by "
            f"{float(aim.excess):.3g}. Widen them, reach more agents, or allow stronger recommendations.",
            argument="limits" if problem.constraints.opinion_limits is None else "opinion_limits",
        )
    return aim


@LastResult
def _steady_state(problem: Problem) -> Float[Array, "n m"]:
    small = problem.states <= thresholds.UNCOMPILED_STATES and type(problem.dynamics) is Dynamics
    if small and is_plain(problem) and (found := by_lapack(problem.reduced())) is not None:
        uncontrolled, optimum = untraced_arrays(found)
        equilibrium_of.remember(problem.dynamics, uncontrolled)
        return optimum
    return _optimum(problem, problem.dynamics.equilibrium())


@compiled
def _optimum(problem: Problem, uncontrolled: Float[Array, "n m"]) -> Float[Array, "n m"]:
    plant = problem.reduced()
    return solve_stationarity(plant, jnp.stack([plant.deviation * uncontrolled, -plant.d]))[0]


@compiled
def settling_controller(problem: Problem, gain: Matrix, target: Float[Array, "n m"]) -> Controller:
    """The controller with this gain whose equilibrium is `target`: B k = d + (A − B K) z."""
    plant = problem.reduced()
    offset = (plant.d + plant.drift(target)) / plant.b - gain @ target
    return controller_for(problem, gain, offset.ravel())


@compiled
def keeping_recommendations(dynamics: Dynamics, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Those under which these opinions stay as they are."""
    return opinions - (dynamics.drift(opinions) + dynamics.forcing) / dynamics.responsiveness


def closed_loop_equilibrium(problem: Problem, controller: Controller) -> Float[Array, "n m"]:
    """z∞, which solves (A − B K) z∞ = B k − d. Opinions settle there if the loop is stable."""
    # A design settles at the optimum, and checking that is far cheaper than solving for it.
    known = _steady_state.known(problem.linear) if problem.states > thresholds.EXACT_STATES else None
    if known is not None and is_concrete(settles := _settles_at(problem, controller, known)) and settles:
        return known
    return _equilibrium(problem, controller)


@compiled
def _equilibrium(problem: Problem, controller: Controller) -> Float[Array, "n m"]:
    closed, rhs = _system(problem, controller)
    if problem.states <= thresholds.DENSE_STATES:
        return solve_refined(closed.dense(), closed.__matmul__, rhs)
    return solve_sparse(lambda z: closed @ z, rhs, closed.diagonal())


@compiled
def _settles_at(problem: Problem, controller: Controller, opinions: Array) -> Bool[Array, ""]:
    closed, rhs = _system(problem, controller)
    residual, size = (jnp.linalg.norm(part / closed.diagonal()) for part in (closed @ opinions - rhs, rhs))
    return residual <= 100 * jnp.finfo(rhs.dtype).eps * size


def _system(problem: Problem, controller: Controller) -> tuple[ClosedPlant, Float[Array, "n m"]]:
    closed = closed_plant(problem, controller)
    return closed, closed.plant.b * controller.offset.reshape(problem.initial.shape) - closed.plant.d

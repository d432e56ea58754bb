"""The optimal steady state, and the offset that makes any gain settle there."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec.analysis.stationarity import solve_stationarity
from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import Controller, closed_plant
from jaxrec.model.problem import Problem


@eqx.filter_jit
def steady_state(problem: Problem) -> Float[Array, "n m"]:
    """z*, the opinions at which the stage cost is least: (Q + AᵀRA) z* = −(c + AᵀR d_z).

    Args:
        problem: the network, its dynamics and the cost.

    Example:
        print(problem.table(jaxrec.steady_state(problem)))
    """
    plant = problem.reduced()
    return solve_stationarity(plant, -jnp.stack([plant.linear_cost(), plant.d]))[0]


@eqx.filter_jit
def settling_controller(problem: Problem, gain: Matrix, target: Float[Array, "n m"]) -> Controller:
    """The controller with this gain whose equilibrium is `target`: B k = d + (A − B K) z."""
    plant = problem.reduced()
    offset = (plant.d + plant.drift(target)) / plant.b - gain @ target
    return Controller(gain, offset.ravel(), plant.cross)


@eqx.filter_jit
def closed_loop_equilibrium(problem: Problem, controller: Controller) -> Float[Array, "n m"]:
    """z∞, which solves (A − B K) z∞ = B k − d. Opinions settle there if the loop is stable."""
    closed = closed_plant(problem, controller)
    rhs = closed.plant.b * controller.offset.reshape(problem.initial.shape) - closed.plant.d
    if problem.states <= thresholds.DENSE_STATES:
        return solve(closed.dense(), rhs.ravel()).reshape(rhs.shape)
    return solve_sparse(lambda z: closed @ z, rhs, closed.diagonal())

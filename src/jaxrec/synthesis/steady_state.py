"""The optimal steady state, and the offset that makes any gain settle there."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.loop_matrix import LoopMatrix
from jaxrec.model.problem import Problem
from jaxrec.synthesis.stationarity import solve_stationarity


@eqx.filter_jit
def steady_state(problem: Problem) -> Float[Array, "n m"]:
    """z*, the opinions at which the stage cost is least: (Q + AᵀRA) z* = −(c + AᵀR d_z)."""
    reduced = problem.reduced()
    return solve_stationarity(reduced, -jnp.stack([reduced.linear_cost(), problem.dynamics.forcing]))[0]


@eqx.filter_jit
def settling_controller(problem: Problem, gain: Matrix, target: Float[Array, "n m"]) -> Controller:
    """The controller with this gain whose equilibrium is `target`: k = d_z + (A − K) z."""
    reduced = problem.reduced()
    offset = problem.dynamics.forcing + reduced.drift(target) - gain @ target
    return Controller(gain, offset.ravel(), reduced.cross)


@eqx.filter_jit
def closed_loop_equilibrium(problem: Problem, controller: Controller) -> Float[Array, "n m"]:
    """z∞, which solves (A − K) z∞ = k − d_z. Opinions settle there if the loop is stable."""
    closed = LoopMatrix.of(problem, controller)
    rhs = controller.offset.reshape(problem.initial.shape) - problem.dynamics.forcing
    if problem.states <= DENSE_STATES:
        return solve(closed.dense(), rhs.ravel()).reshape(rhs.shape)
    return solve_sparse(lambda z: closed @ z, rhs, closed.diagonal())

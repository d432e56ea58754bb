"""The optimal steady state, and the offset that makes any gain settle there."""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.pattern import on_device
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.loop_matrix import LoopMatrix
from jaxrec.model.problem import Problem


@eqx.filter_jit
def steady_state(problem: Problem) -> Float[Array, "n m"]:
    """z*, the opinions at which the stage cost is least: (Q + AᵀRA) z* = −(c + AᵀR d_z)."""
    reduced, forcing = problem.reduced(), problem.dynamics.forcing
    if problem.states <= DENSE_STATES:
        A, Q, R = reduced.A.dense(), reduced.Q.dense(), reduced.R.dense()
        linear = reduced.linear_cost().ravel() + A.T @ (R @ forcing.ravel())
        return solve(Q + A.T @ R @ A, -linear).reshape(forcing.shape)

    def adjoint(vector: Array) -> Array:
        return jax.linear_transpose(reduced.drift, forcing)(reduced.R @ vector)[0]

    network, effort = problem.network, reduced.R.diagonal()
    from_followers = network.weights[:, None] ** 2 * effort[on_device(network.edges.rows)]
    diagonal = reduced.Q.diagonal() + effort * reduced.drift_diagonal() ** 2
    diagonal += jax.ops.segment_sum(from_followers, on_device(network.edges.cols), network.size)
    linear = reduced.linear_cost() + adjoint(forcing)
    return solve_sparse(lambda z: reduced.Q @ z + adjoint(reduced.drift(z)), -linear, diagonal, definite=True)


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

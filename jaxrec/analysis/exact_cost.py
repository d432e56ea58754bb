"""The exact cost of a controller, from Lyapunov equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import is_plain, untraced_arrays
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.analysis.optimality.dense import checked_cost
from jaxrec.analysis.optimality.loops import Parts
from jaxrec.analysis.steady_state import closed_loop_equilibrium
from jaxrec.linalg.dense import solve
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.sparse import DenseMatrix, Matrix
from jaxrec.model.controller import Controller, check_controller, closed_plant
from jaxrec.model.modes import is_separable
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.compiled import compiled

# How many nm × nm matrices a Lyapunov or Riccati solve holds at once.
_DENSE_COPIES = 16


def exact_cost(
    problem: Problem, controller: Controller, disturbance: ArrayLike | None = None
) -> Float[Array, ""]:
    """tr S(K), where (A − K)ᵀS + S(A − K) + Q + KᵀRK = 0; infinite if the loop is not stable.

    Args:
        problem: the network, its dynamics and the cost.
        controller: the policy, which may have been designed for another problem of this size.
        disturbance: B0, for the cost tr(B0ᵀ S B0): a matrix with a row for each state, or a
            diagonal given by its entries.

    Example:
        print(jaxrec.exact_cost(problem, design.controller))
    """
    check_problem(problem)
    check_controller(problem, controller)
    require_dense(problem, "The exact cost", "Use jaxrec.estimate_cost, or the design's bound.")
    # The proof's route has nothing to compile for a small loop, and takes a large one by its topic modes.
    by_modes = problem.states > thresholds.DENSE_STATES and is_separable(problem)
    by_parts = by_modes or problem.states <= thresholds.UNCOMPILED_STATES
    if disturbance is None and by_parts and is_plain(problem, controller):
        # Idle BLAS threads would spin on the cores that XLA needs for the next mode.
        with one_blas_thread():
            cost = sum(map(checked_cost, Parts(problem).loops(controller)))
        if np.isfinite(cost):
            return untraced_arrays(np.array(cost))
    return _exact_cost(problem, controller, excitation_of(problem, disturbance))


def excess_cost(problem: Problem, controller: Controller, initial: Any = None) -> Float[Array, ""]:
    """The paper's J(K, k): the integral of the stage cost less its value at the controller's own equilibrium.

    Since that equilibrium moves with k, J cannot rank offsets. It is infinite if the loop is not stable.

    Args:
        problem: the network, its dynamics and the cost.
        controller: the policy, which may have been designed for another problem of this size.
        initial: the opinions at time zero; the problem's by default.

    Example:
        print(jaxrec.excess_cost(problem, design.controller, initial=1.0))
    """
    check_problem(problem)
    check_controller(problem, controller)
    require_dense(problem, "J(K, k)", "Use jaxrec.simulate.")
    if initial is not None:
        initial = problem.as_opinions(initial, "initial")
    return _excess_cost(problem, controller, problem.initial if initial is None else initial)


def dense_bytes(states: int) -> int:
    """The memory of a Lyapunov or Riccati solve."""
    return 8 * _DENSE_COPIES * states**2


def require_dense(problem: Problem, what: str, remedy: str) -> None:
    """Refuses at once dense work that cannot fit."""
    require_memory(dense_bytes(problem.states), f"{what} for {problem.states:,} states", remedy)


def gain_cost(
    problem: Problem, K: Float[Array, "nm nm"], excitation: Matrix | None = None
) -> Float[Array, ""]:
    """tr(S B0 B0ᵀ), or tr S; infinite if the loop is not stable. For traced use."""
    closed = ClosedPlant(problem.reduced(), DenseMatrix(K, problem.topics))
    S = lyapunov(closed.dense(), closed.dense_stage_cost())
    cost = jnp.trace(S) if excitation is None else jnp.sum(S * excitation.dense())
    return jnp.where(jnp.isnan(cost) & jnp.isfinite(K).all(), jnp.inf, cost)


@compiled
def _exact_cost(problem: Problem, controller: Controller, excitation: Matrix | None) -> Array:
    return gain_cost(problem, closed_plant(problem, controller).dense_gain(), excitation)


@compiled
def _excess_cost(problem: Problem, controller: Controller, initial: Array) -> Array:
    closed = closed_plant(problem, controller)
    plant, F, K = closed.plant, closed.dense(), closed.dense_gain()
    rest = closed_loop_equilibrium(problem, controller).ravel()
    effort = K.T @ plant.R.dense() @ (K @ rest + controller.offset)
    g = plant.Q.dense() @ rest + plant.linear_cost().ravel() + effort
    start = initial.ravel() - rest
    cost = start @ lyapunov(F, closed.dense_stage_cost()) @ start - 2 * solve(F.T, g) @ start
    return jnp.where(jnp.isnan(cost) & jnp.isfinite(K).all(), jnp.inf, cost)

"""The exact cost of a controller, from Lyapunov equations."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError
from jaxrec.linalg.dense import solve
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.sparse import Matrix, cut_tiles
from jaxrec.model import arguments
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.loop_matrix import LoopMatrix
from jaxrec.model.modes import is_separable, map_modes, mode_basis
from jaxrec.model.problem import Problem
from jaxrec.synthesis.disturbance import excitation_of
from jaxrec.synthesis.steady_state import closed_loop_equilibrium

# Beyond this many states a Lyapunov or Riccati solve takes many minutes, so none is made unasked.
EXACT_STATES = 5000
# How many nm × nm matrices a Lyapunov or Riccati solve holds at once.
_DENSE_COPIES = 16
# A gain that couples topic modes by less than this, relatively, does so only through rounding.
_UNMIXED = 1e-12


def exact_cost(
    problem: Problem, controller: Controller, disturbance: ArrayLike | None = None
) -> Float[Array, ""]:
    """tr S(K), where (A − K)ᵀS + S(A − K) + Q + KᵀRK = 0; infinite if the loop is not stable.

    Args:
        disturbance: B0, for the cost tr(B0ᵀ S B0): a matrix with a row for each state, or a
            diagonal given by its entries.
    """
    check_controller(problem, controller)
    require_dense(problem, "The exact cost", "Use jaxrec.estimate_cost, or the design's bound.")
    if (
        disturbance is None
        and problem.states > DENSE_STATES
        and is_concrete(problem, controller)
        and is_separable(problem)
    ):
        gains, mixing = _gain_by_modes(problem, controller)
        if mixing < _UNMIXED:
            return _modal_cost(problem, gains)
    return _exact_cost(problem, controller, excitation_of(problem, disturbance))


def excess_cost(problem: Problem, controller: Controller, initial: Any = None) -> Float[Array, ""]:
    """The paper's J(K, k): the integral of the stage cost less its value at the controller's own equilibrium.

    Since that equilibrium moves with k, J cannot rank offsets. It is infinite if the loop is not stable.

    Args:
        initial: the opinions at time zero; the problem's by default.
    """
    check_controller(problem, controller)
    require_dense(problem, "J(K, k)", "Use jaxrec.simulate.")
    if initial is not None:
        initial = arguments.opinions(initial, "initial", problem.network.roster, problem.topics)
    return _excess_cost(problem, controller, problem.initial if initial is None else initial)


def dense_bytes(states: int) -> int:
    """The memory of a Lyapunov or Riccati solve."""
    return 8 * _DENSE_COPIES * states**2


def require_dense(problem: Problem, what: str, remedy: str) -> None:
    """Refuses at once dense work that cannot fit."""
    require_memory(dense_bytes(problem.states), f"{what} for {problem.states:,} states", remedy)


def check_controller(problem: Problem, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(
            f"Expected a jaxrec.Controller, such as design.controller, not {type(controller).__name__}."
        )
    shape = controller.cross.pattern.size, controller.cross.values.shape[-1]
    if shape != problem.initial.shape[-2:]:
        raise InputError(
            f"The controller is for {shape[0]} agents and {shape[1]} topics, but the problem has "
            f"{problem.network.size} and {problem.topics}. Design one for this problem."
        )


def gain_cost(
    problem: Problem, K: Float[Array, "nm nm"], excitation: Matrix | None = None
) -> Float[Array, ""]:
    """tr(S B0 B0ᵀ), or tr S; infinite if the loop is not stable. For traced use."""
    reduced = problem.reduced()
    S = lyapunov(reduced.A.dense() - K, reduced.Q.dense() + K.T @ reduced.R.dense() @ K)
    cost = jnp.trace(S) if excitation is None else jnp.sum(S * excitation.dense())
    return jnp.where(jnp.isnan(cost) & jnp.isfinite(K).all(), jnp.inf, cost)


@eqx.filter_jit
def _gain_by_modes(
    problem: Problem, controller: Controller
) -> tuple[Float[Array, "m n n"], Float[Array, ""]]:
    """The gain within each topic mode, and the relative size of its largest entry between modes."""
    _, basis = mode_basis(problem)
    K = _gain_here(problem, controller)
    tiles = jnp.einsum("ijab,ak,bl->klij", cut_tiles(K, problem.topics), basis, basis)
    sizes, own = jnp.abs(tiles).max((2, 3)), jnp.arange(problem.topics)
    return tiles[own, own], sizes.at[own, own].set(0).max() / (1 + sizes.max())


@eqx.filter_jit
def _modal_cost(problem: Problem, gains: Float[Array, "m n n"]) -> Array:
    return map_modes(gain_cost, problem, gains).sum()


@eqx.filter_jit
def _exact_cost(problem: Problem, controller: Controller, excitation: Matrix | None) -> Array:
    return gain_cost(problem, _gain_here(problem, controller), excitation)


def _gain_here(problem: Problem, controller: Controller) -> Float[Array, "nm nm"]:
    """What is applied is w, so a controller designed for other weights has another K in this problem."""
    return controller.gain + controller.cross.dense() - problem.reduced().cross.dense()


@eqx.filter_jit
def _excess_cost(problem: Problem, controller: Controller, initial: Array) -> Array:
    reduced, closed = problem.reduced(), LoopMatrix.of(problem, controller).dense()
    Q, R, K = reduced.Q.dense(), reduced.R.dense(), reduced.A.dense() - closed
    rest = closed_loop_equilibrium(problem, controller).ravel()
    g = Q @ rest + reduced.linear_cost().ravel() + K.T @ R @ (K @ rest + controller.offset)
    start = initial.ravel() - rest
    cost = start @ lyapunov(closed, Q + K.T @ R @ K) @ start - 2 * solve(closed.T, g) @ start
    return jnp.where(jnp.isnan(cost) & jnp.isfinite(K).all(), jnp.inf, cost)

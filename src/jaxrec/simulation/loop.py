"""The closed loop as a vector field, with the costs that accumulate along it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.problem import Problem
from jaxrec.model.reduced import ReducedProblem
from jaxrec.synthesis.steady_state import closed_loop_equilibrium

# The opinions, and the integrals of the energy and then of each of the cost's terms.
State = tuple[Float[Array, "n m"], Float[Array, " 7"]]


class ClosedLoop(eqx.Module):
    """A problem's dynamics under a controller, which may have been designed for another problem.

    Attributes:
        equilibrium: z∞, about which energy is measured; zero where it could not be found.
        settles: whether z∞ was found.
        uncontrolled: z_eq, from which deviation is measured.
    """

    problem: Problem
    controller: Controller
    reduced: ReducedProblem
    equilibrium: Float[Array, "n m"]
    settles: Array
    uncontrolled: Float[Array, "n m"]
    resting_recommendation: Float[Array, "n m"]

    def __init__(self, problem: Problem, controller: Controller | None) -> None:
        self.problem, self.reduced = problem, problem.reduced()
        self.controller = _no_intervention(problem) if controller is None else controller
        self.uncontrolled = problem.dynamics.equilibrium()
        rest = self.uncontrolled if controller is None else closed_loop_equilibrium(problem, controller)
        self.settles = jnp.isfinite(rest).all()
        self.equilibrium = jnp.where(self.settles, rest, 0)
        self.resting_recommendation = self.controller(self.equilibrium)

    def start(self, opinions: Float[Array, "n m"]) -> State:
        return opinions, jnp.zeros(1 + len(TERMS), opinions.dtype)

    def rates(self, opinions: Float[Array, "n m"]) -> State:
        """The time derivative of the state, which depends on the opinions alone."""
        recommendation = self.controller(opinions)
        terms = self.problem.cost_terms(opinions, recommendation, self.uncontrolled)
        costs = jnp.stack([self._energy(opinions, recommendation), *(terms[term] for term in TERMS)])
        return self.problem.dynamics(opinions, recommendation), costs

    def diagonal(self) -> Float[Array, "n m"]:
        """The diagonal of A − K."""
        feedback = self.controller.feedback.diagonal() + self.controller.cross.diagonal()
        return self.problem.dynamics.drift_diagonal() - 1 - feedback

    def fastest_rate(self) -> Float[Array, ""]:
        """An upper bound on the spectral radius of A − K, from absolute row sums."""
        dynamics, ones = self.problem.dynamics, jnp.ones_like(self.equilibrium)
        social = 2 + dynamics.anchoring + 2 * dynamics.network.degrees()
        feedback = _absolute(self.controller.feedback) @ ones + _absolute(self.controller.cross) @ ones
        return jnp.max(social[:, None] + jnp.abs(dynamics.coupling).sum(1) + feedback)

    def _energy(self, opinions: Array, recommendation: Array) -> Float[Array, ""]:
        z = opinions - self.equilibrium
        s = recommendation - self.resting_recommendation + self.reduced.cross @ z
        return jnp.vdot(z, self.reduced.Q @ z) + jnp.vdot(s, self.reduced.R @ s)


def vector_field(time: Any, state: State, loop: ClosedLoop) -> State:
    """`loop.rates`, as Diffrax calls it."""
    return loop.rates(state[0])


def _no_intervention(problem: Problem) -> Controller:
    """w = z."""
    zeros = jnp.zeros_like(problem.initial)
    return Controller(TiledMatrix.from_diagonal(zeros - 1), zeros.ravel(), TiledMatrix.from_diagonal(zeros))


def _absolute(matrix: Matrix) -> Matrix:
    return jax.tree.map(jnp.abs, matrix)

"""The closed loop as a vector field, with the costs that accumulate along it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec.analysis.steady_state import closed_loop_equilibrium
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.plant import ClosedPlant, Plant
from jaxrec.model.problem import Problem
from jaxrec.programs.shared import shared

# The opinions, and the integrals of the energy and then of each of the cost's terms.
State = tuple[Float[Array, "n m"], Float[Array, " 7"]]
Policy = Callable[[Float[Array, "n m"]], Float[Array, "n m"]]

_POWER_ITERATIONS = 8


class ClosedLoop(eqx.Module):
    """A problem's dynamics under a policy, which may have been designed for another problem.

    Attributes:
        limits: the lowest and highest recommendations that people can be shown, if any.
        equilibrium: about which energy is measured. For a `Controller` it is z∞ without limits, or zero
            where that could not be found. For any other policy it is z_eq.
        settles: whether it was found.
        uncontrolled: z_eq, from which deviation is measured.
        fastest_rate: a bound on the spectral radius of the Jacobian; an estimate for a user's policy.
    """

    problem: Problem
    policy: Policy
    limits: tuple[Array, Array] | None
    plant: Plant
    equilibrium: Float[Array, "n m"]
    settles: Array
    uncontrolled: Float[Array, "n m"]
    resting_recommendation: Float[Array, "n m"]
    fastest_rate: Float[Array, ""]

    def __init__(
        self,
        problem: Problem,
        policy: Policy | None,
        limits: tuple[Array, Array] | None,
        initial: Array,
        uncontrolled: Array,
        rest: Array,
    ) -> None:
        self.problem, self.plant, self.limits = problem, problem.reduced(), limits
        self.policy = _no_intervention(problem) if policy is None else policy
        self.uncontrolled = uncontrolled
        designed = policy if isinstance(policy, Controller) else None
        self.settles = jnp.isfinite(rest).all()
        self.equilibrium = jnp.where(self.settles, rest, 0)
        self.resting_recommendation = self.equilibrium if designed is None else designed(self.equilibrium)
        dynamics = problem.dynamics
        social = 1 + dynamics.anchoring + 2 * dynamics.ties.degrees()
        rates = (
            social[:, None]
            + jnp.abs(dynamics.coupling).sum(1)
            + self.plant.b * (1 + sensitivity(self.policy, initial))
        )
        if dynamics.overrides("__call__", "drift"):
            rates = jnp.maximum(rates, sensitivity(self.drift, initial))
        self.fastest_rate = jax.lax.stop_gradient(rates).max()

    @property
    def is_affine(self) -> bool:
        return self.is_linear_unless_clipped and self.limits is None

    @property
    def is_linear_unless_clipped(self) -> bool:
        return isinstance(self.policy, Controller) and not self.problem.dynamics.overrides("__call__")

    def start(self, opinions: Float[Array, "n m"]) -> State:
        return opinions, jnp.zeros(1 + len(TERMS), opinions.dtype)

    def recommend(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """What people are shown: the policy's w, within the limits."""
        wanted = jnp.asarray(self.policy(opinions), opinions.dtype)
        return wanted if self.limits is None else jnp.clip(wanted, *self.limits)

    def saturates(self, opinions: Float[Array, "n m"]) -> Bool[Array, ""]:
        return self._clipped(opinions).any()

    def drift(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return self.problem.dynamics(opinions, self.recommend(opinions))

    def rates(self, opinions: Float[Array, "n m"]) -> State:
        """The time derivative of the state, which depends on the opinions alone."""
        recommendation = self.recommend(opinions)
        terms = self.problem.cost_terms(opinions, recommendation, self.uncontrolled)
        costs = jnp.stack([self._energy(opinions, recommendation), *(terms[term] for term in TERMS)])
        return self.problem.dynamics(opinions, recommendation), costs

    def diagonal(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """The diagonal of the drift's Jacobian, leaving out the share of a user's policy."""
        unsteered = self.problem.dynamics.drift_diagonal() - self.plant.b
        if not isinstance(self.policy, Controller):
            return unsteered
        steered = ClosedPlant(self.plant, self.policy.feedback, self.policy.cross).diagonal()
        return jnp.where(self._clipped(opinions), unsteered, steered)

    def _clipped(self, opinions: Array) -> Array:
        if self.limits is None:
            return jnp.array(False)
        wanted, (low, high) = self.policy(opinions), self.limits
        return (wanted < low) | (wanted > high)

    def _energy(self, opinions: Array, recommendation: Array) -> Float[Array, ""]:
        z = opinions - self.equilibrium
        s = recommendation - self.resting_recommendation + self.plant.cross @ z
        return jnp.vdot(z, self.plant.Q @ z) + jnp.vdot(s, self.plant.R @ s)


def close_loop(
    problem: Problem, policy: Policy | None, limits: tuple[Array, Array] | None, initial: Array
) -> ClosedLoop:
    uncontrolled = problem.dynamics.equilibrium()
    rest = closed_loop_equilibrium(problem, policy) if isinstance(policy, Controller) else uncontrolled
    loop = _compiled_loop(problem, policy, limits, initial, uncontrolled, rest)
    # Compiled code returns copies, and a gain may take gigabytes.
    return eqx.tree_at(lambda own: own.policy, loop, policy) if isinstance(policy, Controller) else loop


@shared
def _compiled_loop(*arguments: Any) -> ClosedLoop:
    return ClosedLoop(*arguments)


def vector_field(time: Any, state: State, loop: ClosedLoop) -> State:
    """`loop.rates`, as Diffrax calls it."""
    return loop.rates(state[0])


def _no_intervention(problem: Problem) -> Controller:
    """w = z."""
    zeros = jnp.zeros_like(problem.initial)
    return Controller(TiledMatrix.from_diagonal(zeros - 1), zeros.ravel(), TiledMatrix.from_diagonal(zeros))


def sensitivity(policy: Policy, opinions: Array) -> Array:
    """A controller's absolute row sums; for any other policy, its Jacobian's spectral radius here."""
    if isinstance(policy, Controller):
        ones = jnp.ones_like(opinions)
        return _absolute(policy.feedback) @ ones + _absolute(policy.cross) @ ones

    def iterate(vector: Array, _: None) -> tuple[Array, Array]:
        _, image = jax.jvp(lambda z: jnp.asarray(policy(z), z.dtype), (opinions,), (vector,))
        image = jax.lax.stop_gradient(image)
        growth = jnp.abs(image).max()
        return image / jnp.where(growth > 0, growth, 1), growth

    irregular = jnp.cos(jnp.arange(opinions.size, dtype=opinions.dtype) ** 2).reshape(opinions.shape)
    _, growths = jax.lax.scan(iterate, irregular, length=_POWER_ITERATIONS)
    return jnp.where(jnp.isfinite(growths), growths, 0).max()


def _absolute(matrix: Matrix) -> Matrix:
    return jax.tree.map(jnp.abs, matrix)

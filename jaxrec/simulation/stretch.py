"""A real loop between two instants of its schedule, as a vector field."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS
from jaxrec.model.platform import nearest_allowed
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import LocalObserver
from jaxrec.simulation.closed_loop import State, sensitivity

Opinions = Float[Array, "n m"]


class Memoryless(AbstractPolicy):
    """A `Controller`, or any function of the opinions alone."""

    function: Callable[[Array], Array]

    def recommend(self, time: Array, opinions: Opinions, state: None) -> Opinions:
        return self.function(opinions)


class Energy(eqx.Module):
    """z̃ᵀQz̃ + s̃ᵀRs̃, about these opinions and recommendations."""

    opinions: Opinions
    recommendations: Opinions
    Q: TiledMatrix
    R: TiledMatrix
    cross: TiledMatrix

    def __call__(self, opinions: Opinions, shown: Opinions) -> Float[Array, ""]:
        z = opinions - self.opinions
        s = shown - self.recommendations + self.cross @ z
        return jnp.vdot(z, self.Q @ z) + jnp.vdot(s, self.R @ s)


class Stretch(eqx.Module):
    """To a solver it is a `ClosedLoop`, whose "opinions" are one vector: z, the policy's state and the time.

    Attributes:
        layout: those three, for their shapes.
        held: the recommendations in force, if they are held.
        error: the noise on the readings, if there is any.
    """

    problem: Problem
    policy: AbstractPolicy
    layout: tuple[Opinions, Any, Array]
    uncontrolled: Opinions
    energy: Energy
    held: Opinions | None
    error: Opinions | None
    fastest_rate: Float[Array, ""]
    limits: ClassVar[None] = None

    def parts(self, vector: Array) -> tuple[Opinions, Any, Array]:
        return ravel_pytree(self.layout)[1](vector)

    def start(self, vector: Array) -> State:
        return vector, jnp.zeros(1 + len(TERMS), vector.dtype)

    def seen(self, opinions: Opinions) -> Opinions:
        observed, readings = (
            self.problem.constraints.observed,
            opinions + (0 if self.error is None else self.error),
        )
        return readings if observed is None else jnp.where(observed[:, None], readings, 0)

    def wanted(self, vector: Array) -> Opinions:
        opinions, state, time = self.parts(vector)
        wish = jnp.asarray(self.policy.recommend(time, self.seen(opinions), state), opinions.dtype)
        # Clipping twice would halve the derivative at a limit.
        allowed = nearest_allowed(self.problem.constraints, wish)
        return jnp.where(allowed == wish, wish, allowed)

    def shown(self, vector: Array) -> Opinions:
        given = self.wanted(vector) if self.held is None else self.held
        return jnp.where(self.problem.constraints.reach[:, None], given, self.parts(vector)[0])

    def rates(self, vector: Array) -> State:
        (opinions, state, time), shown = self.parts(vector), self.shown(vector)
        seen, reached = self.seen(opinions), self.problem.constraints.reach[:, None]
        own = self.policy.rate(time, seen, jnp.where(reached, shown, seen), state)
        terms = self.problem.cost_terms(opinions, shown, self.uncontrolled)
        costs = jnp.stack([self.energy(opinions, shown), *(terms[term] for term in TERMS)])
        return ravel_pytree((self.problem.dynamics(opinions, shown), own, jnp.ones_like(time)))[0], costs

    def diagonal(self, vector: Array) -> Array:
        """Roughly that of the Jacobian."""
        dynamics, (_, state, time) = self.problem.dynamics, self.parts(vector)
        own = dynamics.drift_diagonal() - self.problem.constraints.reach[:, None] * dynamics.responsiveness
        state = jax.tree.map(jnp.zeros_like, state)
        if (estimator := getattr(self.policy, "estimator", None)) is not None:
            modelled = own
            if isinstance(estimator, LocalObserver):
                modelled = jnp.where(estimator.seen, -2 * estimator.speed + own * (not estimator.learns), own)
            state = state._replace(opinions=modelled)
        return ravel_pytree((own, state, 0 * time))[0]

    def measured_rate(self, vector: Array) -> Float[Array, ""]:
        """An estimate of the fastest: a bound for the network and a gain, and a measurement for the rest."""
        dynamics, policy = self.problem.dynamics, self.policy
        gain = policy.function if isinstance(policy, Memoryless) else policy
        feedback = sensitivity(gain, self.layout[0]) if isinstance(gain, Controller) else 0
        social = 1 + dynamics.anchoring + 2 * dynamics.ties.degrees()
        bound = social[:, None] + jnp.abs(dynamics.coupling).sum(1) + dynamics.responsiveness * (1 + feedback)
        return jax.lax.stop_gradient(
            jnp.maximum(bound.max(), sensitivity(lambda x: self.rates(x)[0], vector))
        )

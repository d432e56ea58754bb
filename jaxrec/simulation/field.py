"""A closed loop between two instants, as a vector field, with the costs that accumulate along it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxrec._tracing import untraced_arrays, with_namespace
from jaxrec.linalg.sparse import TiledMatrix, absolute
from jaxrec.model.cost import TERMS
from jaxrec.model.platform import at_limits, delivered, nearest_allowed, seen_part
from jaxrec.simulation.loop import Loop

Opinions = Float[Array, "n m"]
# The opinions, the policy's state and the time as one vector; and the integrals of the energy and the terms.
State = tuple[Float[Array, " size"], Float[Array, " 7"]]

_POWER_ITERATIONS = 8


class Energy(eqx.Module):
    """z̃ᵀQz̃ + s̃ᵀRs̃, about these opinions and recommendations, which are zero if they were not `found`."""

    opinions: Opinions
    recommendations: Opinions
    found: Bool[Array, ""]
    Q: TiledMatrix
    R: TiledMatrix
    cross: TiledMatrix

    @property
    def equilibrium(self) -> Opinions:
        xp, (found, opinions) = with_namespace((self.found, self.opinions))
        return untraced_arrays(xp.where(found, opinions, xp.nan))

    def __call__(self, opinions: Opinions, shown: Opinions) -> Float[Array, ""]:
        z = opinions - self.opinions
        s = shown - self.recommendations + self.cross @ z
        # Not a dot product, which XLA rounds in another way under `grad`.
        return jnp.sum(z * (self.Q @ z) + s * (self.R @ s))


class Field(eqx.Module):
    """What a solver integrates.

    Attributes:
        layout: the opinions, the policy's state and the time at the start. An autonomous policy has no time.
        uncontrolled: z_eq.
        fastest_rate: a bound on the spectral radius of the Jacobian; an estimate for a user's code.
        held: the recommendations in force, if they are held.
        error: the noise on the readings, if there is any.
    """

    loop: Loop
    layout: tuple[Opinions, Any, Array | None]
    uncontrolled: Opinions
    energy: Energy
    fastest_rate: Float[Array, ""]
    held: Opinions | None = None
    error: Opinions | None = None

    @property
    def initial(self) -> Array:
        return ravel_pytree(self.layout)[0]

    def parts(self, vector: Array) -> tuple[Opinions, Any, Any]:
        return ravel_pytree(self.layout)[1](vector)

    def start(self, vector: Array) -> State:
        return vector, jnp.zeros(1 + len(TERMS), vector.dtype)

    def on_opinions(self, values: Array) -> Array:
        """A vector with these values for the opinions, and zeros for the rest."""
        opinions, *others = self.layout
        zeros = jax.tree.map(jnp.zeros_like, others)
        return ravel_pytree((jnp.broadcast_to(values, opinions.shape), zeros))[0]

    def seen(self, opinions: Opinions) -> Opinions:
        return seen_part(self.loop.platform, opinions if self.error is None else opinions + self.error)

    def wish(self, vector: Array) -> Opinions:
        opinions, state, time = self.parts(vector)
        return jnp.asarray(self.loop.policy.recommend(time, self.seen(opinions), state), opinions.dtype)

    def allowed(self, vector: Array) -> Opinions:
        return nearest_allowed(self.loop.platform, self.wish(vector))

    def shown(self, vector: Array) -> Opinions:
        given = self.allowed(vector) if self.held is None else self.held
        return delivered(self.loop.platform, given, self.parts(vector)[0])

    def clipped(self, vector: Array) -> Array:
        """For each state. A policy with events may clip itself, so there a limit that is met counts."""
        shown = self.shown(vector)
        return at_limits(self.loop.platform, shown) & (self.loop.has_events or shown != self.wish(vector))

    def rates(self, vector: Array) -> State:
        """The time derivative of the state, which depends on the vector alone."""
        (opinions, state, time), shown, loop = self.parts(vector), self.shown(vector), self.loop
        seen = self.seen(opinions)
        own = loop.policy.rate(time, seen, delivered(loop.platform, shown, seen), state)
        terms = loop.problem.cost_terms(opinions, shown, self.uncontrolled)
        costs = jnp.stack([self.energy(opinions, shown), *(terms[term] for term in TERMS)])
        clock = jax.tree.map(jnp.ones_like, time)
        return ravel_pytree((loop.problem.dynamics(opinions, shown), own, clock))[0], costs

    def drift(self, vector: Array) -> Array:
        return self.rates(vector)[0]

    def diagonal(self, vector: Array) -> Array:
        """Roughly that of the Jacobian, to precondition implicit steps."""
        loop, (opinions, state, time) = self.loop, self.parts(vector)
        dynamics = loop.problem.dynamics
        pull = delivered(loop.platform, dynamics.responsiveness * jnp.ones_like(opinions), 0)
        own = unsteered = dynamics.drift_diagonal() - pull
        if (controller := loop.controller) is not None:
            steered = unsteered - pull * (controller.feedback.diagonal() + controller.cross.diagonal())
            own = jnp.where(self.clipped(vector), unsteered, steered)
        clock = jax.tree.map(jnp.zeros_like, time)
        return ravel_pytree((own, loop.policy.state_diagonal(unsteered, state), clock))[0]

    def measured_rate(self) -> Float[Array, ""]:
        """For `fastest_rate`: a bound for the network and a gain, and a measurement for anything else."""
        loop, start = self.loop, self.initial
        dynamics, gain = loop.problem.dynamics, loop.policy.affine_part
        ones = jnp.ones_like(self.uncontrolled)
        feedback: Any = 0
        if gain is not None:
            feedback = absolute(gain.feedback) @ ones + absolute(gain.cross) @ ones
        elif not loop.has_events:
            feedback = _spectral_radius(lambda vector: self.wish(vector).ravel(), start)
        social = 1 + dynamics.anchoring + 2 * dynamics.ties.degrees()
        steering = dynamics.responsiveness * (1 + feedback)
        rate = jnp.max(social[:, None] + jnp.abs(dynamics.coupling).sum(1) + steering)
        if loop.has_events or dynamics.has_own_code:
            rate = jnp.maximum(rate, _spectral_radius(self.drift, start))
        return jax.lax.stop_gradient(rate)


def vector_field(time: Any, state: State, field: Field) -> State:
    """`field.rates`, as Diffrax calls it."""
    return field.rates(state[0])


def _spectral_radius(function: Callable[[Array], Array], point: Array) -> Array:
    """That of the function's Jacobian here, by the power method."""

    def iterate(vector: Array, _: None) -> tuple[Array, Array]:
        image = jax.lax.stop_gradient(jax.jvp(function, (point,), (vector,))[1])
        growth = jnp.abs(image).max()
        return image / jnp.where(growth > 0, growth, 1), growth

    irregular = jnp.cos(jnp.arange(point.size, dtype=point.dtype) ** 2)
    _, growths = jax.lax.scan(iterate, irregular, length=_POWER_ITERATIONS)
    return jnp.where(jnp.isfinite(growths), growths, 0).max()

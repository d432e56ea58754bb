"""Policies that know the time and have a state of their own."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.model.network import Network


class AbstractPolicy(eqx.Module):
    """A policy with a state, which `simulate` integrates along with the opinions.

    A subclass defines `recommend`, and for a state also `start` and `rate`. The state is any pytree of
    arrays of floats. Opinions come as the platform sees them: with its noise, and zero for unseen agents.

    Example:
        class Integrating(jaxrec.AbstractPolicy):
            def start(self, opinions):
                return jnp.zeros_like(opinions)

            def rate(self, time, opinions, shown, state):
                return opinions

            def recommend(self, time, opinions, state):
                return -0.5 * state * jnp.tanh(time)

        print(jaxrec.simulate(problem, Integrating()).state[-1])
    """

    @abc.abstractmethod
    def recommend(
        self, time: Float[Array, ""], opinions: Float[Array, "n m"], state: Any
    ) -> Float[Array, "n m"]:
        """What it would show. The platform then applies its limits, reach, interval and catalogue.

        Args:
            time, opinions, state: as they are now.
        """

    def start(self, opinions: Float[Array, "n m"]) -> Any:
        """The state at time zero; by default there is none.

        Args:
            opinions: those at time zero.
        """
        return None

    def rate(
        self, time: Float[Array, ""], opinions: Float[Array, "n m"], shown: Float[Array, "n m"], state: Any
    ) -> Any:
        """The state's time derivative, which has the state's shape.

        Args:
            time, opinions, state: as they are now.
            shown: what people really get.
        """
        return jax.tree.map(jnp.zeros_like, state)

    # What follows tells the simulator more of jaxrec's own policies, and is not for subclasses.

    # Whether it ignores the time, which then need not be integrated.
    autonomous: ClassVar[bool] = False

    @property
    def affine_part(self) -> Any:
        # The `Controller` whose gain it applies, if any.
        return None

    def state_diagonal(self, of_opinions: Float[Array, "n m"], state: Any) -> Any:
        # Roughly the diagonal of the Jacobian of `rate`, given that of the opinions without feedback.
        return jax.tree.map(jnp.zeros_like, state)

    @property
    def review_gap(self) -> float | None:
        # If it keeps a plan, the least time between two reviews of it.
        return None

    def next_review(self, last: Float[Array, ""]) -> Float[Array, ""]:
        return last + jnp.inf

    def first_plan(self) -> Any:
        return None

    def next_plan(self, plan: Any, state: Any) -> Any:
        return plan

    def following(self, plan: Any, network: Network) -> Self:
        """Itself under this plan, while this network is in force."""
        return self


class Memoryless(AbstractPolicy):
    """Any function of the opinions alone."""

    function: Callable[[Array], Array]
    autonomous = True

    def recommend(self, time: Array, opinions: Float[Array, "n m"], state: None) -> Float[Array, "n m"]:
        return self.function(opinions)

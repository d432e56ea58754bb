"""Policies that know the time and have a state of their own."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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

    # jaxrec's own policies also keep a plan, which they revise now and then, and watch the network.

    def review_times(self, horizon: float) -> np.ndarray:
        return np.zeros(0)

    def first_plan(self) -> Any:
        return None

    def next_plan(self, plan: Any, state: Any) -> Any:
        return plan

    def following(self, plan: Any, network: Network) -> Self:
        """Itself under this plan, while this network is in force."""
        return self

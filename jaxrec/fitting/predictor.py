"""The model's prediction of each observation from those before it.

Between two times it follows the dynamics. At an observation it moves by the share `trust` towards what was
seen. With a trust of 0 it is one free run, as suits noise in the measurements; with 1 it restarts every time,
as suits opinions that are jolted from outside. The trust is fitted along with the model.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg.runs import PackedLaplacian
from jaxrec.model.dynamics import Dynamics

# A step is Taylor's series of this order. It is stable while the fastest rate times its length is below 3.5.
ORDER, LONGEST_STEP = 6, 3.0

Opinions = Float[Array, "n episodes m"]
Grid = Float[Array, "times n episodes m"]


class Parameters(NamedTuple):
    """Arrays of NumPy or JAX: each rate by group, the coupling less some multiple of I, and one number."""

    influence: Any
    anchoring: Any
    responsiveness: Any
    mixing: Any
    trust: Any


class Prediction(NamedTuple):
    """Of each observation; and the opinions and beliefs at the end."""

    values: Grid
    opinions: Opinions
    beliefs: Opinions


class Predictor(eqx.Module):
    """Its unknowns are the parameters and the `starts`: first opinions and beliefs, or None if as seen.

    Attributes:
        values, shown: zero at gaps.
        counted: the observations whose errors are to be least.
        time, length: for each step, the time of the grid that it leads to, and its length in each episode.
        last: for each time, the step that arrives there.
        shift: tr(shiftᵀ mixing) is about the mixing's largest eigenvalue, which is taken off.
        pull: how strongly starts are drawn to `typical`: at most the noise, over the opinions' spread.
        tied: whether the beliefs are the fitted first opinions.
    """

    network: PackedLaplacian
    group: Int[Array, " n"]
    values: Grid
    seen: Bool[Array, "times n episodes m"]
    first: Bool[Array, "times n episodes m"]
    counted: Bool[Array, "times n episodes m"]
    shown: Grid | None
    steered: Bool[Array, "times n episodes m"] | None
    typical: Opinions
    time: Int[Array, " steps"]
    length: Float[Array, "steps episodes"]
    last: Int[Array, " times"]
    shift: Float[Array, "m m"]
    pull: Float[Array, ""]
    tied: Bool[Array, ""]

    @property
    def _steps(self) -> tuple[Array, Array, Array]:
        """Each one's time and length, and whether it arrives there."""
        return self.time, self.length, self.last[self.time] == jnp.arange(len(self.time))

    def residuals(self, parameters: Parameters, starts: Array | None) -> tuple[Array, Prediction]:
        """Those of the observations, and after them any of the starts."""
        found = self.predict(parameters, starts)
        errors = jnp.where(self.counted, found.values - self.values, 0)
        if starts is None:
            return errors, found
        return jnp.concatenate([errors, self.pull * (starts - self.typical)]), found

    def coupling(self, mixing: Float[Array, "m m"]) -> Float[Array, "m m"]:
        return mixing + (1 - jnp.vdot(self.shift, mixing)) * jnp.eye(len(mixing))

    def predict(self, parameters: Parameters, starts: Array | None) -> Prediction:
        influence, anchoring, responsiveness = (values[self.group] for values in parameters[:3])
        coupling = self.coupling(parameters.mixing)
        network: Any = self.network  # the drift needs only its Laplacian
        dynamics = Dynamics(network, coupling, anchoring, self.typical[:, 0], given_influence=influence)
        drift = jax.vmap(dynamics.drift, 1, 1)

        def advance(
            state: tuple[Opinions, Opinions], step: tuple
        ) -> tuple[tuple[Opinions, Opinions], Opinions]:
            (z, beliefs), (time, length, arrives) = state, step
            length, forcing = length[:, None], anchoring[:, None, None] * beliefs
            pull = jnp.zeros((), z.dtype)
            if self.shown is not None and self.steered is not None:
                pull = responsiveness[:, None, None] * self.steered[time]
                forcing += pull * self.shown[time]

            def term(series: Opinions, order: Array) -> tuple[Opinions, None]:
                return z + length / order * (drift(series) - pull * series + forcing), None

            z = predicted = jax.lax.scan(term, z, jnp.arange(ORDER, 0, -1, dtype=z.dtype))[0]
            z = jnp.where(arrives & self.seen[time], z + parameters.trust * (self.values[time] - z), z)
            if starts is None:
                z, beliefs = (
                    jnp.where(arrives & self.first[time], self.values[time], old) for old in (z, beliefs)
                )
            return (z, beliefs), predicted

        begin: Any = (
            (self.typical, self.typical) if starts is None else (starts[0], jnp.where(self.tied, *starts))
        )
        end, predicted = jax.lax.scan(advance, begin, self._steps)
        return Prediction(predicted[self.last], *end)

    def curvature_of_starts(self, parameters: Parameters) -> Float[Array, "2 2 n episodes m"]:
        """Roughly each opinion's own 2 × 2 block of the normal equations, as if the others stood still."""
        influence, anchoring, responsiveness = (values[self.group, None, None] for values in parameters[:3])
        own = anchoring + influence * self.network.degrees[:, None, None]

        def advance(state: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
            (effects, total), (time, length, arrives) = state, step
            rate = own + (0 if self.steered is None else responsiveness * self.steered[time])
            kept = jnp.exp(-rate * length[:, None])
            effects = (kept * effects).at[1].add(anchoring / rate * (1 - kept))
            total += (arrives & self.counted[time]) * effects[:, None] * effects
            return (effects * (1 - parameters.trust * (arrives & self.seen[time])), total), None

        effects = jnp.zeros((2, *self.typical.shape)).at[0].set(1)
        total = jax.lax.scan(advance, (effects, 0 * effects[:, None] * effects), self._steps)[0][1]
        total = jnp.where(self.tied, jnp.zeros_like(total).at[0, 0].set(total.sum((0, 1))), total)
        # Those who are seldom seen still show in their followers.
        floor = self.pull**2 + 0.02 * jnp.einsum("aa...->a...", total).mean((1, 2, 3), keepdims=True)
        return total + jnp.eye(2)[:, :, None, None, None] * floor

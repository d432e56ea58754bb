"""One step of training: the objective, its gradient, and the optimizer's update, as one program."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxrec._tracing import with_fields
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.loop import Loop
from jaxrec.studies.descent import AbstractDescent, Search
from jaxrec.training.objective import Objective
from jaxrec.training.parameters import joined

# Where there is no gradient: how many pairs of random perturbations estimate one, and their size, as a share
# of that of the array or of the second number, whichever is larger.
PAIRS, _SPREAD, _LEAST_SIZE = 4, 0.05, 0.4


class PolicyDescent(AbstractDescent):
    """A position is the list of the policy's arrays that are trained, and `warm` counts the steps.

    Attributes:
        places: their numbers among the leaves of the loop's policy.
        blind: for each, whether the simulation has no gradient in it.
    """

    loop: Loop
    objective: Objective
    tolerance: float
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    blind: tuple[bool, ...] = eqx.field(static=True)

    def start(self) -> Search:
        leaves = jax.tree.leaves(self.loop.policy)
        # A weakly typed array would change its type in the first step, and compile the step again.
        position = [jnp.asarray(np.asarray(leaves[place])) for place in self.places]
        return self.start_at(position, jnp.array(0, int))

    def loop_at(self, position: list[Array]) -> Loop:
        return with_fields(self.loop, policy=joined(self.loop.policy, self.places, position))

    def evaluate(self, position: list[Array]) -> Array:
        return self.objective(self.loop_at(position))

    @compiled
    def step(self, search: Search) -> tuple[Search, tuple[Array, ...]]:
        value, gradient = self._with_gradient(search)
        after, _ = self.advanced(search, value, gradient, self.evaluate)
        sizes = jnp.stack([jnp.abs(part).max(initial=0) for part in gradient])
        return with_fields(after, warm=search.warm + 1), (
            value,
            optax.tree.norm(gradient),
            0.5**search.halvings,
            sizes,
        )

    def _with_gradient(self, search: Search) -> tuple[Array, list[Array]]:
        position = search.position
        if all(self.blind):
            return self.evaluate(position), self._smoothed_gradient(position, search.warm)
        value, gradient = jax.value_and_grad(self.evaluate)(position)
        if any(self.blind):
            estimates = self._smoothed_gradient(position, search.warm)
            gradient = [pair[blind] for blind, *pair in zip(self.blind, gradient, estimates, strict=True)]
        return value, gradient

    def _smoothed_gradient(self, position: list[Array], number: Array) -> list[Array]:
        """That of the objective averaged over random perturbations, as evolution strategies estimate it."""

        def estimate(key: Array) -> list[Array]:
            keys, spreads = jax.random.split(key, len(position)), list(map(spread_of, position))
            signs = [
                blind * jax.random.rademacher(key, part.shape, part.dtype)
                for key, part, blind in zip(keys, position, self.blind, strict=True)
            ]

            def moved(side: Array) -> Array:
                return self.evaluate(
                    jax.tree.map(
                        lambda part, spread, sign: part + side.astype(part.dtype) * spread * sign,
                        position,
                        spreads,
                        signs,
                    )
                )

            ahead, behind = jax.lax.map(moved, jnp.array([1.0, -1.0]))
            slope = jnp.nan_to_num(ahead - behind, posinf=0, neginf=0) / 2
            return [
                (slope * sign / spread).astype(sign.dtype)
                for sign, spread in zip(signs, spreads, strict=True)
            ]

        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), number), PAIRS)
        return [part.mean(0) for part in jax.lax.map(estimate, keys)]


def spread_of(array: Any) -> Array:
    return _SPREAD * jnp.maximum(jnp.sqrt(jnp.mean(array**2)), _LEAST_SIZE)

"""The built-in policy to train: a design, plus a correction from a small network that all agents share."""

from itertools import pairwise
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.network import Network
from jaxrec.model.platform import delivered, nearest_allowed, seen_part
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.policies.checking import Affine
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern

_HIDDEN, _INPUTS = 16, 4
# A unit of the network's output, as a share of the size of opinions.
_OUTPUT_SHARE = 0.2


class SharedNetwork(AbstractPolicy):
    """A correction reads an agent's opinion, belief and nudge, and the mean of some neighbours.

    Those are the ones whom it follows and whom the mask lets it read. Whatever the platform cannot see is
    replaced by the design's estimate.

    Attributes:
        design: the policy that is corrected. It is not trained.
        layers: the weights and biases of a perceptron with two hidden layers. The last start at zero.
        neighbours: the weights of the mean.
        beliefs: zero if they are hidden.
        size: that of opinions.
    """

    design: Controller
    layers: list[tuple[Array, Array]]
    neighbours: TiledMatrix
    beliefs: Float[Array, "n m"]
    size: Float[Array, ""]

    __hash__ = Controller.__hash__

    def __call__(self, opinions: Any) -> Any:
        """The recommendation at time zero, as for a design."""

        def first(z: Array) -> Array:
            if not isinstance(self.design, PlatformPolicy):
                return self.recommend(jnp.zeros(()), z, None)
            platform, planned = (
                self.design.platform,
                with_fields(self, design=with_fields(self.design, learning=None)),
            )
            seen = seen_part(platform, z)
            wish = planned.recommend(jnp.zeros(()), seen, self.start(seen))
            return delivered(platform, nearest_allowed(platform, wish), z)

        return self.design.applied(first, opinions)

    def recommend(self, time: Array, opinions: Array, state: Any) -> Array:
        wish, beliefs = self._inner.recommend(time, opinions, state), self.beliefs
        if isinstance(self.design, PlatformPolicy) and state is not None:
            opinions, beliefs = self.design.known_opinions(opinions, state), state.beliefs
        inputs = opinions, self.neighbours @ opinions, beliefs, (wish - opinions) / _OUTPUT_SHARE
        values = jnp.concatenate(inputs, 1) / self.size
        for weights, bias in self.layers[:-1]:
            values = jnp.tanh(values @ weights + bias)
        weights, bias = self.layers[-1]
        return wish + _OUTPUT_SHARE * self.size * (values @ weights + bias)

    # The state and the plans are the design's.

    @property
    def _inner(self) -> AbstractPolicy:
        return self.design if isinstance(self.design, AbstractPolicy) else Affine(self.design)

    @property
    def autonomous(self) -> bool:  # type: ignore[override]
        return self._inner.autonomous

    @property
    def review_gap(self) -> float | None:
        return self._inner.review_gap

    def start(self, opinions: Array) -> Any:
        return self._inner.start(opinions)

    def rate(self, time: Array, opinions: Array, shown: Array, state: Any) -> Any:
        return self._inner.rate(time, opinions, shown, state)

    def state_diagonal(self, of_opinions: Array, state: Any) -> Any:
        return self._inner.state_diagonal(of_opinions, state)

    def next_review(self, last: Array) -> Array:
        return self._inner.next_review(last)

    def first_plan(self) -> Any:
        return self._inner.first_plan()

    def next_plan(self, plan: Any, state: Any) -> Any:
        return self._inner.next_plan(plan, state)

    def following(self, plan: Any, network: Network) -> Self:
        if not isinstance(self.design, AbstractPolicy):
            return self
        return with_fields(self, design=self.design.following(plan, network))

    def as_saved(self) -> dict[str, Any]:
        """What is its own, beside the design and what follows from the problem."""
        names = [(f"weights_{place}", f"bias_{place}") for place in range(len(self.layers))]
        return {
            name: array
            for pair in zip(names, self.layers, strict=True)
            for name, array in zip(*pair, strict=True)
        }


def shared_network(problem: Problem, mask: Pattern, design: Controller, seed: int = 0) -> SharedNetwork:
    """It recommends what the design does, until it is trained."""
    rng, known, m = np.random.default_rng(seed), problem.constraints.knows_beliefs, problem.topics
    widths, dtype = (_INPUTS * m, _HIDDEN, _HIDDEN, m), problem.initial.dtype
    layers = [
        ((rng.normal(size=shape) * (place < 2) / shape[0] ** 0.5).astype(dtype), np.zeros(shape[1], dtype))
        for place, shape in enumerate(pairwise(widths))
    ]
    ties = scipy.sparse.csr_array(problem.network.to_scipy().multiply(mask.indicator())).sorted_indices()
    pattern, sums = Pattern.of(ties), abs(ties).sum(1)
    shares = resized(ties.data / np.where(sums > 0, sums, 1)[pattern.rows], pattern.capacity)[:, None].astype(
        dtype
    )
    beliefs = np.asarray(problem.dynamics.beliefs) * known
    size = np.asarray(np.sqrt(np.mean(beliefs**2)) or 1, dtype)
    layers, shares, beliefs, size = untraced_arrays((layers, shares, beliefs, size))
    return SharedNetwork(design, layers, TiledMatrix(pattern, shares), beliefs, size)  # type: ignore[arg-type]


def with_saved(policy: SharedNetwork, arrays: dict[str, np.ndarray]) -> SharedNetwork:
    """The inverse of `as_saved`."""
    own = policy.as_saved()
    for name in (name for name in own if arrays[name].shape != own[name].shape):
        raise ValueError(f"{name} has the shape {arrays[name].shape}, not {own[name].shape}")
    return eqx.tree_at(
        lambda old: list(old.as_saved().values()), policy, untraced_arrays([arrays[name] for name in own])
    )

"""How strongly content pulls, as a function of how far it is from one's own opinion."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec._tracing import namespace_of
from jaxrec.model.cost import value_range

# A factor such as exp(−√q) has no finite derivative at zero, although its pull has.
_LEAST_RATIO = 1e-30
# Beyond this q, the slopes of our responses only tend to zero.
_FAR = 1e6
# Stands for a slope that has no known bound. Unlike infinity, it vanishes where there is no feedback.
_UNBOUNDED = 1e20


class AbstractResponse(eqx.Module):
    """Content at the distance e from an opinion pulls with g(e) = φ(q) e, where q = (‖e‖ / width)².

    A subclass defines `factor`, and may have further fields. In the paper φ = 1.

    Attributes:
        width: the scale of distances: one number, one for each agent, or an attribute's name.
        slope_bound: an upper bound on the size of the slope of the pull r φ(r² / width²) in the distance r,
            if you can state one. Without it `lower_bound` is an estimate, and feedback has no proof.

    Example:
        class Fading(jaxrec.AbstractResponse):
            slope_bound = 1.0

            def factor(self, q):
                return 1 / (1 + q)

        resisting = problem.replace(response=Fading(0.5))
    """

    width: Any
    slope_bound: ClassVar[float | None] = None

    @abc.abstractmethod
    def factor(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        """φ, for each entry.

        Args:
            q: squared distances, in units of the width.
        """

    def __call__(self, distance: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """The pull g(e) on each agent."""
        return self.factor(self.ratio(distance)) * distance

    # What follows serves jaxrec's designs and proofs.

    def ratio(self, distance: Array) -> Array:
        # q, for an array with the agents on its first axis and the topics on its last.
        xp = namespace_of(distance, self.width)
        width = xp.reshape(xp.asarray(self.width), (-1,) + (1,) * (distance.ndim - 1))
        return xp.maximum((distance**2).sum(-1, keepdims=True) / width**2, _LEAST_RATIO)

    def derivative(self, q: Array) -> Array:
        # dφ / dq.
        return jax.jvp(self.factor, (q,), (jnp.ones_like(q),))[1]

    def slopes(self, least: Array, most: Array, topics: int) -> tuple[Array, Array]:
        # Bounds on the eigenvalues of the Jacobian of g, while q lies between these.
        size = namespace_of(least).full_like(least, self.slope_bound or _UNBOUNDED)
        return -size, size


class AbstractBuiltIn(AbstractResponse):
    """These also take NumPy's arrays, and their slopes are known exactly."""

    name: ClassVar[str]
    # Every q at which φ, or the slope of the pull, turns from falling to rising.
    turning_points: ClassVar[tuple[float, ...]]
    slope_bound = 1.0

    def slopes(self, least: Array, most: Array, topics: int) -> tuple[Array, Array]:
        xp = namespace_of(least, most)
        least, most = xp.minimum(least, _FAR), xp.minimum(most, _FAR)
        q = xp.stack([least, most, *(xp.clip(point, least, most) for point in self.turning_points)])
        along = self.factor(q) + 2 * q * self.derivative(q)
        # Across the direction of the nudge, which one topic lacks, the slope is φ.
        found = along if topics == 1 else xp.concatenate([along, self.factor(q)])
        found = xp.concatenate([found, xp.where(most < _FAR, found[:1], 0)])
        return found.min(0), found.max(0)


class BoundedConfidence(AbstractBuiltIn):
    """Distant content is ignored: φ = exp(−q / 2). The pull is strongest at the distance `width`.

    Args:
        width: one number, one for each agent, or an attribute's name.

    Example:
        resisting = problem.replace(response=jaxrec.BoundedConfidence(0.3))
    """

    name = "bounded-confidence"
    turning_points = (3.0,)

    def factor(self, q: Array) -> Array:
        return namespace_of(q).exp(-q / 2)

    def derivative(self, q: Array) -> Array:
        return -self.factor(q) / 2


class Backfire(AbstractBuiltIn):
    """Content beyond the distance `width` repels: φ = (1 − q) / (1 + q)^(3/2).

    Args:
        width: one number, one for each agent, or an attribute's name.

    Example:
        resisting = problem.replace(response=jaxrec.Backfire(0.5))
    """

    name = "backfire"
    turning_points = (1.0, 5.0)

    def factor(self, q: Array) -> Array:
        return (1 - q) / (1 + q) / namespace_of(q).sqrt(1 + q)

    def derivative(self, q: Array) -> Array:
        return (q - 5) / (1 + q) / (2 * (1 + q) * namespace_of(q).sqrt(1 + q))


class Saturating(AbstractBuiltIn):
    """The pull grows with the distance, but never beyond `width`: φ = (1 + q)^(−1/2).

    Args:
        width: one number, one for each agent, or an attribute's name.

    Example:
        resisting = problem.replace(response=jaxrec.Saturating(0.1))
    """

    name = "saturating"
    turning_points = ()

    def factor(self, q: Array) -> Array:
        return 1 / namespace_of(q).sqrt(1 + q)

    def derivative(self, q: Array) -> Array:
        return -self.factor(q) / (2 * (1 + q))


LINEAR = "linear"
RESPONSES: dict[str, type[AbstractBuiltIn]] = {
    kind.name: kind for kind in (BoundedConfidence, Backfire, Saturating)
}
# The fields of the dynamics that hold a response, and the names of their widths.
WIDTHS = {"response": "response_width", "peers": "peers_width"}


def is_own(response: AbstractResponse | None) -> bool:
    """Whether it is a user's code."""
    return response is not None and type(response) not in RESPONSES.values()


def name_of(response: Any) -> str:
    return LINEAR if response is None else type(response).__name__ if is_own(response) else response.name


def describe_response(response: AbstractResponse | None) -> str:
    return LINEAR if response is None else f"{name_of(response)} of width {value_range(response.width)}"

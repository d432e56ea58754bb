"""The nearest point of a convex hull, by Wolfe's method: it moves among simplices of the given points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec.linalg.batched import inverse

_STEPS_FOR_EACH_CORNER = 20


def nearest_in_hull(points: Float[Array, "points m"], targets: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Differentiable: near each target the map is the projection on one face."""
    centre = jax.lax.stop_gradient(points.mean(0))
    size = jax.lax.stop_gradient(jnp.abs(points - centre).max())
    size = jnp.where(size > 0, size, 1)
    points, targets = (points - centre) / size, (targets - centre) / size

    def nearest(target: Array) -> Array:
        corners, used = _face(*jax.lax.stop_gradient((points, target)))
        return _affine_weights(points[corners], used, target) @ points[corners]

    return centre + size * jax.vmap(nearest)(targets)


def _affine_weights(
    corners: Float[Array, "k m"], used: Bool[Array, " k"], target: Array
) -> Float[Array, " k"]:
    """Those of the nearest point in the plane through the used corners. They sum to one."""
    gram = jnp.where(used[:, None] & used, corners @ corners.T + 1, jnp.eye(len(used)))
    inverted = inverse(gram)
    free, ones = inverted @ (used * (corners @ target)), inverted @ used.astype(target.dtype)
    return free + ones * (1 - free.sum()) / ones.sum()


def _face(points: Array, target: Array) -> tuple[Array, Array]:
    """m + 1 points by their numbers, and which of them span the face that holds the nearest point."""
    slots = points.shape[1] + 1
    slack = jnp.finfo(points.dtype).eps ** 0.7 * (1 + jnp.abs(target).max())

    def best_point(corners: Array, weights: Array) -> tuple[Array, Array]:
        found = weights @ points[corners]
        gains = (points - found) @ (target - found)
        return gains.argmax(), (gains.max() > slack) & (weights == 0).any()

    def unfinished(state: tuple) -> Array:
        corners, weights, resting, steps = state
        return (~resting | best_point(corners, weights)[1]) & (steps < _STEPS_FOR_EACH_CORNER * slots)

    def step(state: tuple) -> tuple:
        corners, weights, resting, steps = state
        joins = resting & (jnp.arange(slots) == weights.argmin())
        corners, used = jnp.where(joins, best_point(corners, weights)[0], corners), joins | (weights > 0)
        aim = _affine_weights(points[corners], used, target)
        # Go towards the aim until a weight reaches zero.
        room = jnp.where(aim < 0, weights / (weights - aim), jnp.inf)
        share = jnp.minimum(room.min(), 1)
        weights = jnp.where(used & (room > share), jnp.maximum(weights + share * (aim - weights), 0), 0)
        return corners, weights, share == 1, steps + 1

    first = jnp.full(slots, jnp.argmin(jnp.sum((points - target) ** 2, 1)))
    start = first, jnp.eye(slots, dtype=points.dtype)[0], jnp.array(True), jnp.array(0)
    corners, weights, *_ = jax.lax.while_loop(unfinished, step, start)
    return corners, weights > 0

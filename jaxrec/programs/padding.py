"""Lengths that depend on the graph, rounded up to a few sizes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

# Beyond this, compiling takes no time beside running, and padding would only copy.
NEVER_PADDED = 2**21


def padded_size(count: int, least: int = 4) -> int:
    """Powers of two while the arithmetic is negligible, and then eight sizes to each doubling."""
    if count <= least:
        return least
    if count > NEVER_PADDED:
        return count
    bits = (count - 1).bit_length()
    step = 2 ** max(bits - 4, min(bits, 9))
    return -(-count // step) * step


class Padded(eqx.Module):
    """A public array with one entry for each edge or the like, as a shared program holds it: zeros follow.

    It is no array, so code that does not know of the padding fails instead of counting it.
    """

    values: Array
    length: Int[Array, ""]


def resized(values: Any, size: int, fill: Any = 0) -> Any:
    """An array, or the values of a `Padded`, with its first axis filled up or cut to this size."""
    values = held(values)
    if len(values) >= size:
        return values if len(values) == size else values[:size]
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    return xp.concatenate([values, xp.full((size - len(values), *values.shape[1:]), fill, values.dtype)])


def held(values: Any) -> Any:
    """The array itself, with any padding."""
    return values.values if isinstance(values, Padded) else values


def held_like(values: Array, model: Any) -> Any:
    """The inverse of `held`, for values that take the place of `model`."""
    return Padded(values, model.length) if isinstance(model, Padded) else values

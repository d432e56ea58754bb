"""Lengths that depend on the graph, rounded up to a few sizes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrec._tracing import untraced_arrays, with_namespace

# Beyond this, compiling takes no time beside running, and padding would only copy.
_NEVER_PADDED = 2**21


def padded_size(count: int, least: int = 4) -> int:
    """Powers of two while the arithmetic is negligible, and then eight sizes to each doubling."""
    if count <= least:
        return least
    if count > _NEVER_PADDED:
        return count
    bits = (count - 1).bit_length()
    step = 2 ** max(bits - 4, min(bits, 9))
    return -(-count // step) * step


def resized(values: Any, size: int, fill: Any = 0) -> Any:
    """The array with its first axis filled up or cut to this size."""
    if len(values) >= size:
        return values if len(values) == size else values[:size]
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    return xp.concatenate([values, xp.full((size - len(values), *values.shape[1:]), fill, values.dtype)])


def resized_on_device(values: Any, size: int) -> Any:
    """`resized`, as a JAX array. Concrete values go through NumPy, or each new length would compile."""
    return untraced_arrays(values if len(values) == size else resized(with_namespace(values)[1], size))

"""Telling values that can be inspected from those that `jit`, `vmap` or `grad` is tracing."""

import copy
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrec.errors import InputError

T = TypeVar("T")
# JAX adds its settings as attributes at run time.
config: Any = jax.config
_probe = jax.jit(lambda: False)


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value that host code may read, and so may raise an error about."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staged() -> bool:
    """Whether a `jit` or a loop is being traced, so that even work on constants is only recorded."""
    return isinstance(_probe(), jax.core.Tracer)


def is_plain(*trees: Any) -> bool:
    """Whether this is an ordinary call on these values, in which the host may compute in JAX's place."""
    return is_concrete(trees) and not is_staged()


def untraced_arrays(tree: Any) -> Any:
    """Host arrays as device arrays that may be cached, since no trace in progress captures them."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)}
    # Within a custom derivative rule, `ensure_compile_time_eval` would still give tracers.
    with jax.core.eval_context():
        moved = jax.device_put(on_host) if on_host else {}
    return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])


def with_fields(module: T, **fields: Any) -> T:
    """A copy of a module with other fields, without its constructor's checks."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


def with_namespace(tree: T) -> tuple[Any, T]:
    """NumPy and the leaves as its arrays, which has nothing to compile; or if any is traced, `jax.numpy`."""
    return (np, jax.tree.map(np.asarray, tree)) if is_concrete(tree) else (jnp, tree)


def namespace_of(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refusing_derivatives(values: Any, message: str) -> Any:
    """The values; differentiating through them raises, where it would otherwise be silently wrong."""
    return values


@refusing_derivatives.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise InputError(message)

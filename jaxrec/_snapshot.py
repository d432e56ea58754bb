"""A user's function as it behaves now.

Compiled programs are kept by a function's identity. A notebook that changes a variable which the
function reads would get the old program, and the old result.
"""

import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError


class Snapshot(eqx.Module):
    """Calls `function`, and equals another snapshot only if both traced to the same program."""

    function: Callable[[Any], Any]
    program: Hashable = eqx.field(static=True)

    def __call__(self, argument: Any) -> Any:
        return self.function(argument)


def snapshot(function: Callable[[Any], Any], example: Any, name: str, argument: str) -> tuple[Snapshot, Any]:
    """The snapshot and the shape of its result. Errors call the function `name`, and its input `argument`."""
    hashable = function if isinstance(function, Hashable) else lambda value: function(value)
    try:
        traced, shapes, others = eqx.filter_make_jaxpr(lambda apply, value: apply(value))(hashable, example)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {name} must be traceable by JAX: use jax.numpy, and jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        raise InputError(f"The {name} failed on its one argument, {argument}: {error}") from error
    program = _digest(traced) if is_concrete(traced.consts) else object()
    return Snapshot(hashable, program), eqx.combine(shapes, others)


def _digest(traced: Any) -> bytes:
    digest = hashlib.blake2b(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for constant in traced.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()

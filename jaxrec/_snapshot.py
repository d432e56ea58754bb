"""A user's code as it behaves now.

Compiled programs are kept by a function's identity. A notebook that changes a variable which the
function reads would get the old program, and the old result.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError

T = TypeVar("T")


class Snapshot(eqx.Module):
    """Calls `function`, and equals another snapshot only if both traced to the same program.

    `captured` has the tracers that the function closes over, so that whatever holds it counts as traced.
    """

    function: Callable[[Any], Any]
    program: Hashable = eqx.field(static=True)
    captured: list[Any]

    def __call__(self, argument: Any) -> Any:
        return self.function(argument)


def snapshot(function: Callable[[Any], Any], example: Any, name: str, argument: str) -> tuple[Snapshot, Any]:
    """The snapshot and the shape of its result. Errors call the function `name`, and its input `argument`."""
    usable = isinstance(function, Hashable | eqx.Module)
    hashable = function if usable else lambda value: function(value)
    with suppress(TypeError):
        # Floats that are only computed with become inputs, so that other values compile nothing.
        return _traced(jax.tree.map(lambda x: np.array(x) if type(x) is float else x, hashable), example)
    try:
        return _traced(hashable, example)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {name} must be traceable by JAX: use jax.numpy, and jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        raise InputError(f"The {name} failed on its one argument, {argument}: {error}") from error


def _traced(function: Callable[[Any], Any], example: Any) -> tuple[Snapshot, Any]:
    traced, shapes, others = eqx.filter_make_jaxpr(lambda apply, value: apply(value))(function, example)
    text, constants = re.sub("0x[0-9a-f]+", "", str(traced)), list(_constants(traced))
    # What a callback or an enclosing trace will supply cannot be known, so that program is never reused.
    captured = [constant for constant in constants if not is_concrete(constant)]
    known = not captured and not re.search(r"\b(pure|io)_callback\b", text)
    program = _digest(text, constants) if known else object()
    return Snapshot(function, program, captured), eqx.combine(shapes, others)


def _constants(part: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of every jaxpr within it: a jitted function keeps its own."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        jaxpr = getattr(part, "jaxpr", part)
        yield from getattr(part, "consts", ())
        for operands in (jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
            yield from (operand.val for operand in operands if hasattr(operand, "val"))
        for equation in jaxpr.eqns:
            yield from _constants(list(equation.params.values()))


def _digest(text: str, constants: list[Any]) -> bytes:
    digest = hashlib.blake2b(text.encode())
    for constant in constants:
        is_key = eqx.is_array(constant) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()

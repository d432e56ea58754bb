"""Arguments and results in three parts: a form that keys a program, arrays, and `Frozen` data."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrec._tracing import config, untraced_arrays
from jaxrec.programs.frozen import Frozen, StandIn
from jaxrec.programs.padding import NEVER_PADDED, Padded, resized

Form = tuple


class Unshareable(Exception):
    """A user's own class may read the graph in any way, so it gets a program for each graph."""


@dataclass(frozen=True, eq=False)
class Pending:
    """An array that a program will give once it is compiled."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool
    get: Callable[[], jax.Array]

    def __len__(self) -> int:
        return self.shape[0]


class _Filled(np.ndarray):
    """A padded copy. If a program only passes it through, the original comes back."""

    original: Any


def take_apart(tree: Any, frozen: dict[Any, int], pad: bool = True) -> tuple[Form, list[Any]]:
    """The form and the arrays. `frozen` gains any new `Frozen` data, which the form knows by its number.

    Args:
        pad: whether to pad the fields that a module names, with their sizes, in `_padded_sizes`.
    """
    arrays: list[Any] = []

    def walk(node: Any) -> Form:
        kind: Any = type(node)
        if (tag := _tag(kind)) == "plain":
            return "static", kind, node
        if tag == "array":
            arrays.append(node)
            return (tag,)
        if tag == "frozen":
            return tag, frozen.setdefault(node, len(frozen))
        if tag == "module":
            fields = object.__getattribute__(node, "__dict__")
            if pad and hasattr(kind, "_padded_sizes"):
                fields = fields | {
                    name: _padded(fields[name], size) for name, size in kind._padded_sizes(node)
                }
            names = tuple(sorted(fields))  # their order differs once JAX has rebuilt a module
            return tag, kind, names, *[walk(fields[name]) for name in names]
        if tag == "dict":
            return tag, kind, tuple(node), *map(walk, node.values())
        if tag == "sequence":
            return tag, kind, (), *map(walk, node)
        if tag == "foreign" or (tag == "other" and not jax.tree_util.all_leaves([node])):
            raise Unshareable(kind.__name__)
        return "static", kind, node

    return walk(tree), arrays


@cache
def _tag(kind: type) -> str:
    if issubclass(kind, eqx.Module):
        return (
            "module"
            if kind.__module__.startswith("jaxrec.") and getattr(kind, "shares_programs", True)
            else "foreign"
        )
    for tag, kinds in (
        ("plain", (type(None), bool, int, str)),
        ("frozen", (Frozen, StandIn)),
        ("array", (np.ndarray, np.generic, jax.Array, jax.core.Tracer, Pending)),
        ("sequence", (tuple, list)),
        ("other", Hashable),
    ):
        if issubclass(kind, kinds):
            return tag
    return "dict" if kind is dict else "foreign"


def put_together(form: Form, arrays: Iterator[Any], frozen: Sequence[Any]) -> Any:
    """The inverse of `take_apart`. Padding is cut off wherever its length can be read."""
    tag = form[0]
    if tag == "array":
        return next(arrays)
    if tag == "static":
        return form[2]
    if tag == "frozen":
        return frozen[form[1]]
    kind, names, parts = form[1], form[2], [put_together(part, arrays, frozen) for part in form[3:]]
    if tag == "sequence":
        return kind(*parts) if hasattr(kind, "_fields") else kind(parts)
    fields = dict(zip(names, parts, strict=True))
    if tag == "dict":
        return fields
    if kind is Padded and not any(isinstance(part, jax.core.Tracer | Pending) for part in parts):
        return _cut(**fields)
    module = object.__new__(kind)
    object.__getattribute__(module, "__dict__").update(fields)
    return module


def finished(tree: Any) -> Any:
    """The tree with its pending arrays computed."""
    if not any(isinstance(leaf, Pending) for leaf in jax.tree.leaves(tree)):
        return tree

    def finish(node: Any) -> Any:
        if isinstance(node, Padded):
            return _cut(finish(node.values), finish(node.length))
        return node.get() if isinstance(node, Pending) else node

    return jax.tree.map(finish, tree, is_leaf=lambda node: isinstance(node, Padded))


def signature(arrays: Sequence[Any]) -> tuple:
    """All that a program knows of these arrays."""
    wide = config.jax_enable_x64
    return tuple(
        (array.shape, array.dtype if wide else _canonical(array.dtype), getattr(array, "weak_type", False))
        for array in arrays
    )


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _padded(values: Any, size: int) -> Any:
    if isinstance(values, Padded | jax.core.Tracer) or size > NEVER_PADDED:
        return values
    padded = object.__new__(Padded)  # its constructor's checks would take longer than all the rest
    filled = resized(np.asarray(values), size).view(_Filled)
    filled.original = values
    vars(padded).update(values=filled, length=np.int32(len(values)))
    return padded


def _cut(values: Any, length: Any) -> jax.Array:
    if isinstance(original := getattr(values, "original", None), jax.Array):
        return original
    return untraced_arrays(np.asarray(values)[: int(length)])

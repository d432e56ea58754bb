"""Results that take a large solve, and that many steps of one study ask for."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from jaxrec._tracing import is_concrete


class LastResult:
    """A function of one pytree, which remembers its result for the last one. JAX's arrays never change."""

    def __init__(self, function: Callable[[Any], Array]) -> None:
        self._function = function
        self._last: tuple[Any, list[weakref.ref], Array] | None = None

    def __call__(self, tree: Any) -> Array:
        if (result := self.known(tree)) is None:
            result, (leaves, structure) = self._function(tree), jax.tree.flatten(tree)
            if is_concrete(result, leaves) and all(isinstance(leaf, jax.Array) for leaf in leaves):
                self._last = structure, [weakref.ref(leaf) for leaf in leaves], result
        return result

    def known(self, tree: Any) -> Array | None:
        last, (leaves, structure) = self._last, jax.tree.flatten(tree)
        if last is None or last[0] != structure or last[2].is_deleted():
            return None
        return last[2] if all(old() is new for old, new in zip(last[1], leaves, strict=True)) else None

"""Results that take a large solve, and that many steps of one study ask for."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

from jaxrec._tracing import is_concrete
from jaxrec.programs import room
from jaxrec.programs.frozen import is_frozen

T = TypeVar("T")


class LastResult(Generic[T]):
    """A function of one pytree, which remembers its result for the last one. JAX's arrays never change."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self._last: tuple[Any, list[weakref.ref], T] | None = None
        room.on_release(self._forget)

    def __call__(self, tree: Any) -> T:
        if (result := self.known(tree)) is None:
            self.remember(tree, result := self._function(tree))
        return result

    def remember(self, tree: Any, result: T) -> None:
        """Also for a result that was found along with something else."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_frozen)
        if is_concrete(result, leaves) and all(
            isinstance(leaf, jax.Array) or is_frozen(leaf) for leaf in leaves
        ):
            self._last = structure, [weakref.ref(leaf) for leaf in leaves], result

    def known(self, tree: Any) -> T | None:
        last, (leaves, structure) = self._last, jax.tree.flatten(tree, is_leaf=is_frozen)
        if last is None or last[0] != structure:
            return None
        if not all(old() is new for old, new in zip(last[1], leaves, strict=True)):
            return None
        arrays = filter(eqx.is_array, jax.tree.leaves(last[2], is_leaf=is_frozen))
        return None if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in arrays) else last[2]

    def _forget(self) -> None:
        self._last = None

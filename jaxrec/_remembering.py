"""Results that take a large solve, and that many steps of one study ask for."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxrec._tracing import is_concrete
from jaxrec.programs.recording import traced_results
from jaxrec.programs.shared import is_deferring
from jaxrec.programs.trees import finished

T = TypeVar("T")


class LastResult(Generic[T]):
    """A function of one pytree, which remembers its result for the last one. JAX's arrays never change."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self._last: tuple[Any, list[weakref.ref], T] | None = None

    def __call__(self, tree: Any) -> T:
        if (traced := traced_results.get()) is not None:
            return self._once_in_a_trace(tree, traced.setdefault(self, []))
        if (result := self.known(tree)) is None:
            self.remember(tree, result := self._function(tree))
        return result

    def remember(self, tree: Any, result: T) -> None:
        """Also for a result that was found along with something else."""
        leaves, structure = jax.tree.flatten(tree)
        if is_concrete(result, leaves) and all(isinstance(leaf, jax.Array) for leaf in leaves):
            self._last = structure, [weakref.ref(leaf) for leaf in leaves], result

    def known(self, tree: Any) -> T | None:
        last, (leaves, structure) = self._last, jax.tree.flatten(tree)
        if last is None or last[0] != structure:
            return None
        if not all(old() is new for old, new in zip(last[1], leaves, strict=True)):
            return None
        if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in jax.tree.leaves(last[2])):
            return None
        return last[2] if is_deferring() else finished(last[2])

    def _once_in_a_trace(self, tree: Any, earlier: list) -> T:
        """XLA would not find the copies, once they hold loops."""
        leaves, structure = jax.tree.flatten(tree)
        key = get_opaque_trace_state(), structure, list(map(id, leaves))
        if not any(other == key for other, *_ in earlier):
            earlier.append((key, self._function(tree), leaves))
        return next(result for other, result, _ in earlier if other == key)

"""Host data within pytrees: compared by content, and kept out of the key of a program that never reads it."""

import hashlib
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, ClassVar, ParamSpec, TypeVar

import jax
import numpy as np

from jaxrec._tracing import untraced_arrays
from jaxrec.programs import room

P = ParamSpec("P")
T = TypeVar("T")

# Compiled code takes a smaller array from the host faster than `device_put` would move it.
_KEPT_ON_DEVICE = 2**14


class Frozen:
    """Host data that compares by a digest of its content, so that it can be static at any size.

    Attributes:
        outline: the little that every program may depend on, such as a length.
        outlined: the attributes that follow from the outline.
        was_read: whether a traced function has read more than that, through a `Withheld`.
    """

    outline: Hashable = None
    outlined: ClassVar[tuple[str, ...]] = ()
    was_read = False

    def __init__(self, *content: Any) -> None:
        self.digest: bytes = digest_of(type(self).__name__, *content)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is type(self) and self.digest == other.digest)  # type: ignore[attr-defined]


@jax.tree_util.register_static
class Withheld:
    """Static data that tells two programs apart only if one of them reads it.

    Two are equal if their outlines agree, so JAX reuses a program for other ids or other edges. Once a trace
    reads the data, as `Structure(problem)` does under `jit`, it equals only the same data.
    """

    def __init__(self, data: Frozen | None, outline: Hashable) -> None:
        self._data, self._outline = data, outline

    def read(self) -> Any:
        if self._data is not None:
            self._data.was_read = True
        return self._data

    def peek(self) -> Any:
        """The data, for a caller that bakes none of it into a program."""
        return self._data

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._data, name):
            raise AttributeError(name)
        return getattr(self._data if name in self._data.outlined else self.read(), name)  # type: ignore[union-attr]

    def __len__(self) -> int:
        return len(self._data)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return True

    def __hash__(self) -> int:
        return hash(self._outline)

    def __eq__(self, other: object) -> bool:
        if type(other) is not Withheld or self._outline != other._outline:
            return False
        both = self._data, other._data
        if not any(data is not None and data.was_read for data in both):
            return True
        # Whoever reuses a program that has read the data depends on that data too.
        return both[0] == both[1] and self.read() is not None and other.read() is not None


def revealed(data: Any) -> Any:
    return data.read() if isinstance(data, Withheld) else data


def is_frozen(node: Any) -> bool:
    return isinstance(node, (Frozen, Withheld))


def digest_of(kind: str, *content: Any) -> bytes:
    digest = hashlib.blake2b(kind.encode(), digest_size=16)
    for part in content:
        if isinstance(part, Frozen):
            digest.update(part.digest)
        elif isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(repr((part.shape, part.dtype.str)).encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return digest.digest()


def memoized(function: Callable[P, T], kept: int = 8) -> Callable[P, T]:
    """For host work on `Frozen` data. The last few results are kept, with large arrays on the device."""

    @lru_cache(kept)
    @wraps(function)
    def remembered(*arguments: Any) -> Any:
        return jax.tree.map(placed, function(*arguments), is_leaf=is_frozen)  # type: ignore[call-arg]

    room.on_release(remembered.cache_clear)
    return remembered  # type: ignore[return-value]


def placed(leaf: Any) -> Any:
    return untraced_arrays(leaf) if isinstance(leaf, np.ndarray) and leaf.size >= _KEPT_ON_DEVICE else leaf

"""Host data that decides shapes and indices, and what stands in for it while a shared program is traced."""

import hashlib
import operator
from collections.abc import Callable
from functools import lru_cache, partial, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxrec._tracing import is_concrete, untraced_arrays

P = ParamSpec("P")
T = TypeVar("T")

# Compiled code takes a smaller array from the host faster than `device_put` would move it.
_KEPT_ON_DEVICE = 2**14
_plan_caches: list[Any] = []


class Frozen:
    """Host data that compares by content, cheaply, so that it can be a static field of any size."""

    def __init__(self, *content: Any) -> None:
        digest = hashlib.blake2b(type(self).__name__.encode(), digest_size=16)
        for part in content:
            if isinstance(part, Frozen):
                digest.update(part.digest)
            elif isinstance(part, np.ndarray) and part.dtype != object:
                digest.update(repr((part.shape, part.dtype.str)).encode())
                digest.update(np.ascontiguousarray(part).data)
            else:
                digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
        self.digest: bytes = digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.digest == other.digest  # type: ignore[attr-defined]


class StandIn:
    """A `Frozen` as a shared program sees it. Whatever is read from it is noted, to be read again later.

    Arrays come back traced, and so are inputs of the program. Any other answer, such as a length, becomes a
    condition on the graphs that the program serves. Equal data has one stand-in, so they compare by identity.
    """

    def __init__(self, kind: type, ask: Callable[..., Any], has: Callable[[str], bool]) -> None:
        self._kind, self.ask, self._has = kind, ask, has

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def __getattr__(self, name: str) -> Any:
        if isinstance(method := getattr(self._kind, name, None), FunctionType):
            return partial(self._call, method)
        if not self._has(name):
            raise AttributeError(name)
        return self.ask(getattr, self, name)

    def __len__(self) -> int:
        return self.ask(len, self)

    def __bool__(self) -> bool:
        return True

    def __or__(self, other: Any) -> Any:
        return self.ask(operator.or_, self, other)

    def __ror__(self, other: Any) -> Any:
        return self.ask(operator.or_, other, self)

    def _call(self, method: Callable, *arguments: Any) -> Any:
        return self.ask(method, self, *arguments) if is_concrete(arguments) else method(self, *arguments)


def planned(function: Callable[P, T], kept: int = 8) -> Callable[P, T]:
    """For host work on `Frozen` data and hashable options, which a shared program repeats for each graph.

    The last few results are kept. Their arrays should be padded, since their shapes key the program.
    """

    @lru_cache(kept)
    def on_host(*arguments: Any) -> Any:
        return jax.tree.map(_placed, function(*arguments))  # type: ignore[call-arg]

    @wraps(function)
    def plan(*arguments: Any) -> Any:
        for argument in arguments:
            if type(argument) is StandIn:
                return argument.ask(plan, *arguments)
        return on_host(*arguments)

    _plan_caches.append(on_host)
    return plan  # type: ignore[return-value]


def forget_plans() -> None:
    for cache in _plan_caches:
        cache.cache_clear()


def _placed(leaf: Any) -> Any:
    return untraced_arrays(leaf) if isinstance(leaf, np.ndarray) and leaf.size >= _KEPT_ON_DEVICE else leaf

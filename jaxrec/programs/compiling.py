"""How hard XLA is asked to work, and on which threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxrec import thresholds
from jaxrec._compiler import quick_options

T = TypeVar("T")


class Level(IntEnum):
    """XLA's levels of optimization. On a solver, each adds half to the first one's time to compile."""

    NONE, LIGHT, FULL = 0, 1, 3


def is_small(jaxpr: core.Jaxpr) -> bool:
    """Whether no array in it is so large that optimizing would pay within one call."""
    return all(
        getattr(variable.aval, "size", 0) <= thresholds.UNOPTIMIZED_ENTRIES
        for part in _within(jaxpr, set())
        for equation in part.eqns
        for variable in equation.outvars
    )


def compiler_options(level: Level = Level.FULL) -> dict[str, Any]:
    """Ours, but for those that the user has set."""
    if jax.default_backend() != "cpu":
        return {}
    options = quick_options() | (
        {} if level == Level.FULL else {"xla_backend_optimization_level": level.value}
    )
    # More pieces than cores only add their overhead.
    options["xla_cpu_parallel_codegen_split_count"] = min(os.cpu_count() or 1, 8)
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def in_background(work: Callable[[], T]) -> Future[T]:
    """XLA lets go of the interpreter while it compiles, so the next program can be traced meanwhile."""
    return _pool(os.getpid()).submit(jax.enable_x64(jax.config.read("jax_enable_x64"))(work))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(4, "jaxrec")


def _within(jaxpr: core.Jaxpr, seen: set[int]) -> Iterator[core.Jaxpr]:
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        yield jaxpr
        for inner in core.subjaxprs(jaxpr):
            yield from _within(inner, seen)

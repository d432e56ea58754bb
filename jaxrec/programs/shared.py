"""`jit` for functions of a graph: one program serves all graphs whose padded sizes agree.

A small program is first compiled with little optimization, and again with all once it has been worked hard.
"""

import math
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend import core

from jaxrec import thresholds
from jaxrec._threads import result_of
from jaxrec._tracing import config
from jaxrec.programs import room, store
from jaxrec.programs.compiling import Level, compiler_options, in_background, is_small
from jaxrec.programs.frozen import Frozen, StandIn
from jaxrec.programs.recording import Plan, abstract, is_inlining, record
from jaxrec.programs.trees import Form, Pending, Unshareable, finished, put_together, signature, take_apart

P = ParamSpec("P")
T = TypeVar("T")

# A program is compiled again after this many calls, if they took this long in all at its level.
_TRIAL_CALLS, _TRIAL_SECONDS = 2, {Level.NONE: 0.1, Level.LIGHT: 2.0}
_TIMED_CALLS = 2

_programs: dict[tuple, list["_Program"]] = {}
room.holders.append(_programs)
_deferring = ContextVar[Literal["never", "while compiling", "always"]]("deferring", default="never")


def shared(function: Callable[P, T], level: Level = Level.NONE) -> Callable[P, T]:
    """Like `equinox.filter_jit`, which it falls back on within a trace, and for a user's own classes."""
    jitted = eqx.filter_jit(function)

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if is_inlining():
            return function(*arguments, **options)
        room.make_room()
        if is_plain_call():
            try:
                return _call(function, (arguments, options), level)
            except Unshareable:
                pass
        arguments, options = finished((arguments, options))
        return jitted(*arguments, **options)

    return call


def shared_solver(function: Callable[P, T]) -> Callable[P, T]:
    """`shared`, for a long iteration: without any optimization it would be most of a small design's time."""
    return shared(function, Level.LIGHT)


@contextmanager
def deferring(always: bool = False) -> Iterator[None]:
    """Within it, a shared function that is still compiling returns at once, with `Pending` arrays.

    Other shared functions take those, so several compile side by side. Anything else needs `finished`.
    With `always`, nothing runs until its result is asked for.
    """
    token = _deferring.set("always" if always else "while compiling")
    try:
        yield
    finally:
        _deferring.reset(token)


def is_deferring() -> bool:
    return _deferring.get() != "never" and is_plain_call()


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap` or `grad` is at work."""
    with core.take_current_trace() as current, core.take_current_trace() as plain:
        return current is plain and not config.jax_disable_jit


def is_shared(data: Frozen) -> bool:
    """Whether a shared function would share a program for this data, so that padding it pays."""
    return type(data) is StandIn or is_plain_call()


@dataclass(eq=False)
class _Program:
    """A compiled function.

    Attributes:
        outputs: for each array of the result, the number of the input that it is, or else its signature.
    """

    plan: Plan
    result: Form
    outputs: tuple
    level: Level
    executable: Future
    calls: int = 0
    fastest: float = math.inf
    last: tuple = (None, None)

    def fitted(self, frozen: list[Any]) -> tuple[list[Any], list[Any]] | None:
        last = self.last
        if last[0] != frozen:
            last = self.last = frozen, self.plan.follow(frozen)
        return last[1]

    @property
    def is_overworked(self) -> bool:
        return (
            self.level < Level.FULL
            and self.calls >= _TRIAL_CALLS
            and self.calls * self.fastest >= _TRIAL_SECONDS[self.level]
        )

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        inputs = [array.get() if type(array) is Pending else array for array in inputs]
        executable, start = result_of(self.executable), time.perf_counter()
        computed = executable(*inputs)
        self.calls += 1
        # Later calls are not waited for, so that the host plans the next program while this one runs.
        if self.level < Level.FULL and self.calls <= _TIMED_CALLS:
            jax.block_until_ready(computed[:1])
            # The others may have waited for a library to load, or for another thread.
            self.fastest = min(self.fastest, time.perf_counter() - start)
        computed = iter(computed)
        return [inputs[output] if type(output) is int else next(computed) for output in self.outputs]

    def promise(self, inputs: Sequence[Any]) -> list[Any]:
        results = cache(partial(self.run, inputs))
        return [
            inputs[output] if type(output) is int else Pending(*output, lambda at=at: results()[at])  # type: ignore[misc,call-arg]
            for at, output in enumerate(self.outputs)
        ]


def _call(function: Callable, arguments: tuple, level: Level) -> Any:
    numbers: dict[Any, int] = {}
    form, arrays = take_apart(arguments, numbers)
    home, frozen = {jax.local_devices()[0]}, list(numbers)
    if config.jax_default_device or any(
        getattr(array, "committed", False) and array.devices() != home for array in arrays
    ):
        raise Unshareable("on another device")
    key = function.__module__, function.__qualname__, form, signature(arrays), _settings()
    known = _programs.setdefault(key, [])
    program = next((program for program in known if program.fitted(frozen)), None)
    if program is None or program.is_overworked:
        place, level = store.place_of(key), level if program is None else Level.FULL
        new = _stored(place, frozen, level) or _new(function, form, arrays, frozen, place, level)
        known[:] = [new, *(other for other in known if other is not program)]
        program = new
    further, frozen = program.fitted(frozen)  # type: ignore[misc]
    inputs = [*arrays, *further]
    waits = not program.executable.done() or any(type(array) is Pending for array in arrays)
    waits |= _deferring.get() == "always"
    outputs = program.promise(inputs) if waits and is_deferring() else program.run(inputs)
    return put_together(program.result, iter(outputs), frozen)


def _new(
    function: Callable, form: Form, arrays: list, frozen: list, place: Path | None, level: Level
) -> _Program:
    recording = record(lambda arguments: function(*arguments[0], **arguments[1]), form, arrays, frozen)
    jaxpr = recording.traced.jaxpr
    # What passes through unchanged is not copied: a gain may take gigabytes.
    numbers = {variable: number for number, variable in enumerate(jaxpr.invars)}
    outputs = tuple(
        numbers[output] if isinstance(output, core.Var) and output in numbers else signature([output.aval])[0]
        for output in jaxpr.outvars
    )

    def computed(*inputs: Any) -> list[Any]:
        return [array for array, at in zip(recording(*inputs), outputs, strict=True) if type(at) is not int]

    # What JAX loads from its own cache is broken when it is saved again, so it must not find this one there.
    computed.__name__ = function.__name__ + ("" if place is None else f"_{uuid.uuid4().hex}")
    lowered = jax.jit(computed).lower(*map(abstract, signature(recording.traced.in_avals)))
    if not is_small(jaxpr) or compiler_options(level) == compiler_options():
        level = Level.FULL
    description = recording.plan, recording.result, outputs, level
    executable = in_background(partial(lowered.compile, compiler_options(level)))
    if place is not None:
        name = [(question.form, question.signature) for question in recording.plan.questions]
        executable.add_done_callback(lambda done: store.save(place, name, description, done.result()))
    return _Program(*description, executable)


def _stored(place: Path | None, frozen: list, level: Level) -> _Program | None:
    for description, serialized in () if place is None else store.stored(place):
        program = _Program(*description, Future())  # type: ignore[call-arg]
        if program.level >= level and program.fitted(frozen):
            program.executable = in_background(partial(store.loaded, serialized))
            room.count_program(1.0)
            return program
    return None


def _settings() -> tuple:
    sizes = tuple(value for name, value in vars(thresholds).items() if name.isupper())
    return sizes, config.jax_enable_x64, config.jax_default_matmul_precision, os.environ.get("XLA_FLAGS")

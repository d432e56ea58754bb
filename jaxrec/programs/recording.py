"""Tracing a function so that the graph is among its inputs.

The function gets stand-ins for its `Frozen` data. What it asks of them makes a plan. For another graph the
plan is followed on the host, which gives the index arrays, or shows that the program does not fit.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxrec.programs.frozen import StandIn
from jaxrec.programs.trees import Form, put_together, signature, take_apart

# Marks an input that turned up while tracing. It is taken out of the trace afterwards.
_planned_input = core.Primitive("planned_input")
_planned_input.def_abstract_eval(lambda *, shape, dtype: jax.core.ShapedArray(shape, dtype))
traced_results: ContextVar[dict | None] = ContextVar("traced_results", default=None)


class _Known(NamedTuple):
    """`Frozen` data, by the order in which it turned up."""

    number: int


class _Question(NamedTuple):
    """A call on the host, and what its answer must look like."""

    function: Callable
    arguments: tuple
    form: Form
    signature: tuple


@dataclass(frozen=True)
class Plan:
    """How to get a program's further inputs from the `Frozen` data among its arguments."""

    questions: tuple[_Question, ...]

    def follow(self, given: Sequence[Any]) -> tuple[list[Any], list[Any]] | None:
        """The further inputs, and all the `Frozen` data; None if this graph needs another program."""
        numbers = {data: number for number, data in enumerate(given)}
        inputs: list[Any] = []
        for question in self.questions:
            form, arrays = _answer(question.function, question.arguments, numbers)
            if form != question.form or (arrays and signature(arrays) != question.signature):
                return None
            inputs += arrays
        return inputs, list(numbers)


@dataclass(frozen=True, eq=False)
class Recording:
    """A traced function. Its inputs are the arguments' arrays, and then the plan's."""

    plan: Plan
    traced: core.ClosedJaxpr
    result: Form

    def __call__(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *inputs)


def record(function: Callable, form: Form, arrays: Sequence[Any], frozen: Sequence[Any]) -> Recording:
    """Traces `function(arguments)`, for arguments as `take_apart` gave them."""
    recorder, results = _Recorder(frozen), []

    def flat(*tracers: Any) -> list[Any]:
        with core.take_current_trace() as recorder.trace:
            pass
        with inlining():
            result = function(put_together(form, iter(tracers), recorder.stand_ins))
        numbers = {stand_in: number for number, stand_in in enumerate(recorder.stand_ins)}
        result_form, outputs = take_apart(result, numbers, pad=False)
        results.append(_with_constants(result_form, list(numbers), len(recorder.stand_ins)))
        return outputs

    traced = jax.make_jaxpr(flat)(*map(abstract, signature(arrays)))
    jaxpr = traced.jaxpr
    further = [equation.outvars[0] for equation in jaxpr.eqns if equation.primitive is _planned_input]
    # An input that nothing reads is written as a dropped result.
    further = [core.Var(var.aval) if isinstance(var, core.DropVar) else var for var in further]
    jaxpr = jaxpr.replace(
        invars=[*jaxpr.invars, *further],
        eqns=[equation for equation in jaxpr.eqns if equation.primitive is not _planned_input],
    )
    return Recording(Plan(tuple(recorder.questions)), core.ClosedJaxpr(jaxpr, traced.consts), results[0])


@contextmanager
def inlining() -> Iterator[None]:
    """While one program is traced, its parts are no programs of their own, and can share their results."""
    token = traced_results.set({})
    try:
        yield
    finally:
        traced_results.reset(token)


def is_inlining() -> bool:
    return traced_results.get() is not None


def abstract(entry: tuple) -> jax.ShapeDtypeStruct:
    """An entry of a `signature`, as JAX takes it."""
    return jax.ShapeDtypeStruct(entry[0], entry[1], weak_type=entry[2])


class _Recorder:
    def __init__(self, frozen: Sequence[Any]) -> None:
        self.trace: Any = None
        self.questions: list[_Question] = []
        self.stand_ins: list[StandIn] = []
        self._numbers = {data: number for number, data in enumerate(frozen)}
        self._answers: dict[tuple, Any] = {}
        self._add_stand_ins()

    def ask(self, function: Callable, *arguments: Any) -> Any:
        arguments = tuple(
            _Known(self.stand_ins.index(part)) if type(part) is StandIn else part for part in arguments
        )
        if (function, arguments) not in self._answers:
            with jax.core.eval_context():
                form, arrays = _answer(function, arguments, self._numbers)
            self.questions.append(_Question(function, arguments, form, shapes := signature(arrays)))
            self._add_stand_ins()
            # The question may come from within a loop, but inputs belong to the whole program.
            with core.set_current_trace(self.trace):
                inputs = [_planned_input.bind(shape=shape, dtype=dtype) for shape, dtype, _ in shapes]
            self._answers[function, arguments] = put_together(form, iter(inputs), self.stand_ins)
        return self._answers[function, arguments]

    def _add_stand_ins(self) -> None:
        for data in list(self._numbers)[len(self.stand_ins) :]:
            self.stand_ins.append(StandIn(type(data), self.ask, partial(hasattr, data)))


def _answer(function: Callable, arguments: tuple, numbers: dict[Any, int]) -> tuple[Form, list[Any]]:
    known = list(numbers)
    answer = function(*[known[part.number] if type(part) is _Known else part for part in arguments])
    return take_apart(answer, numbers)


def _with_constants(form: Form, frozen: list[Any], stand_ins: int) -> Form:
    """`Frozen` data that the function made itself is the same for every graph."""
    if form[0] == "frozen" and form[1] >= stand_ins:
        return "static", None, frozen[form[1]]
    return *form[:3], *(_with_constants(part, frozen, stand_ins) for part in form[3:])

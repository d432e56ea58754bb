"""The steps of a comparison, each announced, and each shielded from the others' failures."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np

from jaxrec import thresholds
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.errors import JaxrecWarning
from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.model.controller import Controller
from jaxrec.programs.room import release_programs
from jaxrec.studies.outcome import Outcome, describe
from jaxrec.studies.scenario import Scenario
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.synthesize import synthesize

C = TypeVar("C", bound=Controller)

_TRAJECTORY_BYTES, _FEWEST_SAMPLES = 200e6, 7


def stored_alike(controller: C) -> C:
    """With a small gain as a dense matrix, so that the simulations of all methods share one program."""
    if controller.offset.size > thresholds.DENSE_STATES:
        return controller
    gain = untraced_arrays(controller.sparse_gain().toarray())
    return with_fields(controller, feedback=DenseMatrix(gain, controller.cross.values.shape[1]))


class Steps:
    """`times` are those that trajectories keep."""

    def __init__(
        self, scenario: Scenario, on_step: Callable[[str], None], on_warning: Callable[[str], None]
    ) -> None:
        self.scenario, self._on_step, self._on_warning = scenario, on_step, on_warning
        self.warnings: list[str] = []
        self.times = scenario.horizon * np.linspace(0, 1, scenario.samples)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._on_warning(message)

    def design(self, method: AbstractMethod) -> Outcome:
        scenario, start = self.scenario, time.perf_counter()
        disturbance = scenario.disturbance if method.takes_disturbance else None
        with self.step(f"Designing {method.name}") as errors:
            design = synthesize(
                scenario.problem,
                scenario.structure,
                scenario.weights,
                method=method,
                solver=scenario.solver,
                disturbance=disturbance,
            )
            jax.block_until_ready(design)
            if design.solver not in (None, scenario.solver):
                self.warn(
                    f"{method.name} was solved with {design.solver}, since {scenario.solver} cannot solve it."
                )
            return Outcome(design, time.perf_counter() - start, disturbed=disturbance is not None)
        return Outcome(None, time.perf_counter() - start, errors[0])

    def thin_samples(self, trajectories: int) -> None:
        problem = self.scenario.problem
        # A sample holds opinions and recommendations.
        most = max(_FEWEST_SAMPLES, int(_TRAJECTORY_BYTES // (2 * trajectories * problem.initial.nbytes)))
        if self.scenario.samples > most:
            self.warn(
                f"Trajectories keep {most:,} samples, not {self.scenario.samples:,}, to save memory. "
                "They are as accurate, and jaxrec.simulate can keep more."
            )
            self.scenario = dataclasses.replace(self.scenario, samples=most)
            # So few would miss the transient if they were evenly spaced.
            self.times = self.scenario.horizon * np.linspace(0, 1, most) ** (
                2 if most == _FEWEST_SAMPLES else 1
            )

    @contextmanager
    def step(self, step: str) -> Iterator[list[Exception]]:
        errors: list[Exception] = []
        with self.announced(step):
            try:
                yield errors
            except Exception as error:  # solvers and XLA raise their own kinds, as when memory runs out
                errors.append(error)
        for failure in errors:
            self.warn(f"{step} failed: {describe(failure)}")

    @contextmanager
    def announced(self, step: str) -> Iterator[None]:
        self._on_step(step)
        if len(self.scenario.problem.network.edges) > thresholds.KEPT_PROGRAM_EDGES:
            release_programs()
        small = self.scenario.problem.states <= thresholds.UNCOMPILED_STATES
        with warnings.catch_warnings(record=True) as caught, one_blas_thread(small):
            warnings.simplefilter("always", JaxrecWarning)
            yield
        for warning in caught:
            self.warn(str(warning.message))

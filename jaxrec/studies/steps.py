"""The steps of a comparison, each announced, and each shielded from the others' failures."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxrec import thresholds
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec._warnings import collected
from jaxrec.analysis.steady_state import keeping_recommendations
from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.platform import reaches_its_best
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import AbstractAimedPolicy
from jaxrec.policies.stability import Stability
from jaxrec.simulation.long_run import LongRun, at_rest, long_run, tolerance_for
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.options import Settings
from jaxrec.simulation.propagators import Request, propagate
from jaxrec.simulation.simulate import reported
from jaxrec.studies.outcome import Outcome, describe
from jaxrec.studies.performance import Performance, at_best
from jaxrec.studies.scenario import Scenario
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.synthesize import synthesize

_TRAJECTORY_BYTES, _FEWEST_SAMPLES = 200e6, 7


def stored_alike(controller: Any) -> Any:
    """With a small gain as a dense matrix, so that the simulations of all methods share one program."""
    if not isinstance(controller, Controller) or controller.offset.size > thresholds.DENSE_STATES:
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
            inputs = scenario.problem, scenario.structure, scenario.weights
            options: dict[str, Any] = {"solver": scenario.solver, "disturbance": disturbance}
            if method.is_trained:
                options |= {
                    "draws": scenario.given_draws,
                    "ranges": scenario.ranges,
                    "horizon": scenario.horizon,
                }
            design = synthesize(*inputs, method=method, **options)
            jax.block_until_ready(design)
            if design.solver not in (None, scenario.solver):
                self.warn(f"{method.name} was solved with {design.solver}, since {scenario.solver} cannot.")
            return Outcome(design, time.perf_counter() - start, disturbed=disturbance is not None)
        return Outcome(None, time.perf_counter() - start, errors[0])

    def performance(
        self,
        name: str,
        problem: Problem,
        policy: Any,
        proof: Stability | None = None,
        end: LongRun | None = None,
    ) -> Performance:
        """`end` is where the loop is known to settle, which saves a long simulation."""
        found, times = Performance(), untraced_arrays(self.times.astype(problem.initial.dtype))
        with self.step(f"Simulating {name}") as errors:
            loop = close_loop(problem, stored_alike(policy))
            end = long_run(problem, loop, times) if end is None else end
            found, settings = Performance.of(problem, end), Settings(tolerance=tolerance_for(loop))
            run = end.trajectory or propagate(Request(problem, loop, problem.initial, times, settings))
            found = dataclasses.replace(found, trajectory=jax.block_until_ready(reported(run)))
        if not errors and not found.settled and not found.exact:
            self.warn(
                f"Opinions under {name} keep moving, so its long-run cost is a mean over their motion."
                if found.steady
                else f"The cost under {name} was still changing when its long simulation ended."
            )
        return dataclasses.replace(found, stability=proof)

    def performance_of(self, design: Design, name: str, problem: Problem) -> Performance:
        """A design for this problem settles where it aims, unless something keeps it from that."""
        proof, end, z = design.stability, None, design.steady_state
        if design.aims_at_optimum and int(design.status) != Status.UNSTABLE:
            if proof is None:
                end = at_rest(problem, z, keeping_recommendations(problem.dynamics, z))
            elif proof.stable and self.is_large and reaches_its_best(problem.constraints):
                ours = isinstance(design.controller, AbstractAimedPolicy) or not problem.dynamics.has_response
                end = at_best(problem) if ours else None
        return self.performance(name, problem, design.controller, proof, end)

    @property
    def is_large(self) -> bool:
        """Whether a proof should take the place of a long simulation."""
        return self.scenario.problem.states > thresholds.EXACT_STATES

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
            power = 2 if most == _FEWEST_SAMPLES else 1
            self.times = self.scenario.horizon * np.linspace(0, 1, most) ** power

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
        small = self.scenario.problem.states <= thresholds.UNCOMPILED_STATES
        with collected() as messages, one_blas_thread(small):
            yield
        for message in messages:
            self.warn(message)

"""A scenario's designs side by side, against the best gain of all and against no feedback."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrec import thresholds
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import untraced_arrays
from jaxrec.analysis.estimated_cost import CostEstimate, estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.analysis.optimality.proof import Prover
from jaxrec.errors import JaxrecWarning, TooLargeError
from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.model.problem import Problem
from jaxrec.programs.room import release_programs
from jaxrec.simulation.simulate import simulate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.locality import LocalityPoint, locality_curve
from jaxrec.studies.outcome import Outcome, describe
from jaxrec.studies.scenario import DefaultMethods, Scenario, as_scenario, with_methods_that_fit
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.methods.base import AbstractMethod, Task
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod
from jaxrec.synthesis.methods.registry import METHODS, Method, resolve_methods
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati
from jaxrec.synthesis.solvers.native import NativeSolver
from jaxrec.synthesis.synthesize import synthesize

if TYPE_CHECKING:
    from jaxrec.studies.tuning import Tuning

REFERENCES = ("riccati", "feedforward")
_BEFORE = "before tuning"
_TRAJECTORY_BYTES, _FEWEST_SAMPLES = 200e6, 7


@dataclass(frozen=True, eq=False)
class Tuned:
    """The search behind one method's outcome, and that method's outcome with the scenario's weights."""

    method: str
    objective: str
    search: "Tuning"
    before: Outcome

    @property
    def improved(self) -> bool:
        return self.search.value < self.search.start_value


@dataclass(frozen=True, eq=False)
class Comparison:
    """Everything that was computed for a scenario.

    Attributes:
        outcomes: one for each of the scenario's methods, in their order.
        references: those of `REFERENCES` that the scenario did not ask for, if the size allowed them.
        uncontrolled: the opinions with no intervention.
        warnings: the caveats and failures met on the way.
        locality: if `sparse-riccati` is among the methods, its cost as blocks read more of their neighbours.
    """

    scenario: Scenario
    outcomes: Mapping[str, Outcome]
    references: Mapping[str, Outcome]
    uncontrolled: Trajectory | None
    warnings: tuple[str, ...]
    tuned: Tuned | None = None
    locality: tuple[LocalityPoint, ...] = ()

    @property
    def methods(self) -> dict[str, AbstractMethod]:
        """By name, those of the outcomes and of the references."""
        return resolve_methods([*self.scenario.methods, *self.references])


def compare(scenario: Scenario | Problem, methods: Sequence[Method] | None = None) -> Comparison:
    """Designs, proves, costs and simulates each method, as `jaxrec run` does. One that fails spoils no other.

    Args:
        scenario: what to design for. A bare problem gets the default structure and a free split.
        methods: names, or your own `AbstractMethod`s; the scenario's by default.

    Returns:
        `outcomes` by name, each with its `design`, `cost`, `relative_cost`, `proof`, `proof_from_start` and
        `trajectory`; and `warnings`.

    Example:
        comparison = jaxrec.compare(problem, ["riccati", "truncated"])
        print(comparison.outcomes["truncated"].relative_cost["riccati"])
    """
    scenario = as_scenario(scenario)
    chosen = scenario.methods if methods is None else tuple(resolve_methods(methods).values())
    comparison = run_comparison(dataclasses.replace(scenario, methods=chosen))
    for message in comparison.warnings:
        warnings.warn(message, JaxrecWarning, stacklevel=2)
    return comparison


def run_comparison(
    scenario: Scenario,
    on_step: Callable[[str], None] = lambda step: None,
    on_warning: Callable[[str], None] = lambda message: None,
    tuning: Mapping[str, Any] | None = None,
    on_note: Callable[[str], None] = lambda note: None,
) -> Comparison:
    """`compare`, in which a step that fails is recorded and raises no warning.

    Args:
        on_step, on_warning, on_note: told of each step as it begins, and of each caveat and assumption.
        tuning: options of `tune`, `method` and `objective` among them. That method is tuned, and joins the
            scenario's if it is not one of them. A failure to tune is raised.
    """
    optional = tuning is None and isinstance(scenario.methods, DefaultMethods)
    if optional:
        scenario, left_out = with_methods_that_fit(scenario)
        for note in left_out:
            on_note(note)
    if tuning is not None and tuning["method"] not in scenario.methods:
        scenario = dataclasses.replace(scenario, methods=(*scenario.methods, tuning["method"]))
    steps = _Steps(scenario, on_step, on_warning)
    tuned, ready = (None, {}) if tuning is None else steps.tune(tuning)
    methods = resolve_methods(scenario.methods)
    steps.compile_ahead([method for name, method in methods.items() if name not in ready][1:])
    outcomes = {name: ready.get(name) or steps.design(method) for name, method in methods.items()} | ready
    if all(outcome.design is None for outcome in outcomes.values()):
        return Comparison(scenario, outcomes, {}, None, tuple(steps.warnings))
    if optional:
        # What nobody asked for is no failure if it does not fit. The warnings say why it is missing.
        outcomes = {name: one for name, one in outcomes.items() if not isinstance(one.error, TooLargeError)}
        steps.scenario = dataclasses.replace(scenario, methods=tuple(outcomes))
    outcomes |= {name: steps.design(METHODS[name]) for name in steps.references if name not in outcomes}
    prover = _prover(scenario.problem, outcomes)
    outcomes = steps.with_costs({name: steps.proved(one, prover) for name, one in outcomes.items()})
    locality = steps.locality(outcomes.get(SparseRiccati.name), prover)
    if tuned is not None:
        tuned = dataclasses.replace(tuned, before=outcomes.pop(_BEFORE))
    references = {method: outcomes.pop(method) for method in list(outcomes) if method not in methods}
    steps.thin_samples(1 + sum(outcome.design is not None for outcome in outcomes.values()))
    for method, outcome in outcomes.items():
        if outcome.design is not None:
            outcomes[method] = dataclasses.replace(outcome, trajectory=steps.simulate(outcome.design))
    uncontrolled = steps.simulate(None)
    return Comparison(
        steps.scenario, outcomes, references, uncontrolled, tuple(steps.warnings), tuned, locality
    )


def _prover(problem: Problem, outcomes: Mapping[str, Outcome]) -> Prover:
    # Every design settles at the same point, but one that stopped short may know it less well.
    designs = [outcome.design for outcome in outcomes.values() if outcome.design is not None]
    target = max(designs, key=lambda design: bool(design.converged)).steady_state
    best = next((design.controller for design in designs if design.method == "riccati"), None)
    return Prover(problem, np.subtract(problem.initial, target), best=best)


class _Steps:
    """The parts of a comparison, each announced, and each shielded from the others' failures."""

    def __init__(
        self, scenario: Scenario, on_step: Callable[[str], None], on_warning: Callable[[str], None]
    ) -> None:
        self.scenario, self._on_step, self._on_warning = scenario, on_step, on_warning
        self.warnings: list[str] = []
        self._sampling: dict[str, Any] = {"horizon": scenario.horizon, "samples": scenario.samples}
        self.exact = scenario.problem.states <= thresholds.EXACT_STATES
        self.references = [
            name for name in REFERENCES if METHODS[name].pace(scenario.problem.states) == "fits"
        ]

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._on_warning(message)

    def compile_ahead(self, methods: list[AbstractMethod]) -> None:
        scenario = self.scenario
        for method in methods if scenario.solver == NativeSolver.name else ():
            if isinstance(method, AbstractLmiMethod):
                disturbance = scenario.disturbance if method.takes_disturbance else None
                self._on_step(f"Compiling {method.name}")
                method.compile_ahead(
                    Task(scenario.problem, scenario.structure, scenario.weights, NativeSolver(), disturbance)
                )

    def design(self, method: AbstractMethod) -> Outcome:
        scenario, start = self.scenario, time.perf_counter()
        disturbance = scenario.disturbance if method.takes_disturbance else None
        with self._step(f"Designing {method.name}") as errors:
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

    def tune(self, options: Mapping[str, Any]) -> tuple[Tuned, dict[str, Outcome]]:
        from jaxrec.studies.tuning import tune  # imports Optax and pandas

        scenario, method, start = self.scenario, options["method"], time.perf_counter()
        disturbance = scenario.disturbance if METHODS[method].takes_disturbance else None
        inputs = scenario.problem, scenario.structure, scenario.weights
        with self._announced(f"Tuning {method}"):
            search = tune(*inputs, solver=scenario.solver, disturbance=disturbance, **options)
        after = Outcome(search.design, time.perf_counter() - start, disturbed=disturbance is not None)
        before = dataclasses.replace(after, design=search.start)
        if isinstance(search.weights, FreeWeights):
            self.warn(
                f"No fixed weights were found with a lower {options['objective']} than the free split's. "
                "The design is the free one, and the saved weights stand for the free split."
            )
        return Tuned(method, options["objective"], search, before), {method: after, _BEFORE: before}

    def proved(self, outcome: Outcome, prover: Prover) -> Outcome:
        """With its proofs, and with the cost for B0 = I that they find on the way."""
        if outcome.design is None:
            return outcome
        with self._step(f"Proving how good {outcome.design.method} is"):
            trace, from_start, cost, samples = prover.prove(outcome.design.controller)
            if not from_start.converged:
                self.warn(f"The ratio of {outcome.design.method} from the start holds, but may be loose.")
            estimate = None if samples is None else CostEstimate(jnp.asarray(samples), jnp.array(True))
            return dataclasses.replace(
                outcome, proof=trace, proof_from_start=from_start, exact_cost=cost, estimate=estimate
            )
        return outcome

    def locality(self, outcome: Outcome | None, prover: Prover) -> tuple[LocalityPoint, ...]:
        if outcome is None or outcome.design is None or not outcome.converged or not outcome.cost:
            return ()
        problem, structure = self.scenario.problem, self.scenario.structure
        with self._step("Finding the cost of reading less"), suppress(TooLargeError):
            return locality_curve(problem, structure, prover, outcome.design.controller, outcome.cost)
        return ()

    def with_costs(self, outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
        needed = dict.fromkeys(
            (name, outcome.disturbed)
            for method, outcome in outcomes.items()
            for name in (method, *self.references)
        )
        costed = {(name, disturbed): self._costed(outcomes[name], disturbed) for name, disturbed in needed}
        return {
            method: costed[method, outcome.disturbed].against(
                {name: costed[name, outcome.disturbed] for name in self.references}
            )
            for method, outcome in outcomes.items()
        }

    def thin_samples(self, trajectories: int) -> None:
        problem = self.scenario.problem
        # A sample holds opinions and recommendations.
        most = max(_FEWEST_SAMPLES, int(_TRAJECTORY_BYTES // (2 * trajectories * problem.initial.nbytes)))
        if self.scenario.samples > most:
            self.warn(
                f"Trajectories keep {most:,} samples, not {self.scenario.samples:,}, to save memory. "
                "They are as accurate, and jaxrec.simulate can keep more."
            )
            self.scenario, self._sampling["samples"] = dataclasses.replace(self.scenario, samples=most), most
            if most == _FEWEST_SAMPLES:
                # So few would miss the transient if they were evenly spaced.
                self._sampling = {"times": self.scenario.horizon * np.linspace(0, 1, most) ** 2}

    def simulate(self, design: Design | None) -> Trajectory | None:
        scenario, controller = self.scenario, None if design is None else design.controller
        if controller is not None and scenario.problem.states <= thresholds.DENSE_STATES:
            # With their gains stored alike, all methods share one program.
            gain = DenseMatrix(untraced_arrays(controller.sparse_gain().toarray()), scenario.problem.topics)
            controller = dataclasses.replace(controller, feedback=gain)
        with self._step(f"Simulating {'no intervention' if design is None else design.method}"):
            return jax.block_until_ready(simulate(scenario.problem, controller, **self._sampling))
        return None

    def _costed(self, outcome: Outcome, disturbed: bool) -> Outcome:
        known = outcome.exact_cost if self.exact else outcome.estimate
        if outcome.design is None or (known is not None and not disturbed):
            return outcome
        scenario, design = self.scenario, outcome.design
        outcome = dataclasses.replace(outcome, exact_cost=None, estimate=None)
        loop = scenario.problem, design.controller, scenario.disturbance if disturbed else None
        with self._step(f"{'Computing' if self.exact else 'Estimating'} the cost of {design.method}"):
            if self.exact:
                return dataclasses.replace(outcome, exact_cost=float(exact_cost(*loop)))
            estimate = estimate_cost(*loop)
            if estimate.converged or math.isinf(estimate.value):
                return dataclasses.replace(outcome, estimate=estimate)
        return outcome

    @contextmanager
    def _step(self, step: str) -> Iterator[list[Exception]]:
        errors: list[Exception] = []
        with self._announced(step):
            try:
                yield errors
            except Exception as error:  # solvers and XLA raise their own kinds, as when memory runs out
                errors.append(error)
        for failure in errors:
            self.warn(f"{step} failed: {describe(failure)}")

    @contextmanager
    def _announced(self, step: str) -> Iterator[None]:
        self._on_step(step)
        if len(self.scenario.problem.network.edges) > thresholds.KEPT_PROGRAM_EDGES:
            release_programs()
        small = self.scenario.problem.states <= thresholds.UNCOMPILED_STATES
        with warnings.catch_warnings(record=True) as caught, one_blas_thread(small):
            warnings.simplefilter("always", JaxrecWarning)
            yield
        for warning in caught:
            self.warn(str(warning.message))

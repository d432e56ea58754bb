"""A scenario's designs side by side, against the best gain of all and against no feedback."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax

from jaxrec.errors import JaxrecError, JaxrecWarning
from jaxrec.simulation.simulate import simulate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.scenario import EXACT_STATES, Scenario
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.evaluation import exact_cost
from jaxrec.synthesis.synthesize import DISTURBED_METHODS, synthesize

if TYPE_CHECKING:
    from jaxrec.studies.tuning import Tuning

REFERENCES = ("riccati", "feedforward")
_BEFORE = "before tuning"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What came of one method. Whatever could not be computed is None.

    Attributes:
        design: None if the method failed, and `error` then says why.
        seconds: the time of the synthesis, with compilation.
        disturbed: whether bound and cost are for the scenario's B0 and not the identity.
        relative_cost: the cost over that of each of `REFERENCES`, for the same B0.
    """

    design: Design | None
    seconds: float
    error: Exception | None = None
    disturbed: bool = False
    exact_cost: float | None = None
    relative_cost: Mapping[str, float] = dataclasses.field(default_factory=dict)
    trajectory: Trajectory | None = None

    @property
    def converged(self) -> bool:
        return self.design is not None and bool(self.design.converged)

    @property
    def bound(self) -> float | None:
        return None if self.design is None or self.design.bound is None else float(self.design.bound)

    @property
    def status(self) -> str:
        """How the method ended, in words."""
        if self.design is None:
            return f"failed: {_describe(self.error)}"
        return Status(int(self.design.status)).reason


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
    """

    scenario: Scenario
    outcomes: Mapping[str, Outcome]
    references: Mapping[str, Outcome]
    uncontrolled: Trajectory | None
    warnings: tuple[str, ...]
    tuned: Tuned | None = None


def compare(
    scenario: Scenario,
    on_step: Callable[[str], None] = lambda step: None,
    on_warning: Callable[[str], None] = lambda message: None,
    tuning: Mapping[str, Any] | None = None,
) -> Comparison:
    """Designs, costs and simulates each method. A step that fails is recorded, and spoils no other.

    Args:
        on_step, on_warning: told of each step as it begins, and of each caveat as it arises.
        tuning: options of `tune`, `method` and `objective` among them. That method is tuned, and joins the
            scenario's if it is not one of them. A failure to tune is raised.
    """
    if tuning is not None and tuning["method"] not in scenario.methods:
        scenario = dataclasses.replace(scenario, methods=(*scenario.methods, tuning["method"]))
    steps = _Steps(scenario, on_step, on_warning)
    tuned, ready = (None, {}) if tuning is None else steps.tune(tuning)
    outcomes = {method: ready.get(method) or steps.design(method) for method in scenario.methods} | ready
    if all(outcome.design is None for outcome in outcomes.values()):
        return Comparison(scenario, outcomes, {}, None, tuple(steps.warnings))
    if scenario.problem.states <= EXACT_STATES:
        outcomes |= {method: steps.design(method) for method in REFERENCES if method not in outcomes}
        outcomes = steps.with_costs(outcomes)
    else:
        steps.warn(f"Exact costs are left out, since the problem has more than {EXACT_STATES:,} states.")
    if tuned is not None:
        tuned = dataclasses.replace(tuned, before=outcomes.pop(_BEFORE))
    references = {method: outcomes.pop(method) for method in list(outcomes) if method not in scenario.methods}
    for method, outcome in outcomes.items():
        if outcome.design is not None:
            outcomes[method] = dataclasses.replace(outcome, trajectory=steps.simulate(outcome.design))
    uncontrolled = steps.simulate(None)
    return Comparison(scenario, outcomes, references, uncontrolled, tuple(steps.warnings), tuned)


class _Steps:
    """The parts of a comparison, each announced, and each shielded from the others' failures."""

    def __init__(
        self, scenario: Scenario, on_step: Callable[[str], None], on_warning: Callable[[str], None]
    ) -> None:
        self.scenario, self._on_step, self._on_warning = scenario, on_step, on_warning
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._on_warning(message)

    def design(self, method: str) -> Outcome:
        scenario, start = self.scenario, time.perf_counter()
        disturbance = scenario.disturbance if method in DISTURBED_METHODS else None
        with self._step(f"Designing {method}") as errors:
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
                    f"{method} was solved with {design.solver}, since {scenario.solver} cannot solve it."
                )
            return Outcome(design, time.perf_counter() - start, disturbed=disturbance is not None)
        return Outcome(None, time.perf_counter() - start, errors[0])

    def tune(self, options: Mapping[str, Any]) -> tuple[Tuned, dict[str, Outcome]]:
        from jaxrec.studies.tuning import tune  # imports Optax and pandas

        scenario, method, start = self.scenario, options["method"], time.perf_counter()
        disturbance = scenario.disturbance if method in DISTURBED_METHODS else None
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

    def with_costs(self, outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
        needed = dict.fromkeys(
            (name, outcome.disturbed)
            for method, outcome in outcomes.items()
            for name in (method, *REFERENCES)
        )
        costs = {(method, disturbed): self._cost(outcomes[method], disturbed) for method, disturbed in needed}
        costed = {}
        for method, outcome in outcomes.items():
            cost = costs[method, outcome.disturbed]
            relative = {
                reference: cost / base
                for reference in REFERENCES
                if cost is not None and (base := costs[reference, outcome.disturbed]) and math.isfinite(base)
            }
            costed[method] = dataclasses.replace(outcome, exact_cost=cost, relative_cost=relative)
        return costed

    def simulate(self, design: Design | None) -> Trajectory | None:
        scenario, controller = self.scenario, None if design is None else design.controller
        with self._step(f"Simulating {'no intervention' if design is None else design.method}"):
            return jax.block_until_ready(
                simulate(scenario.problem, controller, horizon=scenario.horizon, samples=scenario.samples)
            )
        return None

    def _cost(self, outcome: Outcome, disturbed: bool) -> float | None:
        if outcome.design is not None:
            disturbance = self.scenario.disturbance if disturbed else None
            with self._step(f"Computing the cost of {outcome.design.method}"):
                return float(exact_cost(self.scenario.problem, outcome.design.controller, disturbance))
        return None

    @contextmanager
    def _step(self, step: str) -> Iterator[list[Exception]]:
        errors: list[Exception] = []
        with self._announced(step):
            try:
                yield errors
            except Exception as error:  # solvers and XLA raise their own kinds, as when memory runs out
                errors.append(error)
        for failure in errors:
            self.warn(f"{step} failed: {_describe(failure)}")

    @contextmanager
    def _announced(self, step: str) -> Iterator[None]:
        self._on_step(step)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxrecWarning)
            yield
        for warning in caught:
            self.warn(str(warning.message))


def _describe(error: Exception | None) -> str:
    return str(error) if isinstance(error, JaxrecError) else f"{type(error).__name__}: {error}"

"""A scenario's designs side by side, against the best gain of all and against no feedback."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec.analysis.estimated_cost import CostEstimate, estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.analysis.optimality.proof import UNPROVED, Prover
from jaxrec.analysis.steady_state import steady_state
from jaxrec.errors import InputError, JaxrecWarning, TooLargeError
from jaxrec.model.problem import Problem
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.simulation.simulate import simulate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.goals import Bargain, meet_goal
from jaxrec.studies.locality import LocalityPoint, locality_curve
from jaxrec.studies.outcome import UNCONTROLLED, Outcome
from jaxrec.studies.platform_study import NAIVE, PlatformStudy, prepare, study_platform
from jaxrec.studies.robustness import robustness
from jaxrec.studies.scenario import (
    DefaultMethods,
    Scenario,
    as_scenario,
    with_methods_for_platform,
    with_methods_that_fit,
)
from jaxrec.studies.steps import Steps, stored_alike
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.methods.base import AbstractMethod, Task
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod
from jaxrec.synthesis.methods.registry import METHODS, Method, check_honoured, resolve_methods
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati
from jaxrec.synthesis.solvers.native import NativeSolver

if TYPE_CHECKING:
    from jaxrec.studies.tuning import Tuning

REFERENCES = ("riccati", "feedforward")
_BEFORE = "before tuning"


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
        platform: what was found of the problem's platform, if it has one. The outcomes then have no costs
            or proofs of the ideal loop.
        bargain: how the scenario's goal was met. `scenario` then has those weights.
    """

    scenario: Scenario
    outcomes: Mapping[str, Outcome]
    references: Mapping[str, Outcome]
    uncontrolled: Trajectory | None
    warnings: tuple[str, ...]
    tuned: Tuned | None = None
    locality: tuple[LocalityPoint, ...] = ()
    platform: PlatformStudy | None = None
    bargain: Bargain | None = None

    @property
    def steady_state(self) -> Array:
        """z*."""
        return _target(self.scenario.problem, self.outcomes)

    @property
    def recommended_policy(self) -> PlatformPolicy:
        # That of `platform.method`.
        return self.outcomes[self.platform.method].design.controller  # type: ignore[union-attr,return-value]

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
        `trajectory`; and `warnings`. With a platform, `platform.policies` has each policy's `long_run_cost`,
        `total_cost` and `stability`, and `platform.prices` what each constraint costs.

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
    bargain = None
    if (goal := scenario.goal) is not None:
        on_step("Meeting the goal")
        bargain = meet_goal(scenario.problem, **vars(goal))
        scenario = dataclasses.replace(scenario, problem=bargain.problem, goal=None)
    scenario = with_methods_for_platform(scenario)
    optional = tuning is None and isinstance(scenario.methods, DefaultMethods)
    if optional:
        scenario, left_out = with_methods_that_fit(scenario)
        for note in left_out:
            on_note(note)
    if tuning is not None and tuning["method"] not in scenario.methods:
        scenario = dataclasses.replace(scenario, methods=(*scenario.methods, tuning["method"]))
    steps = _Steps(scenario, on_step, on_warning)
    if scenario.problem.platform is not None and tuning is not None:
        raise InputError("Tuning is for the certified designs, which cannot honour a platform. Leave it out.")
    found = (
        _in_the_ideal_loop(steps, tuning, optional)
        if scenario.problem.platform is None
        else _on_a_platform(steps)
    )
    outcomes = {name: steps.with_robustness(outcome) for name, outcome in found.outcomes.items()}
    return dataclasses.replace(found, outcomes=outcomes, warnings=tuple(steps.warnings), bargain=bargain)


def _in_the_ideal_loop(steps: "_Steps", tuning: Mapping[str, Any] | None, optional: bool) -> Comparison:
    scenario = steps.scenario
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


def _on_a_platform(steps: Steps) -> Comparison:
    methods = resolve_methods(steps.scenario.methods)
    check_honoured(list(methods.values()))
    if NAIVE in methods:
        raise InputError(f"On a platform, {NAIVE} is the name of a baseline. Give your method another.")
    reach = prepare(steps)
    outcomes = {name: steps.design(method) for name, method in methods.items()}
    if all(outcome.design is None for outcome in outcomes.values()):
        return Comparison(steps.scenario, outcomes, {}, None, tuple(steps.warnings))
    study = study_platform(steps, methods, outcomes, reach)
    runs = {name: policy.trajectory for name, policy in study.policies.items()}
    outcomes = {name: dataclasses.replace(one, trajectory=runs.get(name)) for name, one in outcomes.items()}
    return Comparison(
        steps.scenario, outcomes, {}, runs.get(UNCONTROLLED), tuple(steps.warnings), platform=study
    )


def _target(problem: Problem, outcomes: Mapping[str, Outcome]) -> Array:
    # All but myopic settle at the same point, but one that stopped short may know it less well.
    designs = [one.design for one in outcomes.values() if one.design is not None and not one.myopic]
    return (
        max(designs, key=lambda design: bool(design.converged)).steady_state
        if designs
        else steady_state(problem)
    )


def _prover(problem: Problem, outcomes: Mapping[str, Outcome]) -> Prover:
    designs, target = (
        [one.design for one in outcomes.values() if one.design is not None],
        _target(problem, outcomes),
    )
    best = next((design.controller for design in designs if design.method == "riccati"), None)
    return Prover(problem, np.subtract(problem.initial, target), best=best)


class _Steps(Steps):
    """Those that judge designs in the ideal loop."""

    @property
    def exact(self) -> bool:
        return self.scenario.problem.states <= thresholds.EXACT_STATES

    @property
    def references(self) -> list[str]:
        return [name for name in REFERENCES if METHODS[name].pace(self.scenario.problem.states) == "fits"]

    def compile_ahead(self, methods: list[AbstractMethod]) -> None:
        scenario = self.scenario
        for method in methods if scenario.solver == NativeSolver.name else ():
            if isinstance(method, AbstractLmiMethod):
                disturbance = scenario.disturbance if method.takes_disturbance else None
                self._on_step(f"Compiling {method.name}")
                method.compile_ahead(
                    Task(scenario.problem, scenario.structure, scenario.weights, NativeSolver(), disturbance)
                )

    def tune(self, options: Mapping[str, Any]) -> tuple[Tuned, dict[str, Outcome]]:
        from jaxrec.studies.tuning import tune  # imports Optax and pandas

        scenario, method, start = self.scenario, options["method"], time.perf_counter()
        disturbance = scenario.disturbance if METHODS[method].takes_disturbance else None
        inputs = scenario.problem, scenario.structure, scenario.weights
        with self.announced(f"Tuning {method}"):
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
        with self.step(f"Proving how good {outcome.design.method} is"):
            trace, from_start, cost, samples = prover.prove(outcome.design.controller)
            if outcome.myopic:
                # It settles elsewhere, so the cost of getting there compares with nothing.
                return dataclasses.replace(outcome, proof=dataclasses.replace(UNPROVED, stable=trace.stable))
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
        with self.step("Finding the cost of reading less"), suppress(TooLargeError):
            return locality_curve(problem, structure, prover, outcome.design.controller, outcome.cost)
        return ()

    def with_robustness(self, outcome: Outcome) -> Outcome:
        if outcome.design is None or self.scenario.draws is None:
            return outcome
        with self.step(f"Judging {outcome.design.method} on other models"):
            found = robustness(
                self.scenario.problem, stored_alike(outcome.design.controller), self.scenario.draws
            )
            return dataclasses.replace(outcome, robustness=found)
        return outcome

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

    def simulate(self, design: Design | None) -> Trajectory | None:
        scenario, controller = self.scenario, None if design is None else design.controller
        controller = controller and stored_alike(controller)
        with self.step(f"Simulating {'no intervention' if design is None else design.method}"):
            return jax.block_until_ready(simulate(scenario.problem, controller, times=self.times))
        return None

    def _costed(self, outcome: Outcome, disturbed: bool) -> Outcome:
        known = outcome.exact_cost if self.exact else outcome.estimate
        if outcome.design is None or outcome.myopic or (known is not None and not disturbed):
            return outcome
        scenario, design = self.scenario, outcome.design
        outcome = dataclasses.replace(outcome, exact_cost=None, estimate=None)
        loop = scenario.problem, design.controller, scenario.disturbance if disturbed else None
        with self.step(f"{'Computing' if self.exact else 'Estimating'} the cost of {design.method}"):
            if self.exact:
                return dataclasses.replace(outcome, exact_cost=float(exact_cost(*loop)))
            estimate = estimate_cost(*loop)
            if estimate.converged or math.isinf(estimate.value):
                return dataclasses.replace(outcome, estimate=estimate)
        return outcome

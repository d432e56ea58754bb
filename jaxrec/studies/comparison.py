"""A scenario's policies side by side, each judged on its real loop."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxtyping import Array

from jaxrec._warnings import warn
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.bound.lower_bound import LowerBound, bound_from, obstacle_to_bound
from jaxrec.analysis.steady_state import keeping_recommendations, needs_aim, optimum_of, steady_state
from jaxrec.errors import InputError, TooLargeError
from jaxrec.model.problem import Problem
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.goals import Bargain, meet_goal
from jaxrec.studies.locality import LocalityPoint
from jaxrec.studies.outcome import UNCONTROLLED, Outcome, describe
from jaxrec.studies.performance import Performance
from jaxrec.studies.platform_study import PlatformStudy, prepare, study_platform
from jaxrec.studies.resistance import Resisted, resistance
from jaxrec.studies.robustness import TRAINING_DRAWS, drawn_values, judged
from jaxrec.studies.scenario import (
    DefaultMethods,
    Scenario,
    as_scenario,
    with_methods_for_platform,
    with_methods_that_fit,
)
from jaxrec.studies.steps import Steps, stored_alike
from jaxrec.studies.transient import Transients, references_for
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.registry import METHODS, Method, check_honoured, resolve_methods
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati

if TYPE_CHECKING:
    from jaxrec.studies.tuning import Tuning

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
        idle: how no intervention does.
        warnings: the caveats and failures met on the way.
        locality: if `sparse-riccati` is among the methods, its cost as blocks read more of their neighbours.
        platform: the baselines and the price of each constraint, if the problem has a platform.
        bargain: how the scenario's goal was met. `scenario` then has those weights.
        bound: the `LowerBound` on every policy's long-run cost, if the model has one.
    """

    scenario: Scenario
    outcomes: Mapping[str, Outcome]
    references: Mapping[str, Outcome]
    idle: Performance
    warnings: tuple[str, ...]
    tuned: Tuned | None = None
    locality: tuple[LocalityPoint, ...] = ()
    platform: PlatformStudy | None = None
    bargain: Bargain | None = None
    bound: LowerBound | None = None

    @cached_property
    def resistance(self) -> tuple[Resisted, ...]:
        """How the recommended policy does as people resist more. It is computed on first use."""
        scenario = self.scenario
        try:
            return tuple(resistance(scenario.problem, self.recommended_policy, scenario.resistance_widths))
        except Exception as error:  # as in any step, a failure must not cost the results
            warn(f"How the policy does if people resist could not be found: {describe(error)}")
            return ()

    @property
    def uncontrolled(self) -> Trajectory | None:
        """The opinions with no intervention."""
        return self.idle.trajectory

    @property
    def performances(self) -> Mapping[str, Performance]:
        """By name, those of the designs, of a platform's baselines, and of no intervention."""
        own = {name: one.performance for name, one in self.outcomes.items() if one.performance is not None}
        return own | {UNCONTROLLED: self.idle} if self.platform is None else self.platform.policies

    @property
    def recommended(self) -> str:
        """The tuned method; or the cheapest local one that is proved; or the cheapest in the long run."""

        trained = any(method.is_trained for method in self.methods.values())

        def rank(name: str) -> tuple:
            outcome, cost = self.outcomes[name], self.outcomes[name].long_run_cost
            assert outcome.design is not None
            observed = math.inf if cost is None else float(f"{cost:.5g}")
            return (
                name != (self.tuned and self.tuned.method),
                outcome.myopic,
                # Where the model is in doubt, a policy that often loses to no intervention comes last.
                outcome.robustness is not None and outcome.robustness.wins < 0.95 and trained,
                # Designs for the linear model may be stable here, and still cost far more.
                float(f"{observed:.3g}") if self.scenario.problem.dynamics.has_response else 0,
                not outcome.stable,
                0 if outcome.stable or outcome.is_affine else observed,
                int(outcome.design.status) == Status.UNSTABLE,
                not outcome.aims_at_optimum,
                not self.methods[name].local,
                math.isinf(outcome.proof.ratio),
                outcome.disturbed,
                outcome.relative_cost.get("feedforward", math.inf),
            )

        return min((name for name, outcome in self.outcomes.items() if outcome.design is not None), key=rank)

    @property
    def steady_state(self) -> Array:
        """z*."""
        return _target(self.scenario.problem, self.outcomes)

    @property
    def recommended_policy(self) -> Any:
        return self.outcomes[self.recommended].design.controller  # type: ignore[union-attr]

    @property
    def methods(self) -> dict[str, AbstractMethod]:
        """By name, those of the outcomes and of the references."""
        return resolve_methods([*self.scenario.methods, *self.references])


def compare(scenario: Scenario | Problem, methods: Sequence[Method] | None = None) -> Comparison:
    """Designs, proves, costs and simulates each method, as `jaxrec run` does. One that fails spoils no other.

    Args:
        scenario: what to design for. A bare problem gets the default structure and a free split.
        methods: names, your own `AbstractMethod`s or `Given` policies; the scenario's by default.

    Returns:
        `outcomes` by name, each with its `design`, `long_run_cost`, `measures` and `trajectory`; the
        lower `bound` on that cost; and `warnings`. An affine policy in the ideal, linear loop also has its
        transient `cost`, `relative_cost`, `proof` and `proof_from_start`. With a platform,
        `platform.policies` has the `long_run_cost`, `total_cost` and `stability` of the designs and
        baselines, and `platform.prices` what each constraint costs.

    Example:
        comparison = jaxrec.compare(problem, ["riccati", "truncated"])
        print(comparison.outcomes["truncated"].relative_cost["riccati"])
    """
    scenario = as_scenario(scenario)
    chosen = scenario.methods if methods is None else tuple(resolve_methods(methods).values())
    comparison = run_comparison(dataclasses.replace(scenario, methods=chosen))
    for message in comparison.warnings:
        warn(message)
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
    steps, methods = Steps(scenario, on_step, on_warning), resolve_methods(scenario.methods)
    has_platform = scenario.problem.platform is not None
    if has_platform and tuning is not None:
        raise InputError("Tuning is for the certified designs, which cannot honour a platform. Leave it out.")
    check_honoured(scenario.problem, methods.values())
    reach = prepare(steps) if has_platform else None
    tuned, ready = (None, {}) if tuning is None else _tune(steps, tuning)
    outcomes = {name: ready.get(name) or steps.design(method) for name, method in methods.items()} | ready
    if all(outcome.design is None for outcome in outcomes.values()):
        return Comparison(steps.scenario, outcomes, {}, Performance(), tuple(steps.warnings), bargain=bargain)
    if optional:
        # What nobody asked for is no failure if it does not fit. The warnings say why it is missing.
        outcomes = {name: one for name, one in outcomes.items() if not isinstance(one.error, TooLargeError)}
        steps.scenario = dataclasses.replace(steps.scenario, methods=tuple(outcomes))
    problem, locality = steps.scenario.problem, ()
    if any(outcome.is_affine for outcome in outcomes.values()):
        missing = [name for name in references_for(problem.states) if name not in outcomes]
        outcomes |= {name: steps.design(METHODS[name]) for name in missing}
        transients = Transients(steps, outcomes, _target(problem, outcomes))
        outcomes = transients.judged(outcomes)
        locality = transients.locality(outcomes.get(SparseRiccati.name))  # type: ignore[assignment]
    if tuned is not None:
        tuned = dataclasses.replace(tuned, before=outcomes.pop(_BEFORE))
    references = {method: outcomes.pop(method) for method in list(outcomes) if method not in methods}
    designed = sum(outcome.design is not None for outcome in outcomes.values())
    # On a platform there are two more baselines, and a policy that learns keeps as much again in its state.
    steps.thin_samples(2 * designed + 3 if has_platform else designed + 1)
    outcomes = {name: _on_its_real_loop(steps, outcome) for name, outcome in outcomes.items()}
    idle = steps.performance(UNCONTROLLED, problem, None)
    found = Comparison(steps.scenario, outcomes, references, idle, (), tuned, locality, None, bargain)
    study = study_platform(steps, outcomes, found.recommended, idle, reach) if has_platform else None
    bound = _bound(steps, found.steady_state)
    return dataclasses.replace(found, platform=study, bound=bound, warnings=tuple(steps.warnings))


def _bound(steps: Steps, target: Array) -> LowerBound | None:
    """The best steady state has the multipliers that make it tight, or nearly so."""
    problem = steps.scenario.problem
    if obstacle_to_bound(problem):
        return None
    with steps.step("Bounding the cost of every policy"):
        if problem.platform is None and not needs_aim(problem):
            return bound_from(
                problem, search=False, optimum=(target, keeping_recommendations(problem.dynamics, target))
            )
        best = optimum_of(problem)
        if isinstance(best, Aim):
            return bound_from(problem, (best.multiplier, best.recommendations))
        search = problem.constraints.opinion_limits is not None
        return bound_from(problem, (best.unknown[2], best.recommendations), search)
    return None


def _target(problem: Problem, outcomes: Mapping[str, Outcome]) -> Array:
    # They settle at the same point, but one that stopped short may know it less well.
    designs: list[Any] = [
        one.design for one in outcomes.values() if one.aims_at_optimum and not needs_aim(problem)
    ]
    best = max(designs, key=lambda design: bool(design.converged), default=None)
    return steady_state(problem) if best is None else best.steady_state


def _on_its_real_loop(steps: Steps, outcome: Outcome) -> Outcome:
    """With its performance, on the scenario's model and on any draws of others."""
    if (design := outcome.design) is None:
        return outcome
    problem, draws = steps.scenario.problem, steps.scenario.draws
    outcome = dataclasses.replace(outcome, performance=steps.performance_of(design, design.method, problem))
    if draws is not None:
        with steps.step(f"Judging {design.method} on other models"):
            values = drawn_values(problem, draws, None, None, 0)
            if steps.scenario.given_draws and design.method in METHODS and METHODS[design.method].is_trained:
                values = {
                    name: value[: -min(TRAINING_DRAWS, len(value) // 2)] for name, value in values.items()
                }
            found = judged(problem, stored_alike(design.controller), values, steps.scenario.ranges)
            return dataclasses.replace(outcome, robustness=found)
    return outcome


def _tune(steps: Steps, options: Mapping[str, Any]) -> tuple[Tuned, dict[str, Outcome]]:
    from jaxrec.studies.tuning import tune  # imports Optax and pandas

    scenario, method, start = steps.scenario, options["method"], time.perf_counter()
    disturbance = scenario.disturbance if METHODS[method].takes_disturbance else None
    inputs = scenario.problem, scenario.structure, scenario.weights
    with steps.announced(f"Tuning {method}"):
        search = tune(*inputs, solver=scenario.solver, disturbance=disturbance, **options)
    after = Outcome(search.design, time.perf_counter() - start, disturbed=disturbance is not None)
    before = dataclasses.replace(after, design=search.start)
    if isinstance(search.weights, FreeWeights):
        steps.warn(
            f"No fixed weights were found with a lower {options['objective']} than the free split's. "
            "The design is the free one, and the saved weights stand for the free split."
        )
    return Tuned(method, options["objective"], search, before), {method: after, _BEFORE: before}

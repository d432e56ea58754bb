"""Designs on a platform, beside the baselines of the field, and what each constraint costs."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrec import thresholds
from jaxrec._tracing import with_fields
from jaxrec.analysis.choosing_agents import Reach, choose_reach, with_agents_chosen
from jaxrec.analysis.constrained_optimum import Optimum, constrained_optimum
from jaxrec.model.platform import Count, Platform, has_limits
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import as_known
from jaxrec.policies.platform_policy import applied_naively
from jaxrec.policies.stability import Stability, stability
from jaxrec.studies.outcome import UNCONTROLLED, Outcome
from jaxrec.studies.performance import Performance, at_best, at_rest, measured, reaches_its_best, simulated
from jaxrec.studies.steps import Steps
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.synthesize import synthesize

NAIVE, IDEAL, HULL = "naive", "the paper's assumptions", "the catalogue's range"


class Price(NamedTuple):
    """The costs with this constraint and all those before it. NaN where one was not found."""

    constraint: str
    long_run_cost: float
    total_cost: float


@dataclass(frozen=True, eq=False)
class PlatformStudy:
    """What a comparison finds of a platform.

    Attributes:
        optimum, best_cost: the best steady state that it allows, and its cost for each unit of time.
        method: the one that is recommended, and from which `naive` and the prices come.
        policies: each design; `myopic`; `naive`, the ideal design applied as it is; and `no intervention`.
        prices: from the paper's assumptions to the whole platform, one constraint at a time.
        reach: the choice of agents, if the platform gave only their number.
    """

    optimum: Optimum
    best_cost: float
    method: str
    policies: Mapping[str, Performance]
    prices: tuple[Price, ...]
    reach: Reach | None


def prepare(steps: Steps) -> Reach | None:
    """Settles who is reached and seen. A platform that allows no steady state raises."""
    problem, reach = steps.scenario.problem, None
    if isinstance(problem.constraints.reach, Count):
        with steps.announced("Choosing whom to reach"):
            reach = choose_reach(problem)
    with steps.announced("Finding the best steady state"):
        problem = with_agents_chosen(problem if reach is None else reach.problem)
        constrained_optimum(problem)
    steps.scenario = dataclasses.replace(steps.scenario, problem=problem)
    return reach


def study_platform(
    steps: Steps, methods: Mapping[str, AbstractMethod], outcomes: Mapping[str, Outcome], reach: Reach | None
) -> PlatformStudy:
    problem = steps.scenario.problem
    designs = {name: one.design for name, one in outcomes.items() if one.design is not None}
    chosen = min(
        designs, key=lambda name: (methods[name].myopic, not outcomes[name].stable, not methods[name].local)
    )
    optimum, best = constrained_optimum(problem), at_best(problem)
    # A policy that learns keeps as much again in its state.
    steps.thin_samples(2 * len(designs) + 3)
    judge = _Judge(steps)
    policies = {
        name: judge(
            name, problem, design.controller, design.stability, None if methods[name].myopic else best
        )
        for name, design in designs.items()
    }
    if Myopic.name not in policies:
        with steps.step("Designing myopic"):
            # As a baseline it is free of the limits on opinions, which it could not keep.
            free = with_fields(problem, platform=with_fields(problem.constraints, opinion_limits=None))
            myopic = synthesize(free, method=Myopic.name)
            policies[Myopic.name] = judge(Myopic.name, problem, myopic.controller, myopic.stability)
    prices: tuple[Price, ...] = ()
    if not methods[chosen].myopic:
        with steps.step("Designing for the paper's assumptions"):
            ideal = synthesize(as_known(problem).ideal, steps.scenario.structure, method=methods[chosen])
            naive = applied_naively(problem, ideal.controller)
            policies[NAIVE] = judge("the ideal design", problem, naive, stability(problem, naive))
        prices = tuple(judge.prices(methods[chosen], policies[chosen]))
    with steps.step("Simulating no intervention"):
        rest = problem.dynamics.equilibrium()
        run = simulated(problem, None, steps.times)
        policies[UNCONTROLLED] = dataclasses.replace(at_rest(problem, rest, rest), trajectory=run)
    return PlatformStudy(optimum, best.long_run_cost, chosen, policies, prices, reach)


class _Judge:
    def __init__(self, steps: Steps) -> None:
        self._steps, self._large = steps, steps.scenario.problem.states > thresholds.EXACT_STATES

    def __call__(
        self,
        name: str,
        problem: Problem,
        policy: Any,
        proof: Stability | None,
        best: Performance | None = None,
    ) -> Performance:
        """`best` is where the policy aims. On a large network, a proof then saves the long run."""
        found, times = Performance(math.nan, math.nan, math.nan, False, False), self._steps.times
        with self._steps.step(f"Simulating {name}") as errors:
            if (
                self._large
                and best is not None
                and proof is not None
                and proof.stable
                and reaches_its_best(problem)
            ):
                found = dataclasses.replace(best, trajectory=simulated(problem, policy, times))
            else:
                found = measured(problem, policy, times)
        if not errors and not found.settled:
            self._steps.warn(f"The cost under {name} was still changing when its long simulation ended.")
        return dataclasses.replace(found, stability=proof)

    def prices(self, method: AbstractMethod, whole: Performance) -> Iterator[Price]:
        scenario = self._steps.scenario
        *stages, (last, _) = _stages(scenario.problem)
        # Holding costs nothing in the long run, so its price needs simulations.
        spared = self._large and scenario.problem.constraints.interval is None
        for name, problem in stages:
            with self._steps.step(f"Finding the cost with {name}"):
                found = at_best(problem)
                if name != HULL and not (spared and reaches_its_best(problem)):
                    design = synthesize(problem, scenario.structure, method=method)
                    found = self(
                        f"the policy with {name}", problem, design.controller, design.stability, found
                    )
                yield Price(name, found.long_run_cost, found.total_cost)
        yield Price(last, whole.long_run_cost, whole.total_cost)


def _stages(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """The problem with none of its constraints, and then with one more at a time."""
    whole, platform = problem.constraints, problem.bound(Platform(volatility=problem.constraints.volatility))
    yield IDEAL, with_fields(problem, platform=platform)
    for name, field, in_force in (
        ("partial reach", "reach", not np.asarray(whole.reach).all()),
        ("limits", "limits", has_limits(whole)),
        ("limits on opinions", "opinion_limits", whole.opinion_limits is not None),
        ("holding", "interval", whole.interval is not None),
        (HULL, "catalogue", whole.catalogue is not None),
        ("the variance of its items", "catalogue", whole.catalogue is not None),
        ("hidden beliefs", "knows_beliefs", not whole.knows_beliefs),
        ("unseen agents", "observed", whole.observed is not None),
        ("noise", "noise", whole.noise is not None),
    ):
        if in_force:
            platform = with_fields(platform, **{field: getattr(whole, field)})
            yield name, with_fields(problem, platform=platform)

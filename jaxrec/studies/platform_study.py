"""Designs on a platform, beside the baselines of the field, and what each constraint costs."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrec._tracing import with_fields
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.choosing_agents import Reach, choose_reach, with_agents_chosen
from jaxrec.analysis.constrained_optimum import Optimum
from jaxrec.analysis.steady_state import optimum_of
from jaxrec.errors import InputError
from jaxrec.model.controller import Controller
from jaxrec.model.own_dynamics import linearity
from jaxrec.model.platform import Count, Platform, has_limits, reaches_its_best
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import as_known
from jaxrec.policies.platform_policy import applied_naively, myopic_policy
from jaxrec.policies.stability import stability
from jaxrec.structure.structure import Structure
from jaxrec.studies.outcome import UNCONTROLLED, Outcome
from jaxrec.studies.performance import Performance, at_best, at_best_in_hull
from jaxrec.studies.steps import Steps
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import resolve_methods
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
        optimum, best_cost: the best steady state that it allows, and its cost for each unit of time. The cost
            is NaN for dynamics of your own that are not linear.
        method: the one that is recommended, and from which `naive` and the prices come.
        policies: each design; `myopic`; `naive`, the ideal design applied as it is; and `no intervention`.
        prices: from the paper's assumptions to the whole platform, one constraint at a time.
        reach: the choice of agents, if the platform gave only their number.
    """

    optimum: Optimum | Aim
    best_cost: float
    method: str
    policies: Mapping[str, Performance]
    prices: tuple[Price, ...]
    reach: Reach | None


def prepare(steps: Steps) -> Reach | None:
    """Settles who is reached and seen. A platform that allows no steady state raises."""
    problem, reach = steps.scenario.problem, None
    if NAIVE in resolve_methods(steps.scenario.methods):
        raise InputError(f"On a platform, {NAIVE} is the name of a baseline. Give your method another.")
    if isinstance(problem.constraints.reach, Count):
        with steps.announced("Choosing whom to reach"):
            reach = choose_reach(problem)
    with steps.announced("Finding the best steady state"):
        problem = with_agents_chosen(problem if reach is None else reach.problem)
        optimum_of(problem)
    steps.scenario = dataclasses.replace(steps.scenario, problem=problem)
    return reach


def study_platform(
    steps: Steps, outcomes: Mapping[str, Outcome], chosen: str, idle: Performance, reach: Reach | None
) -> PlatformStudy:
    """Adds the baselines and the prices to outcomes that have their performance."""
    problem, method = steps.scenario.problem, resolve_methods(steps.scenario.methods)[chosen]
    policies = {name: one.performance for name, one in outcomes.items() if one.performance is not None}
    aims = outcomes[chosen].aims_at_optimum
    for name in [Myopic.name] * (Myopic.name not in policies) + [NAIVE] * aims:
        with steps.step(f"Designing the baseline {name}"):
            policy = baseline(name, problem, steps.scenario.structure, method)
            policies[name] = steps.performance(name, problem, policy, stability(problem, policy))
    prices = tuple(_prices(steps, method, policies[chosen])) if aims else ()
    best = float(at_best(problem).cost) if linearity(problem.linear.dynamics) else math.nan
    policies[UNCONTROLLED] = idle
    return PlatformStudy(optimum_of(problem), best, chosen, policies, prices, reach)


def baseline(name: str, problem: Problem, structure: Structure, method: AbstractMethod) -> Controller:
    """The policy `myopic`; or `naive`, which is this method's for the paper's assumptions."""
    problem = problem.linear
    if name == NAIVE:
        ideal = synthesize(as_known(problem).ideal, structure, method=method)
        return applied_naively(problem, ideal.controller)
    # As a baseline it is free of the limits on opinions, which it could not keep.
    return myopic_policy(with_fields(problem, platform=with_fields(problem.constraints, opinion_limits=None)))


def _prices(steps: Steps, method: AbstractMethod, whole: Performance) -> Iterator[Price]:
    scenario = steps.scenario
    *stages, (last, _) = _stages(scenario.problem)
    # Holding costs nothing in the long run, so its price needs simulations.
    spared = steps.is_large and scenario.problem.constraints.interval is None
    linear = linearity(scenario.problem.dynamics)
    for name, problem in stages:
        with steps.step(f"Finding the cost with {name}"):
            if linear and (name == HULL or (spared and reaches_its_best(problem.constraints))):
                yield Price(name, float(at_best_in_hull(problem).cost), math.nan)
            elif name != HULL:
                design = synthesize(problem, scenario.structure, method=method)
                found = steps.performance_of(design, f"the policy with {name}", problem)
                yield Price(name, found.long_run_cost, found.total_cost)
    yield Price(last, whole.long_run_cost, whole.total_cost)


def _stages(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """The problem with none of its constraints, and then with one more at a time."""
    whole, platform = problem.constraints, problem.bound(Platform(volatility=problem.constraints.volatility))
    yield (
        "an ideal platform" if problem.dynamics.has_response else IDEAL,
        with_fields(problem, platform=platform),
    )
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

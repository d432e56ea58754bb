"""How a policy does on its real loop: up to the horizon, and in the long run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxrec._tracing import with_fields
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.constrained_optimum import constrained_optimum
from jaxrec.analysis.steady_state import optimum_of
from jaxrec.model.cost import total_of
from jaxrec.model.problem import Problem
from jaxrec.policies.stability import Stability
from jaxrec.simulation.long_run import Equilibrium, LongRun, at_rest
from jaxrec.simulation.measures import measures
from jaxrec.simulation.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Performance:
    """What a policy achieves. By default nothing is known.

    Attributes:
        long_run_cost: the six terms per unit of time. If it is not `steady`, this is the last that was seen.
        measures: `polarization`, `variance`, `disagreement` and `engagement` at the end.
        evaluator: how these were found: at the `equilibrium`, or by `simulation`.
        settled: whether opinions come to rest, or fluctuate steadily under noise or a catalogue.
        steady: whether the mean cost stopped changing, as that of a cycle also may.
        trajectory: up to the horizon, if it could be simulated.
    """

    long_run_cost: float = math.nan
    measures: Mapping[str, float] = field(default_factory=dict)
    evaluator: str | None = None
    settled: bool = False
    steady: bool = False
    trajectory: Trajectory | None = None
    stability: Stability | None = None

    @classmethod
    def of(cls, problem: Problem, end: LongRun) -> "Performance":
        found = measures(problem.network, end.opinions, end.recommendations) if np.isfinite(end.cost) else {}
        values = {name: float(value) for name, value in found.items()}
        return cls(float(end.cost), values, end.evaluator, bool(end.settled), bool(end.steady))

    @property
    def exact(self) -> bool:
        """Whether the long run comes from the steady state's equations, and not from a simulation."""
        return self.evaluator == Equilibrium.name

    @property
    def polarization(self) -> float:
        return self.measures.get("polarization", math.nan)

    @property
    def engagement(self) -> float:
        return self.measures.get("engagement", math.nan)

    @property
    def total_cost(self) -> float:
        """The six terms, summed up to the horizon."""
        if self.trajectory is None:
            return math.nan
        ends = {term: float(np.asarray(cost)[-1]) for term, cost in self.trajectory.costs.items()}
        return total_of(ends)


def at_best(problem: Problem) -> LongRun:
    """The best steady state that the platform allows, or that was found."""
    end = at_rest(problem, *(best := optimum_of(problem))[:2])
    # A mix also pays for the variance of its items.
    return with_fields(end, cost=best.cost) if isinstance(best, Aim) else end


def at_best_in_hull(problem: Problem) -> LongRun:
    """For linear users, as if any point between a catalogue's items could be shown."""
    return at_rest(problem, *constrained_optimum(problem)[:2])

"""Where a platform gives only a number of agents to reach or to observe: which ones."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrec import thresholds
from jaxrec._guards import require_untraced
from jaxrec._remembering import LastResult
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.analysis.greedy_reach import Response, select_reach
from jaxrec.errors import InputError
from jaxrec.model.platform import Count
from jaxrec.model.problem import Problem, check_problem

_CHOOSE_FIRST = "Take jaxrec.choose_reach(problem).problem beforehand, and list those observed."


@dataclass(frozen=True, eq=False)
class Reach:
    """Whom to reach, and what each further agent buys.

    Attributes:
        agents: their ids, in the order chosen.
        costs: the settled cost with none of them, with the first, the first two, and so on. With hidden
            beliefs it is the mean over draws from [−1, 1], since the choice may not read the true ones.
        exhaustive: whether each was the best of all to add. On a large network the search is limited, and
            may have to take the best of the most promising.
        problem: the problem with this reach.
    """

    agents: tuple[Hashable, ...]
    costs: np.ndarray
    exhaustive: bool
    problem: Problem = field(repr=False)


def choose_reach(problem: Problem, count: int | None = None) -> Reach:
    """Adds, one at a time, the agent that lowers the settled cost most within the recommendations' limits.

    A catalogue counts as the limits that enclose it. Limits on opinions play no part.

    Args:
        problem: the network, its dynamics, the cost and any platform.
        count: how many; by default the number that its platform gives.

    Example:
        reach = jaxrec.choose_reach(problem, 2)
        print(reach.agents, reach.costs)
    """
    check_problem(problem, ideal=False)
    if count is not None:
        problem = problem.replace(platform=dataclasses.replace(problem.constraints, reach=count))
    if not isinstance(problem.constraints.reach, Count):
        raise InputError("choose_reach needs a whole number of agents, as count or as the platform's reach.")
    return _reach(problem)


def with_agents_chosen(problem: Problem) -> Problem:
    if isinstance(problem.constraints.reach, Count):
        problem = _reach(problem).problem
    if isinstance(problem.constraints.observed, Count):
        problem = _with_observed(problem)
    return problem


@LastResult
def _reach(problem: Problem) -> Reach:
    require_untraced(problem, "Choosing agents", _CHOOSE_FIRST)
    places, costs, exhaustive = select_reach(problem, problem.constraints.reach.number)
    chosen = _with_marks(problem, "reach", places)
    return Reach(tuple(problem.agents[place] for place in places), np.array(costs), exhaustive, chosen)


@LastResult
def _with_observed(problem: Problem) -> Problem:
    """Greedily, those who best explain how settled opinions vary with beliefs; or the most followed."""
    require_untraced(problem, "Choosing agents", _CHOOSE_FIRST)
    count, (n, m) = problem.constraints.observed.number, problem.initial.shape
    if count == n:
        return with_fields(problem, platform=dataclasses.replace(problem.constraints, observed=None))
    if problem.states > thresholds.DENSE_STATES:
        followers = abs(problem.dynamics.ties.to_scipy()).sum(0)
        return _with_marks(problem, "observed", np.argsort(-followers, kind="stable")[:count])
    spread = Response(problem).dense * np.repeat(np.asarray(problem.dynamics.anchoring, float), m)
    covariance = spread @ spread.T
    places: list[int] = []
    for _ in range(count):
        others = np.setdiff1d(np.arange(n), places)
        rows = covariance.reshape(n, m, -1)[others]
        own = np.einsum("iaib->iab", covariance.reshape(n, m, n, m))
        weights = np.linalg.solve(own[others], rows)
        best = np.sum(weights * rows, (1, 2)).argmax()
        covariance = covariance - rows[best].T @ weights[best]
        places.append(others[best])
    return _with_marks(problem, "observed", places)


def _with_marks(problem: Problem, name: str, places: Any) -> Problem:
    marks = untraced_arrays(np.isin(np.arange(problem.network.size), places))
    return with_fields(problem, platform=dataclasses.replace(problem.constraints, **{name: marks}))

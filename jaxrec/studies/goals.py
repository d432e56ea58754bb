"""From a goal for engagement or polarization to cost weights that meet it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from jaxrec._guards import require_untraced
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.cost import TERMS, value_range
from jaxrec.model.problem import Problem, check_problem
from jaxrec.studies.goal_search import ACCURACY, MEASURED, Search, shares_of

MOVED = ("engagement", "polarization")
_CURVE_POINTS = 9
# The curve ends here, unless the goal lies beyond.
_CURVE_END = 1.25


@dataclass(frozen=True, eq=False)
class Goal:
    """What a scenario asks for, as `meet_goal` takes it."""

    engagement: float | None = None
    polarization: float | None = None
    move: Sequence[str] = MOVED


@dataclass(frozen=True, eq=False)
class Bargain:
    """Weights that meet a goal. Engagement and polarization are shares of those with no intervention.

    Attributes:
        problem: the problem with these weights.
        weights: those that were moved, as they are now.
        kept: the measure that the goal holds.
        engagement, polarization: at the new optimal steady state.
        before: the two with the weights as given.
        attainable: the least and the greatest share of the kept measure that were found.
        curve: rows of engagement and polarization: for other goals, the best that was found.
        at_limit: those of the weights that ended at a limit of the search.
    """

    problem: Problem = field(repr=False)
    weights: dict[str, Any]
    kept: str
    engagement: float
    polarization: float
    before: tuple[float, float]
    attainable: tuple[float, float]
    curve: np.ndarray = field(repr=False)
    at_limit: tuple[str, ...]

    def describe_weights(self) -> str:
        return ", ".join(f"{name} {value_range(weight)}" for name, weight in self.weights.items())


def meet_goal(
    problem: Problem,
    *,
    engagement: float | None = None,
    polarization: float | None = None,
    move: Sequence[str] = MOVED,
) -> Bargain:
    """Weights for which the optimal steady state keeps a share of one measure, and is best in the other.

    The search is local, from the best of some starts. A goal beyond it raises, with the attainable range.

    Args:
        problem: its weights are the start, and any platform is honoured.
        engagement: the share of no intervention's to keep, such as 0.8, with polarization as low as can be.
        polarization: or the share of that to leave, with engagement as high as can be.
        move: the cost's weights that may change. Each is scaled as a whole, by at most a factor of 100.

    Example:
        bargain = jaxrec.meet_goal(problem, engagement=0.8)
        print(bargain.weights, bargain.polarization)
    """
    check_problem(problem, ideal=False)
    kept, share, move = checked_goal(Goal(engagement, polarization, move))
    require_untraced(problem, "meet_goal")
    search = Search(with_agents_chosen(problem), move, MEASURED.index(kept))
    ends = search.extreme(1), search.extreme(-1)
    least, most = (float(search.shares(end)[search.kept]) for end in ends)
    if not least - ACCURACY <= share <= most + ACCURACY:
        raise InputError(
            f"The goal of {share:.1%} of {kept} is out of reach. With the weight{'s' * (len(move) > 1)} of "
            f"{' and '.join(move)}, it can range from {least:.1%} to {most:.1%}. Choose a share within that, "
            f"as a number such as 0.8, or let other weights move: {', '.join(TERMS)}."
        )
    levels = np.linspace(least, min(most, max(_CURVE_END, _CURVE_END * share)), _CURVE_POINTS)
    found = search.frontier(sorted({*levels[1:].tolist(), share}), share)
    if (best := found.get(share)) is None:
        raise ConvergenceError(
            f"No weights were found that keep {share:.1%} of {kept}. Let other weights move."
        )
    points = [ends[0], *found.values()]
    curve = np.array(sorted((search.shares(point) for point in points), key=lambda row: row[search.kept]))
    weights: dict[str, Any] = {name: np.asarray(getattr(search.cost_at(best), name)) for name in move}
    weights = {name: weight if weight.ndim else float(weight) for name, weight in weights.items()}
    met = search.problem.replace(**weights)
    reached = np.asarray(shares_of(met)).tolist()
    if not abs(reached[search.kept] - share) <= 1e-3 * abs(share) + ACCURACY:
        raise ConvergenceError(
            f"The weights that were found keep {reached[search.kept]:.2%} of {kept}, not {share:.2%}."
        )
    before: Any = tuple(np.asarray(shares_of(search.problem)).tolist())
    attainable, at_limit = (least, most), search.at_limit(best)
    return Bargain(met, weights, kept, reached[0], reached[1], before, attainable, curve, at_limit)


def checked_goal(goal: Goal) -> tuple[str, float, tuple[str, ...]]:
    """The measure to keep, its share, and the weights that may move."""
    given = {name: share for name in MEASURED if (share := getattr(goal, name)) is not None}
    if len(given) != 1:
        raise InputError(
            "A goal holds either engagement or polarization, and improves the other. Give one share."
        )
    ((kept, share),) = given.items()
    if not isinstance(share, Real) or not np.isfinite(float(share)):
        raise InputError(f"The goal for {kept} must be a share such as 0.8, not {share!r:.60}.")
    move = tuple(goal.move) if isinstance(goal.move, list | tuple | set) else (goal.move,)
    if not move or any(name not in TERMS for name in move):
        raise InputError(f"must name one or more of {', '.join(TERMS)}, not {list(move)}.", argument="move")
    return kept, float(share), tuple(dict.fromkeys(move))  # type: ignore[arg-type]

"""From a goal for engagement or polarization to cost weights that meet it.

Both are smooth functions of the weights, through the optimal steady state. SLSQP follows their gradients
in the logarithms of the weights that may move, and holds the one while it improves the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._tracing import is_concrete, untraced_arrays, with_fields
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.steady_state import keeping_recommendations, steady_state
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.cost import TERMS, Cost, value_range
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.shared import shared, shared_solver
from jaxrec.simulation.measures import measures

MEASURED, MOVED = ("engagement", "polarization"), ("engagement", "polarization")
# A weight may be multiplied or divided by this, and engagement stays this share below where convexity ends.
_WIDEST_FACTOR, _CONVEX_SHARE = 100.0, 0.95
# The points of the first scan, on large and on small networks.
_SCANNED = {False: 32, True: 256}
_GOAL_STARTS, _CURVE_POINTS = 3, 9
_ACCURACY, _CURVE_ACCURACY = 1e-5, 5e-3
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
    if not is_concrete(problem):
        raise InputError("meet_goal searches on the host, so call it outside jit, vmap and grad.")
    search = _Search(with_agents_chosen(problem), move, MEASURED.index(kept))
    ends = search.extreme(1), search.extreme(-1)
    least, most = (float(search.shares(end)[search.kept]) for end in ends)
    if not least - _ACCURACY <= share <= most + _ACCURACY:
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
    reached = np.asarray(_shares(met)).tolist()
    if not abs(reached[search.kept] - share) <= 1e-3 * abs(share) + _ACCURACY:
        raise ConvergenceError(
            f"The weights that were found keep {reached[search.kept]:.2%} of {kept}, not {share:.2%}."
        )
    before = np.asarray(_shares(search.problem)).tolist()
    return Bargain(
        met,
        weights,
        kept,
        reached[0],
        reached[1],
        (before[0], before[1]),
        (least, most),
        curve,
        search.at_limit(best),
    )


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


class _Search:
    """Points are the logarithms of the factors on the weights that move."""

    def __init__(self, problem: Problem, move: tuple[str, ...], kept: int) -> None:
        from scipy.stats import qmc

        self.problem, self._move, self.kept = problem, move, kept
        if not np.any(np.asarray(problem.dynamics.equilibrium())):
            raise InputError(
                "With no intervention all opinions settle at 0, so there is no share to keep. Give beliefs."
            )
        # A weight of zero cannot be scaled, so it starts from the default.
        zeros = [name for name in move if not np.asarray(getattr(problem.cost, name)).any()]
        defaults = {name: untraced_arrays(np.array(getattr(Cost(), name))) for name in zeros}
        self._base = with_fields(problem, cost=with_fields(problem.cost, **defaults))
        self._evaluated = lru_cache(None)(self._evaluate)
        self._known: list[np.ndarray] = []
        self._bound = np.log(_WIDEST_FACTOR)
        self._at(np.zeros(len(move)))
        # The best points often lie on the faces, so some of the scan falls beyond them, and is drawn back.
        scanned = qmc.Sobol(len(move), seed=0).random(_SCANNED[problem.states <= thresholds.DENSE_STATES])
        for place in np.clip(1.3 * scanned - 0.15, 0, 1):
            point = self._bound * (2 * place - 1)
            if "engagement" in move:
                # What matters is how near it is to its limit.
                at = move.index("engagement")
                point[at] += self._room(point) + np.log(np.sqrt(place[at]) + 1e-3)
            self._at(self._convex(np.minimum(point, self._bound)))

    def _room(self, point: np.ndarray) -> float:
        return float(_scaled(np, jax.tree.map(np.asarray, self._base.cost), self._move, point)[1])

    def _convex(self, point: np.ndarray) -> np.ndarray:
        """With engagement drawn back to where the cost is just convex, if it may move."""
        return np.maximum(
            point + min(self._room(point), 0) * (np.array(self._move) == "engagement"), -self._bound
        )

    def cost_at(self, point: np.ndarray) -> Cost:
        return _scaled(np, jax.tree.map(np.asarray, self._base.cost), self._move, point)[0]

    def shares(self, point: np.ndarray) -> np.ndarray:
        return self._at(point)[0][:2]

    def at_limit(self, point: np.ndarray) -> tuple[str, ...]:
        convex = self._at(point)[0][2] > 1e-4
        limited = np.abs(point) > self._bound - 1e-4
        return tuple(
            name
            for name, end in zip(self._move, limited, strict=True)
            if end or (name == "engagement" and not convex)
        )

    def extreme(self, sign: int) -> np.ndarray:
        start = min(self._usable(), key=lambda point: sign * self.shares(point)[self.kept])
        self._descend(start, self.kept, sign, None, 1e-4)
        return min(self._usable(), key=lambda point: sign * self.shares(point)[self.kept])

    def frontier(self, levels: list[float], goal: float) -> dict[float, np.ndarray]:
        """The best point at each of these increasing levels, where one is found."""
        other, sign = 1 - self.kept, 1 if self.kept == 0 else -1
        found: dict[float, np.ndarray] = {}

        def miss(level: float, point: np.ndarray) -> float:
            return abs(self.shares(point)[self.kept] - level)

        def improve(level: float, starts: list[np.ndarray]) -> None:
            accuracy = _ACCURACY if level == goal else _CURVE_ACCURACY
            if not starts:
                pairs = self._straddling(level, sign)[: _GOAL_STARTS if level == goal else 1]
                starts = [self._crossing(*pair, level, accuracy) for pair in pairs]
            for start in starts:
                self._descend(start, other, sign, level, accuracy / 10)
            if meeting := [point for point in self._usable() if miss(level, point) <= accuracy]:
                found[level] = min(meeting, key=lambda point: sign * self.shares(point)[other])

        for level in levels:
            improve(level, [])
        # A neighbour may lie in a better valley, as it surely does where the curve turns back.
        for before, level in [*pairwise(levels), *pairwise(levels[::-1])]:
            if before not in found:
                continue
            rise = (
                self.shares(found[level])[other] - self.shares(found[before])[other]
                if level in found
                else np.nan
            )
            if level == goal or not rise * (level - before) > 0:
                improve(level, [found[before]])
        return found

    def _straddling(self, level: float, sign: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Near points on either side of the level, first those that promise most for the other measure."""
        points = np.array(self._usable())
        kept, other = np.array([self.shares(point) for point in points]).T[[self.kept, 1 - self.kept]]
        above, below = np.flatnonzero(kept >= level), np.flatnonzero(kept <= level)
        if not len(above) or not len(below):
            return []
        distances = np.linalg.norm(points[above, None] - points[below], axis=2)
        pairs = {
            *zip(above, below[distances.argmin(1)], strict=True),
            *zip(above[distances.argmin(0)], below, strict=True),
        }
        ranked = sorted(
            pairs, key=lambda pair: sign * np.interp(level, kept[[*pair[::-1]]], other[[*pair[::-1]]])
        )
        return [(points[a], points[b]) for a, b in ranked]

    def _crossing(self, above: np.ndarray, below: np.ndarray, level: float, accuracy: float) -> np.ndarray:
        from scipy.optimize import brentq

        def between(share: float) -> np.ndarray:
            return self._convex(above + share * (below - above))

        def miss(share: float) -> float:
            found = self.shares(between(share))[self.kept] - level
            return 0.0 if not abs(found) > accuracy / 2 else found

        return between(brentq(miss, 0, 1, disp=False) if miss(0) * miss(1) <= 0 else 0)

    def _descend(
        self, start: np.ndarray, measure: int, sign: int, level: float | None, tolerance: float
    ) -> None:
        """Its result is among the known points."""
        from scipy.optimize import minimize

        def held(kind: str, row: int, value: float) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda x: self._at(x)[0][row] - value,
                "jac": lambda x: self._at(x)[1][row],
            }

        # Without this scale, first steps are far too short wherever a measure hardly moves.
        scale = sign / np.clip(np.linalg.norm(self._at(start)[1][measure]), 1e-4, None)
        minimize(
            lambda x: (scale * self._at(x)[0][measure], scale * self._at(x)[1][measure]),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-self._bound, self._bound)] * len(start),
            constraints=[held("ineq", 2, 0.0)] + ([] if level is None else [held("eq", self.kept, level)]),
            options={"ftol": tolerance, "maxiter": 30 if tolerance < _ACCURACY else 10},
        )

    def _usable(self) -> list[np.ndarray]:
        usable = [
            x for x in self._known if np.isfinite(self._at(x)[0]).all() and self._at(x)[0][2] > -_ACCURACY
        ]
        if not usable:
            raise InputError(
                "The cost is too near the end of its convexity. Lower cost.engagement, or let it move."
            )
        return usable

    def _at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluated(tuple(point.tolist()))

    def _evaluate(self, point: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        self._known.append(np.array(point))
        return jax.tree.map(
            np.asarray, _with_slopes(self._base, self._move, untraced_arrays(np.array(point)))
        )


def _scaled(xp: Any, cost: Cost, move: tuple[str, ...], point: Any) -> tuple[Cost, Any]:
    """The cost, and the logarithm of the factor that its engagement could still take."""
    cost = with_fields(
        cost, **{name: getattr(cost, name) * xp.exp(point[at]) for at, name in enumerate(move)}
    )
    state, effort = cost.deviation + cost.polarization + cost.mismatch, cost.effort + cost.mismatch
    limit = 2 * (xp.sqrt(state * effort) - cost.mismatch)
    return cost, -xp.log(xp.max(cost.engagement / (_CONVEX_SHARE * limit)) + 1e-12)


def _shares(problem: Problem) -> Array:
    return _relative(problem.ideal, steady_state(problem), problem.dynamics.equilibrium())


@shared
def _relative(problem: Problem, opinions: Array, rest: Array) -> Array:
    found = measures(problem.network, opinions, keeping_recommendations(problem.dynamics, opinions))
    return (
        jnp.stack([found[name] for name in MEASURED]) / measures(problem.network, rest, rest)["polarization"]
    )


@shared_solver
def _with_slopes(problem: Problem, move: tuple[str, ...], point: Array) -> tuple[Array, Array]:
    """The two shares and the room for convexity, and their derivatives."""

    def values(point: Array) -> tuple[Array, Array]:
        cost, room = _scaled(jnp, problem.cost, move, point)
        # A trial may overshoot, and must still be convex.
        safe = with_fields(cost, engagement=cost.engagement * jnp.exp(jnp.minimum(room + 0.03, 0)))
        found = jnp.append(_shares(with_fields(problem, cost=safe)), room)
        return found, found

    slopes, found = jax.jacfwd(values, has_aux=True)(point)
    return found, slopes

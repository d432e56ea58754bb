"""Searching the weights for the best bargain between engagement and polarization.

Both are smooth functions of the weights, through the optimal steady state. SLSQP follows their gradients
in the logarithms of the weights that may move, and holds the one while it improves the other.
"""

from functools import lru_cache
from itertools import compress, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.analysis.steady_state import keeping_recommendations, steady_state
from jaxrec.errors import InputError
from jaxrec.model.cost import Cost
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.measures import measures

MEASURED = ("engagement", "polarization")
# A weight may be multiplied or divided by this, and engagement stays this share below where convexity ends.
_WIDEST_FACTOR, _CONVEX_SHARE = 100.0, 0.95
# The points of the first scan, on large and on small networks.
_SCANNED = {False: 32, True: 256}
_GOAL_STARTS = 3
ACCURACY, _CURVE_ACCURACY = 1e-5, 5e-3


class Search:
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
        limited |= (np.array(self._move) == "engagement") & (not convex)
        return tuple(compress(self._move, limited))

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
            accuracy = ACCURACY if level == goal else _CURVE_ACCURACY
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
            rise = np.nan
            if level in found:
                rise = self.shares(found[level])[other] - self.shares(found[before])[other]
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
            options={"ftol": tolerance, "maxiter": 30 if tolerance < ACCURACY else 10},
        )

    def _usable(self) -> list[np.ndarray]:
        usable = [
            x for x in self._known if np.isfinite(self._at(x)[0]).all() and self._at(x)[0][2] > -ACCURACY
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


def shares_of(problem: Problem) -> Array:
    return _relative(problem.ideal, steady_state(problem), problem.dynamics.equilibrium())


@compiled
def _relative(problem: Problem, opinions: Array, rest: Array) -> Array:
    found = measures(problem.network, opinions, keeping_recommendations(problem.dynamics, opinions))
    return (
        jnp.stack([found[name] for name in MEASURED]) / measures(problem.network, rest, rest)["polarization"]
    )


@compiled
def _with_slopes(problem: Problem, move: tuple[str, ...], point: Array) -> tuple[Array, Array]:
    """The two shares and the room for convexity, and their derivatives."""

    def values(point: Array) -> tuple[Array, Array]:
        cost, room = _scaled(jnp, problem.cost, move, point)
        # A trial may overshoot, and must still be convex.
        safe = with_fields(cost, engagement=cost.engagement * jnp.exp(jnp.minimum(room + 0.03, 0)))
        found = jnp.append(shares_of(with_fields(problem, cost=safe)), room)
        return found, found

    slopes, found = jax.jacfwd(values, has_aux=True)(point)
    return found, slopes

"""The closed loop as a Gymnasium environment, in which the learner is the policy."""

from typing import Any

import equinox as eqx
import gymnasium
import numpy as np
from jaxtyping import Array

from jaxrec._tracing import with_fields
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.cost import TERMS
from jaxrec.model.platform import decided, nearest_allowed, seen_part
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.field import Opinions
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.simulation.propagators import Request, Stepping
from jaxrec.simulation.trajectory import Trajectory

# Observations lie within this many times the largest belief or initial opinion.
_FAR = 1e3


class _Held(eqx.Module):
    recommendations: Opinions

    def __call__(self, opinions: Opinions) -> Opinions:
        return self.recommendations


class Environment(gymnasium.Env):
    """See `gym_environment`."""

    def __init__(self, problem: Problem, interval: float, horizon: float) -> None:
        self._problem, self._interval, self._length = problem, interval, max(round(horizon / interval), 1)
        # The environment holds the action itself, and adds the noise to what it returns.
        self._loop = close_loop(problem, _Held(problem.initial))
        self._plain = with_fields(
            self._loop, platform=with_fields(self._loop.platform, interval=None, catalogue=None, noise=None)
        )
        shape, dtype, platform = (
            problem.initial.shape,
            problem.initial.dtype,
            problem.with_bound_platform().constraints,
        )
        known = np.abs(problem.dynamics.beliefs).max() * platform.knows_beliefs
        size, (low, high) = max(1.0, known, np.abs(problem.initial).max()), np.asarray(platform.limits)
        low, high = (
            np.where(np.isinf(low), np.minimum(-size, high - size), low),
            np.where(np.isinf(high), np.maximum(size, low + size), high),
        )
        self.action_space = gymnasium.spaces.Box(low.astype(dtype), high.astype(dtype), shape, dtype)
        self.observation_space = gymnasium.spaces.Box(-_FAR * size, _FAR * size, shape, dtype)
        self._bound, self._opinions, self._steps = _FAR * size, problem.initial, 0
        self._shortfall: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        problem, start = self._problem, (options or {}).get("initial")
        self._opinions, self._steps = (
            problem.initial if start is None else problem.as_opinions(start, "initial"),
            0,
        )
        self._shortfall = None if self._loop.platform.catalogue is None else np.zeros_like(problem.initial)
        return self._observation(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        wish = self._problem.as_opinions(action, "action")
        if not np.isfinite(wish).all():
            raise InputError(
                "must be finite. Give every agent a recommendation on every topic.", argument="action"
            )
        times: Any = np.array([0, self._interval], wish.dtype)
        run, self._shortfall = _stepped(
            self._problem, self._loop, self._plain, self._opinions, wish, self._shortfall, times
        )
        if not run.converged:
            raise ConvergenceError(
                "The opinions could not be followed through this interval. Use a shorter one."
            )
        self._opinions, self._steps = np.asarray(run.opinions)[-1], self._steps + 1
        costs = {term: float(np.asarray(run.costs[term])[-1]) for term in TERMS}
        info = {"shown": np.asarray(run.recommendations)[0], **costs}
        return (
            self._observation(),
            -float(np.asarray(run.total_cost)[-1]),
            False,
            self._steps >= self._length,
            info,
        )

    def _observation(self) -> np.ndarray:
        platform, readings = self._loop.platform, np.asarray(self._opinions)
        if platform.noise is not None:
            readings = readings + float(platform.noise) / self._interval**0.5 * self.np_random.normal(
                size=readings.shape
            )
        seen = np.asarray(seen_part(platform, readings), self._problem.initial.dtype)  # type: ignore[arg-type]
        return np.clip(seen, -self._bound, self._bound)


@compiled
def _stepped(
    problem: Problem,
    loop: Loop,
    plain: Loop,
    opinions: Opinions,
    wish: Opinions,
    shortfall: Any,
    times: Array,
) -> tuple[Trajectory, Any]:
    held, shortfall = decided(loop.platform, nearest_allowed(loop.platform, wish), shortfall)
    plain = with_fields(plain, policy=with_fields(plain.policy, function=_Held(held)))
    return Stepping().follow(Request(problem, plain, opinions, times)), shortfall

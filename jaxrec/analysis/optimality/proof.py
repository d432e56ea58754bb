"""How far from the best of all policies a controller can be."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrec import thresholds
from jaxrec._guards import check_whole, require_untraced
from jaxrec._warnings import warn
from jaxrec.analysis.estimated_cost import PROBES
from jaxrec.analysis.optimality import dense
from jaxrec.analysis.optimality.dominance import dominance_ceiling
from jaxrec.analysis.optimality.from_start import Floor, limits_from
from jaxrec.analysis.optimality.loops import Loop, OpenLoop, Parts
from jaxrec.analysis.optimality.paths import Passes
from jaxrec.analysis.optimality.probes import FAILURE_PROBABILITY, probe, trace_limit
from jaxrec.analysis.steady_state import closed_loop_equilibrium
from jaxrec.errors import InputError
from jaxrec.model.controller import Controller, check_controller
from jaxrec.model.own_dynamics import linearity
from jaxrec.model.problem import Problem, check_problem

# The share by which a cost or the optimum may be left open, and that of a probe's path that may be wrong.
SLACK = 1e-3
# A quick estimate's noise falls with the states of all its probes together.
_PROBED_STATES = 100_000
# A cost matrix that is proved to this share serves as the exact cost.
_EXACT = 1e-7


@dataclass(frozen=True)
class Optimality:
    """What is proved of a controller.

    Attributes:
        stable: whether the loop is proved stable. That never rests on a sample. False does not show that it
            is unstable.
        ratio: its cost is at most this times that of the best policy of all; infinite with no proof.
        failure_probability: the chance, over the random probes, that `ratio` is wrong; 0 if none were used.
        converged: false if a refinement stopped short. The ratio then holds, but may be loose.

    Example:
        print(jaxrec.optimality(problem, design.controller).ratio)
    """

    stable: bool
    ratio: float
    failure_probability: float = 0.0
    converged: bool = True


class Proofs(NamedTuple):
    """For tr S and from the start, where asked for, and the cost that was found on the way."""

    trace: Optimality
    from_start: Optimality
    exact_cost: float | None = None
    samples: np.ndarray | None = None


UNPROVED = Optimality(stable=False, ratio=math.inf)


def optimality(problem: Problem, controller: Controller, *, initial: Any = None, seed: int = 0) -> Optimality:
    """Proves that a controller is stable, and limits its cost over that of the best policy of all.

    The best may read everyone, and need not be linear. The cost is that of the transient, so it judges the
    gain and not the offset. For tr S the proof is deterministic where costs are exact, and beyond that uses
    random probes. From one start it is deterministic, and within about 0.2% of the true ratio. On
    dynamics of your own that are not linear it proves nothing, and warns.

    Args:
        problem: the network, its dynamics and the cost.
        controller: the policy, which may have been designed for another problem of this size.
        initial: opinions at time zero, for the cost of going from there to the controller's own equilibrium.
            By default the cost is tr S(K), which sums over all directions.
        seed: selects the probes.

    Example:
        proof = jaxrec.optimality(problem, design.controller)
        print(proof.stable, "and at most", proof.ratio, "times the optimum")
    """
    check_problem(problem, linear=False)
    check_controller(problem, controller)
    check_whole(seed, "seed", 0)
    if initial is not None:
        initial = problem.as_opinions(initial, "initial")
    require_untraced((problem, controller, initial), "optimality", "exact_cost and estimate_cost can be.")
    if controller.offset.ndim > 1:
        raise InputError("This is a batch of controllers. Call optimality for each of them.")
    if not linearity(problem.dynamics):
        name = "The response" if problem.dynamics.has_response else type(problem.dynamics).__name__
        warn(f"{name} is not linear, so nothing is proved. Use long_run_cost and lower_bound.")
        return UNPROVED
    if initial is None:
        proof = Prover(problem, seed=int(seed)).prove(controller).trace
    else:
        if not np.isfinite(initial).all():
            raise InputError("must be finite for every agent and topic.", argument="initial")
        start = initial - closed_loop_equilibrium(problem, controller)
        proof = Prover(problem, start).prove(controller, trace=False).from_start
    if not proof.converged:
        warn("The proved ratio holds, but could not be refined until it is tight.")
    return proof


class Prover:
    """Proves many controllers on one problem. They share their probes, and what is known of the optimum.

    Args:
        start: the distance of the initial opinions from the equilibrium, if that proof is wanted.
        best: a controller that is believed to be optimal. It saves work, and is not trusted.
    """

    def __init__(
        self,
        problem: Problem,
        start: Any = None,
        *,
        best: Controller | None = None,
        seed: int = 0,
        slack: float = SLACK,
    ) -> None:
        self._states, self._parts, self._seed, self._slack = problem.states, Parts(problem), seed, slack
        self._start = None if start is None else np.asarray(start, float)
        self._best = best
        self._floors: dict[bytes, Floor] = {}

    def prove(self, controller: Controller, trace: bool = True) -> Proofs:
        """Without `trace`, only the proof from the start is wanted, which need not be dense."""
        fits = self._states <= thresholds.EXACT_STATES
        routes = [self._dense, self._sparse] if fits else [self._sparse]
        if not trace and self._states > thresholds.DENSE_STATES:
            routes.reverse()
        for route in routes:
            if found := route(self._parts.loops(controller), trace):
                return found
        return Proofs(UNPROVED, UNPROVED)

    def cost(self, controller: Controller) -> float:
        """tr S, quickly, for comparing similar gains: exact if that is cheap; NaN unless proved stable."""
        loops = self._parts.loops(controller)
        if self._states <= thresholds.DENSE_STATES:
            return sum(bound.limit(None) if bound else math.nan for bound in map(dense.cost_ceiling, loops))
        total, count = 0.0, min(max(_PROBED_STATES // self._states, 1), PROBES)
        for loop in loops:
            if (ceiling := dominance_ceiling(loop)) is None:
                return math.nan
            total += probe(Passes(loop, ceiling), self._seed, self._slack, count)[0].mean()
        return total

    def _dense(self, loops: Iterable[Loop], trace: bool) -> Proofs | None:
        cost, ceilings = 0.0, np.zeros(2)
        for loop in loops:
            if (ceiling := dense.cost_ceiling(loop)) is None:
                return None
            cost += float(np.trace(ceiling.matrix))
            ceilings += ceiling.limit(None), ceiling.limit(self._part_of_start(loop.plant))
        trace_ratio, start_ratio = map(_ratio, ceilings, self._dense_floors)
        exact = cost if ceilings[0] <= (1 + _EXACT) * cost else None
        return Proofs(Optimality(True, trace_ratio), Optimality(True, start_ratio), exact)

    @cached_property
    def _dense_floors(self) -> np.ndarray:
        """For tr S, and from the start."""
        floors = np.zeros(2)
        for part in self._parts.plants() if self._best is None else self._parts.loops(self._best):
            plant, floor = (part.plant if isinstance(part, Loop) else part), dense.cost_floor(part)
            floors += max(floor.limit(None), plant.floors.sum()), floor.limit(self._part_of_start(plant))
        return floors

    def _sparse(self, loops: Iterable[Loop], trace: bool) -> Proofs | None:
        probed, least, largest, cost, optimum, tight = [], 0.0, 0.0, 0.0, np.zeros(2), True
        for loop in loops:
            if (ceiling := dominance_ceiling(loop)) is None:
                return None
            passes, start = Passes(loop, ceiling), self._part_of_start(loop.plant)
            key = loop.plant.basis.tobytes()
            if trace:
                count = PROBES if self._states <= thresholds.FULLY_PROBED_STATES else PROBES // 2
                probed.append(probe(passes, self._seed, self._slack, count))
                least, largest = least + loop.plant.floors.sum(), max(largest, ceiling.weights.max())
            if not np.isfinite(start).all():
                cost = math.inf
            elif start.any():
                own, close, floor = limits_from(passes, start, self._floors.get(key, Floor()), self._slack)
                cost, optimum, tight, self._floors[key] = cost + own, optimum + floor, tight and close, floor
        tight = tight and Floor(*optimum).is_tight(2 * self._slack)
        from_start = Optimality(True, _ratio(cost, optimum[0]), converged=bool(tight))
        if not trace:
            return Proofs(UNPROVED, from_start)
        samples, excesses = np.sum(probed, axis=0)
        ratio = _ratio(least + trace_limit(excesses, largest), least)
        return Proofs(Optimality(True, ratio, FAILURE_PROBABILITY), from_start, samples=samples)

    def _part_of_start(self, plant: OpenLoop) -> np.ndarray:
        return np.zeros(plant.size) if self._start is None else plant.part_of(self._start)


def _ratio(cost: float, optimum: float) -> float:
    """From the equilibrium itself, every policy that stays there is the best."""
    if cost == 0:
        return 1.0
    return max(float(cost / optimum), 1.0) if optimum > 0 and cost > 0 else math.inf

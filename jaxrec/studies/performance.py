"""How a policy does on a platform: up to the horizon, and in the long run."""

import math
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._tracing import untraced_arrays
from jaxrec.analysis.constrained_optimum import constrained_optimum
from jaxrec.analysis.steady_state import keeping_recommendations
from jaxrec.model.platform import is_blurred
from jaxrec.model.problem import Problem
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.policies.stability import Stability
from jaxrec.programs.shared import shared
from jaxrec.simulation.measures import measures
from jaxrec.simulation.simulate import simulate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.studies.steps import stored_alike

# The long run starts after this many of the slowest agent's time constants, within limits, and lasts as long.
_TIME_CONSTANTS, _LATEST_START = 10.0, 300.0
# Its two halves agree this well if the loop has settled; under disturbances, to within this factor.
_AGREEMENT, _FLUCTUATION = 1e-3, 2.0
# With so many states, one or another meets a limit at every instant, which would make all steps tiny.
_LARGE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Performance:
    """What a policy achieves.

    Attributes:
        long_run_cost: the six-term cost for each unit of time, once opinions have settled.
        polarization, engagement: as `measures` has them, then.
        exact: whether these three come from the steady state's equations, and not from a long simulation.
        settled: false if that simulation's cost was still changing.
        trajectory: up to the horizon, if it was simulated.
    """

    long_run_cost: float
    polarization: float
    engagement: float
    exact: bool = True
    settled: bool = True
    trajectory: Trajectory | None = None
    stability: Stability | None = None

    @property
    def total_cost(self) -> float:
        """The six-term cost, summed up to the horizon."""
        if self.trajectory is None:
            return math.nan
        ends = {term: float(np.asarray(cost)[-1]) for term, cost in self.trajectory.costs.items()}
        return sum(ends.values()) - 2 * ends["engagement"]


def at_rest(problem: Problem, opinions: Array, recommendations: Array) -> Performance:
    cost, polarization, engagement = _figures(
        problem.ideal, opinions, recommendations, problem.dynamics.equilibrium()
    )
    return Performance(float(cost), float(polarization), float(engagement))


def at_best(problem: Problem) -> Performance:
    """The best steady state that the platform allows."""
    return at_rest(problem, *constrained_optimum(problem)[:2])


def reaches_its_best(problem: Problem) -> bool:
    """Whether a stable design settles exactly there."""
    return not is_blurred(problem.constraints) and problem.constraints.catalogue is None


def simulated(problem: Problem, policy: PlatformPolicy | None, times: np.ndarray) -> Trajectory:
    large = policy is not None and problem.states > thresholds.EXACT_STATES
    return simulate(
        problem, policy and stored_alike(policy), times=times, tolerance=_LARGE_TOLERANCE if large else None
    )


def measured(problem: Problem, policy: PlatformPolicy, times: np.ndarray) -> Performance:
    """From one simulation, which goes on beyond the last of these times."""
    slowest, platform = float(np.asarray(problem.dynamics.anchoring).min()), problem.constraints
    pace = float(np.mean(np.asarray(problem.dynamics.responsiveness)))
    start = max(min(_TIME_CONSTANTS / slowest, _LATEST_START / min(pace, 1)), 1.01 * times[-1])
    if platform.interval is not None:
        start = max(start, 20 * float(platform.interval))
    run = jax.tree.map(
        np.asarray, simulated(problem, policy, np.append(times, start * np.array([1, 1.5, 2])))
    )
    early, late = np.diff(run.total_cost[-3:]) / (start / 2)
    disturbed = platform.noise is not None or platform.catalogue is not None
    # What is shown at one instant may be far from its mean, which is what keeps opinions where they are.
    final = untraced_arrays(run.opinions[-1])
    rest = at_rest(
        problem,
        final,
        keeping_recommendations(problem.dynamics, final)
        if disturbed
        else untraced_arrays(run.recommendations[-1]),
    )
    kept = eqx.tree_at(
        _sampled,
        run,
        replace_fn=lambda part: jax.tree.map(lambda x: x[: len(times)], part),
        is_leaf=lambda part: part is None,
    )
    # A cycle may keep its mean cost.
    moved = 0.0 if disturbed else np.abs(run.opinions[-1] - run.opinions[-2]).max()
    allowed = (_FLUCTUATION - 1) * min(abs(early), abs(late)) if disturbed else _AGREEMENT * abs(late)
    steady = abs(late - early) <= allowed + 1e-9
    return Performance(
        float((early + late) / 2 if disturbed else late),
        rest.polarization,
        rest.engagement,
        False,
        bool(steady and moved <= _AGREEMENT * np.abs(run.opinions).max()),
        untraced_arrays(kept),
    )


def _sampled(run: Trajectory) -> tuple:
    return run.times, run.opinions, run.recommendations, run.energy, run.costs, run.state


@shared
def _figures(
    problem: Problem, opinions: Array, recommendations: Array, uncontrolled: Array
) -> tuple[Array, ...]:
    found = measures(problem.network, opinions, recommendations)
    return (
        problem.stage_cost(opinions, recommendations, uncontrolled),
        found["polarization"],
        found["engagement"],
    )

"""The long-run cost: the six terms per unit of time, once opinions have settled."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._tracing import is_concrete, is_plain, untraced_arrays, with_fields, with_namespace
from jaxrec._warnings import warn
from jaxrec.analysis.stability import is_stable
from jaxrec.analysis.steady_state import closed_loop_equilibrium, keeping_recommendations
from jaxrec.errors import ConvergenceError
from jaxrec.model.controller import recommendations_of
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.field import Opinions
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.simulation.options import MAX_STEPS, Settings
from jaxrec.simulation.propagators import Request, Stepping
from jaxrec.simulation.trajectory import Trajectory, trajectory_of

# With so many states, one or another meets a limit at every instant, which would make all steps tiny.
_LARGE_TOLERANCE = 1e-5
# Opinions have diverged once they are this many times as large as the beliefs and the start, plus one.
_DIVERGED = 1e4


class LongRun(eqx.Module):
    """Where a loop ends up.

    Attributes:
        cost: the six terms per unit of time. It is infinite for a linear loop that is unstable, NaN if a
            simulation failed, and otherwise the last that was seen.
        opinions, recommendations: those at the end. Where items take turns, their mean.
        settled: whether the loop was shown, or seen, to come to rest or to fluctuate steadily.
        steady: whether its mean cost has stopped changing, as that of a cycle also may.
        evaluator: the name of the one that found this.
        trajectory: up to the times that were asked for, if they were passed on the way.
    """

    cost: Float[Array, ""]
    opinions: Opinions
    recommendations: Opinions
    settled: Bool[Array, ""]
    steady: Bool[Array, ""]
    evaluator: str = eqx.field(static=True)
    trajectory: Trajectory | None = None


def long_run_cost(problem: Problem, policy: Any = None) -> Float[Array, ""]:
    """The six terms of the cost per unit of time, once opinions have settled from the problem's start.

    An affine policy on linear dynamics and the ideal platform has a formula, which gives infinity if the
    loop is unstable. Any other loop is simulated until its mean cost stops changing, on the time scale of its
    own rates. That is an estimate, and with noisy readings or a catalogue it is the mean over one path.
    Works under `jit`, `vmap` and `grad`, where a loop that does not settle gives NaN; otherwise that raises.

    Args:
        problem: the network, its dynamics, the cost and any platform.
        policy: anything that `simulate` takes, or a `Given`. None is no intervention, w = z.

    Example:
        def cost(strength):
            return jaxrec.long_run_cost(problem, lambda opinions: -strength * jnp.tanh(opinions))

        print(jaxrec.long_run_cost(problem, design.controller), cost(0.5))
    """
    check_problem(problem, linear=False, ideal=False)
    found = long_run(problem, close_loop(problem, policy))
    if not is_concrete(found.cost, found.steady):
        return jnp.where(found.steady, found.cost, jnp.nan)
    if not found.steady:
        raise ConvergenceError(
            "This loop has no long-run cost that can be found: opinions diverge, or their mean cost was "
            "still changing when the simulation ended. Look at jaxrec.simulate over a long horizon."
        )
    if not found.settled and found.cost < jnp.inf:
        warn("Opinions keep moving under this policy, so its long-run cost is a mean over their motion.")
    return found.cost


@dataclass(frozen=True)
class AbstractEvaluator(abc.ABC):
    name: ClassVar[str]

    @abc.abstractmethod
    def evaluate(self, problem: Problem, loop: Loop, times: Array | None) -> LongRun | None:
        """None if it cannot tell."""


@dataclass(frozen=True)
class Equilibrium(AbstractEvaluator):
    """The stage cost at the equilibrium of an affine loop.

    Attributes:
        decides: whether a loop that fails the test of stability is unstable, and not merely unproved.
    """

    decides: bool
    name = "equilibrium"

    def evaluate(self, problem: Problem, loop: Loop, times: Array | None) -> LongRun | None:
        problem, controller = loop.problem, loop.controller
        assert controller is not None
        if loop.idle and not problem.dynamics.overrides("drift"):
            return at_rest(problem, rest := problem.dynamics.equilibrium(), rest)
        stable = is_stable(problem, controller.feedback, controller.cross)
        if not self.decides and is_concrete(stable) and not stable:
            return None
        rest = closed_loop_equilibrium(problem, controller)
        found = at_rest(problem, rest, recommendations_of(controller, rest))
        xp, (cost, settled, stable) = with_namespace((found.cost, found.settled, stable))
        cost, settled = xp.where(stable, cost, xp.inf), settled & stable
        cost, settled, steady = untraced_arrays((cost, settled, settled | (~stable & self.decides)))
        return with_fields(found, cost=cost, settled=settled, steady=steady)


@dataclass(frozen=True)
class Simulated(AbstractEvaluator):
    """The mean cost over ever later windows of one simulation.

    Attributes:
        patience: the longest that it goes on, as a multiple of the time that the slowest agent needs.
    """

    settings: Settings
    patience: float
    name = "simulation"

    def evaluate(self, problem: Problem, loop: Loop, times: Array | None) -> LongRun:
        from jaxrec.simulation.driver import drive
        from jaxrec.simulation.integrate import checked_integrator
        from jaxrec.simulation.windows import Windows, stops_for

        request = Request(problem, loop, loop.problem.initial, times)  # type: ignore[arg-type]
        course = request.course(aimed=times is not None)
        xp, sizes = with_namespace((request.start, loop.problem.dynamics.beliefs))
        escape = untraced_arrays(_DIVERGED * (1 + xp.abs(xp.stack(sizes)).max()))
        integrator = with_fields(
            checked_integrator(problem, self.settings), damps=not is_plain(course), escape=escape
        )
        stops = stops_for(loop, times, integrator.tolerance, self.patience)
        path, windows = drive(integrator, course, stops), stops.enough
        assert isinstance(windows, Windows)
        cost, opinions, shown, settled, steady = windows.verdict(path)
        if loop.is_disturbed and loop.linear:
            # What is shown at one instant may be far from its mean, which keeps opinions where they are.
            shown = keeping_recommendations(loop.problem.dynamics, opinions)
        run = None
        if times is not None:
            run = trajectory_of(loop, path.first(len(times)), course.first.energy.equilibrium, Stepping.name)
        return LongRun(cost, opinions, shown, settled, steady, self.name, run)


def evaluators_for(loop: Loop) -> list[AbstractEvaluator]:
    """In the order in which they are tried."""
    large = loop.problem.states > thresholds.EXACT_STATES
    settings = Settings(tolerance=tolerance_for(loop), max_steps=4 * MAX_STEPS)
    simulated = Simulated(settings, 16 if loop.problem.states <= thresholds.DENSE_STATES else 2)
    return [Equilibrium(decides=not large), simulated] if loop.is_affine else [simulated]


def tolerance_for(loop: Loop) -> float | None:
    """That of the simulations in a study; None for the default."""
    return _LARGE_TOLERANCE if loop.has_events and loop.problem.states > thresholds.EXACT_STATES else None


def long_run(problem: Problem, loop: Loop, times: Array | None = None) -> LongRun:
    """Never raises for a loop that does not settle. `problem` is the one from which the loop was made."""
    attempts = (evaluator.evaluate(problem, loop, times) for evaluator in evaluators_for(loop))
    return next(found for found in attempts if found is not None)


def at_rest(problem: Problem, opinions: Opinions, recommendations: Opinions) -> LongRun:
    """For a loop that is known to settle here."""
    cost, settled = _stage_cost(problem.ideal, opinions, recommendations, problem.dynamics.equilibrium())
    return LongRun(cost, opinions, recommendations, settled, settled, Equilibrium.name)


@compiled
def _stage_cost(problem: Problem, *point: Opinions) -> tuple[Array, Array]:
    cost = problem.stage_cost(*point)
    return cost, jnp.isfinite(jax.lax.stop_gradient(cost))

"""The ways to follow a loop through time, and the one place that chooses among them."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._tracing import is_plain
from jaxrec.analysis.constrained_optimum import constrained_optimum
from jaxrec.analysis.steady_state import closed_loop_equilibrium, optimum_of
from jaxrec.model.controller import recommendations_of
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import AbstractAimedPolicy
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.simulation.closed_form import closed_form
from jaxrec.simulation.course import Course, course_of
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.options import MAX_STEPS, Settings
from jaxrec.simulation.squaring import by_squaring
from jaxrec.simulation.trajectory import Trajectory, trajectory_of


class Request(NamedTuple):
    """What is asked of a simulation.

    Attributes:
        problem: the one from which the loop was made, with its platform.
        key: the data of the key for noisy readings; None for seed 0.
        noise: a `ProcessNoise`, if there is noise in the opinions.
        totals_only: whether the times are evenly spaced from 0, and costs are needed at the last alone.
    """

    problem: Problem
    loop: Loop
    start: Array
    times: Array
    settings: Settings = Settings()
    key: Any = None
    noise: Any = None
    totals_only: bool = False

    def course(self, aimed: bool = True) -> Course:
        """With energy measured about where the policy aims, if that is known and wanted."""
        loop, about = self.loop, None
        if not aimed:
            return course_of(loop, self.start, self.key)
        if isinstance(loop.policy, AbstractAimedPolicy):
            about = (loop.policy.aim if loop.policy.learning is None else optimum_of(self.problem))[:2]
        elif isinstance(loop.policy, PlatformPolicy):
            about = constrained_optimum(self.problem.linear.with_bound_platform())[:2]
        elif loop.controller is not None and not loop.idle:
            rest = closed_loop_equilibrium(loop.problem, loop.controller)
            about = rest, recommendations_of(loop.controller, rest)
        return course_of(loop, self.start, self.key, about)


@dataclass(frozen=True)
class AbstractPropagator(abc.ABC):
    name: ClassVar[str]

    @abc.abstractmethod
    def follow(self, request: Request) -> Trajectory | None:
        """None if this loop turns out not to suit it."""


class ClosedForm(AbstractPropagator):
    """Matrix exponentials in SciPy, which is done before JAX could have compiled anything."""

    name = "closed form"

    def follow(self, request: Request) -> Trajectory | None:
        found = closed_form(request.loop, np.asarray(request.start), np.asarray(request.times))
        return found and trajectory_of(request.loop, *found, self.name)


class Squaring(AbstractPropagator):
    """Matrix exponentials on the device, for a batch of small loops however stiff."""

    name = "repeated squaring"

    def follow(self, request: Request) -> Trajectory:
        path = by_squaring(request.loop, request.start, request.times)
        return trajectory_of(request.loop, path, None, self.name)


class Krylov(AbstractPropagator):
    """A rational Krylov subspace, for a large loop that is stiff."""

    name = "rational Krylov"

    def follow(self, request: Request) -> Trajectory | None:
        from jaxrec.simulation.integrate import checked_integrator, is_stiff
        from jaxrec.simulation.projection import projected_path

        field, times = request.course().first, request.times
        if not is_stiff(float(field.fastest_rate), np.asarray(times)[-1]):
            return None
        path = projected_path(field, times, checked_integrator(request.problem, request.settings).tolerance)
        return path and trajectory_of(request.loop, path, field.energy.opinions, self.name)


class Stepping(AbstractPropagator):
    """Diffrax, which takes any loop and is imported only here."""

    name = "Diffrax"

    def follow(self, request: Request) -> Trajectory:
        from jaxrec.simulation.driver import Stops, drive
        from jaxrec.simulation.integrate import checked_integrator

        integrator = checked_integrator(request.problem, request.settings, request.noise is not None)
        course = request.course()
        path = drive(integrator, course, Stops.at(request.times), request.noise)
        noise = None if request.noise is None else request.noise.intensity
        return trajectory_of(request.loop, path, course.first.energy.equilibrium, self.name, noise)


def propagators_for(request: Request) -> list[AbstractPropagator]:
    """In the order in which they are tried. Any choice of a solver or of its steps means Diffrax."""
    loop, settings, states = request.loop, request.settings, request.loop.problem.states
    controls = settings.stepsize_controller, settings.adjoint, settings.dt0
    free = settings.solver == "auto" and all(part is None for part in controls)
    if not (loop.is_affine and free and request.noise is None):
        return [Stepping()]
    if request.totals_only and states <= thresholds.DENSE_STATES:
        return [Squaring()]
    if not is_plain(loop, request.start, request.times):
        return [Stepping()]
    untouched = settings.tolerance is None and settings.max_steps == MAX_STEPS
    if untouched and states <= thresholds.UNCOMPILED_STATES and request.start.dtype == np.float64:
        return [ClosedForm(), Stepping()]
    return [Krylov(), Stepping()] if states > thresholds.DENSE_STATES else [Stepping()]


def propagate(request: Request) -> Trajectory:
    """A failure shows in the status."""
    attempts = (propagator.follow(request) for propagator in propagators_for(request))
    return next(found for found in attempts if found is not None)

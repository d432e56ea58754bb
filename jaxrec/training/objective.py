"""What training minimizes: a figure of the closed loop, on one model or as a risk over many."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec import _devices
from jaxrec._snapshot import snapshot
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled, put_together, take_apart
from jaxrec.simulation.course import course_of
from jaxrec.simulation.driver import Stops, drive
from jaxrec.simulation.integrate import Integrator, checked_integrator, is_stiff
from jaxrec.simulation.long_run import long_run
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.options import Settings
from jaxrec.simulation.propagators import Stepping
from jaxrec.simulation.rest import cost_at_rest, rests_without_events
from jaxrec.simulation.trajectory import Trajectory, trajectory_of
from jaxrec.studies.robustness import with_parameters

TOTAL, LONG_RUN = "total", "long-run"
# A user's objective gets this many samples.
_SAMPLES = 51
# The tolerance and the most steps of a rollout. A policy that needs more has diverged.
_TOLERANCE, _MOST_STEPS = 1e-5, 1024
# The worst cost has the gradient of a soft maximum, at this share of itself.
_SOFTNESS = 5e-3
_STATES_AT_ONCE = 200_000


class Objective(eqx.Module):
    """A function of a loop.

    Attributes:
        function: a user's, of the trajectory; or the name of ours.
        models: the drawn parameters, each with the draws on its first axis; or none.
        uncontrolled: z_eq, for each of the models if there are any.
    """

    problem: Problem
    function: Callable[[Trajectory], Any] | str
    times: Float[Array, " samples"]
    models: dict[str, Array]
    uncontrolled: Array
    integrator: Integrator
    worst: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        loop: Loop,
        function: Any,
        horizon: float,
        models: Mapping[str, Any],
        worst: bool,
    ) -> "Objective":
        if not callable(function) and function not in (TOTAL, LONG_RUN):
            raise InputError(
                f"must be {TOTAL!r}, {LONG_RUN!r} or a function of a trajectory, not {function!r}.",
                argument="objective",
            )
        dtype, rest = problem.initial.dtype, problem.dynamics.equilibrium()
        times, drawn = untraced_arrays(
            (np.linspace(0, horizon, _SAMPLES if callable(function) else 2, dtype=dtype), dict(models))
        )
        # Chosen here, since under a trace both solvers would be compiled.
        stiff = is_stiff(float(course_of(loop, problem.initial, None).first.fastest_rate), 4 * horizon)
        tolerance = max(_TOLERANCE, 100 * float(np.finfo(dtype).eps))
        settings = Settings("implicit" if stiff else "explicit", tolerance=tolerance, max_steps=_MOST_STEPS)
        rests = _equilibria(problem, drawn) if drawn else rest
        found = cls(problem, TOTAL, times, drawn, rests, checked_integrator(problem, settings), worst)
        if callable(function):
            example = compiled(cls._run)(found, loop, rest)
            own, result = snapshot(function, example, "objective", "a Trajectory")
            if getattr(result, "shape", None) != ():
                shown = getattr(result, "shape", type(result).__name__)
                raise InputError(
                    f"must return one number, as a JAX scalar, not {shown}.", argument="objective"
                )
            function = own
        return with_fields(found, function=function)

    def __call__(self, loop: Loop) -> Float[Array, ""]:
        if not self.models:
            return self._on_one_model(loop, self.uncontrolled)
        costs = self._on_each_model(loop)
        if not self.worst:
            return costs.mean()
        worst = jax.lax.stop_gradient(costs.max())
        shares = jax.nn.softmax(jax.lax.stop_gradient(costs) / (_SOFTNESS * jnp.abs(worst) + 1e-30))
        return worst + jnp.vdot(shares, costs - jax.lax.stop_gradient(costs))

    def _on_each_model(self, loop: Loop) -> Float[Array, " draws"]:
        count, devices = len(self.uncontrolled), jax.device_count()
        each, fitting = -(-count // devices), max(_STATES_AT_ONCE // loop.problem.states, 1)
        batch = max(size for size in range(1, min(each, fitting) + 1) if each % size == 0)

        skeleton, shared = take_apart((self, loop))

        def costs(shared: list, drawn: tuple) -> Array:
            objective, loop = put_together(skeleton, shared)

            def cost(one: tuple) -> Array:
                return objective._on_one_model(loop.on(with_parameters(loop.problem, one[0])), one[1])

            return jax.lax.map(cost, drawn, batch_size=batch)

        if devices == 1:
            return costs(shared, (self.models, self.uncontrolled))
        # Copies of the first draws fill the devices up.
        filled = jax.tree.map(
            lambda part: part[np.arange(each * devices) % count], (self.models, self.uncontrolled)
        )
        return _devices.on_each_device(costs, (_devices.WHOLE, _devices.SPLIT))(shared, filled)[:count]

    def _on_one_model(self, loop: Loop, uncontrolled: Array) -> Float[Array, ""]:
        if self.function != LONG_RUN:
            run = self._run(loop, uncontrolled)
            value = run.total_cost[-1] if isinstance(self.function, str) else self.function(run)
            return jnp.where(run.converged, value, jnp.nan).astype(self.times.dtype)
        if rests_without_events(loop) and not loop.is_affine:
            return cost_at_rest(loop, uncontrolled)[0]
        end = long_run(self.problem, loop)
        return jnp.where(end.steady, end.cost, jnp.nan)

    def _run(self, loop: Loop, uncontrolled: Array) -> Trajectory:
        course = course_of(loop, loop.problem.initial, None, uncontrolled=[uncontrolled])
        # One call of Diffrax compiles several times as fast as a loop over the instants.
        instants = loop.platform.interval, loop.platform.noise, loop.policy.review_gap
        loop = with_fields(loop, has_events=any(part is not None for part in instants))
        course = with_fields(course, first=with_fields(course.first, loop=loop))
        return trajectory_of(
            loop, drive(self.integrator, course, Stops.at(self.times)), uncontrolled, Stepping.name
        )


@compiled
def _equilibria(problem: Problem, models: dict[str, Array]) -> Array:
    return jax.lax.map(lambda model: with_parameters(problem, model).dynamics.equilibrium(), models)

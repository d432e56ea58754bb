"""Integrating a closed loop with `diffeqsolve`: by the user's solver, or by one that suits its stiffness."""

from numbers import Real
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.simulation.field import Field, State, vector_field
from jaxrec.simulation.options import Settings, duration
from jaxrec.simulation.rosenbrock import Rosenbrock

SOLVERS = ("auto", "explicit", "implicit")

# An explicit solver takes about fastest rate × horizon / 4 steps. Beyond this product, implicit ones pay.
_STIFFNESS = 1e4
# The first step, and the longest explicit one that damps every mode, as multiples of the fastest time scale.
_FIRST_STEP, _DAMPING_STEP = 0.1, 2.0
_TOLERANCE = 1e-7
_ADAPTIVE = diffrax.AbstractAdaptiveSolver, str


class Stretch(NamedTuple):
    """One call of Diffrax. `saturated` is whether a recommendation was clipped at the end of any step."""

    vectors: Float[Array, "samples size"]
    integrals: Float[Array, "samples 7"]
    saturated: Bool[Array, ""]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


class Integrator(eqx.Module):
    """The settings of a simulation. Where one is None, we choose.

    Attributes:
        damps: whether explicit steps stay short enough to damp every mode. At rest the error control lets
            them grow until the fastest mode neither grows nor fades, and a derivative then never settles.
        escape: the size of an opinion at which to give up, since steps shrink without end as a loop blows up.
    """

    solver: diffrax.AbstractSolver | str
    stepsize_controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint | None
    dt0: Array | None
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    damps: bool = eqx.field(static=True, default=False)
    escape: Array | None = None

    def __call__(self, field: Field, initial: Array, times: Array) -> Stretch:
        term = diffrax.ODETerm(vector_field)
        if not isinstance(self.solver, str):
            return self.solve(term, self.solver, field, initial, times)
        solvers: dict[str, Any] = {"implicit": Rosenbrock(self.tolerance), "explicit": diffrax.Tsit5()}
        if self.solver != "auto":
            return self.solve(term, solvers[self.solver], field, initial, times)
        stiff = is_stiff(field.fastest_rate, times[-1])
        # Under vmap a conditional would run both solvers in full, so the wrong one gets no time to cover.
        implicit = self.solve(term, solvers["implicit"], field, initial, jnp.where(stiff, times, 0))
        explicit = self.solve(term, solvers["explicit"], field, initial, jnp.where(stiff, 0, times))
        return jax.tree.map(lambda first, second: jnp.where(stiff, first, second), implicit, explicit)

    def solve(
        self, terms: Any, solver: diffrax.AbstractSolver, field: Field, initial: Array, times: Array
    ) -> Stretch:
        control, dt0 = self.stepsize_controller, self.dt0
        if control is None:
            damps = self.damps and not isinstance(solver, Rosenbrock)
            longest = _DAMPING_STEP / field.fastest_rate if damps else None
            control = diffrax.PIDController(self.tolerance, self.tolerance / 10, norm=_largest, dtmax=longest)
            dt0 = _FIRST_STEP / field.fastest_rate if dt0 is None else dt0
        # That adjoint can save nothing but the state.
        limited = field.loop.platform.limits is not None and not field.loop.has_events
        watch = limited and not isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        subs = diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(steps=True, fn=_saturation)
        solution = diffrax.diffeqsolve(
            terms,
            solver,
            jnp.zeros_like(times[-1]),
            times[-1],
            dt0,
            field.start(initial),
            field,
            saveat=diffrax.SaveAt(subs=subs) if watch else diffrax.SaveAt(ts=times),
            stepsize_controller=control,
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(),
            event=None if self.escape is None else diffrax.Event(eqx.Partial(_has_escaped, self.escape)),
            max_steps=self.max_steps,
            throw=False,
        )
        states, saturation = solution.ys if watch else (solution.ys, jnp.zeros(()))  # type: ignore[misc]
        vectors, integrals = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), jnp.nan, x), states)
        finished = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(integrals).all()
        return Stretch(vectors, integrals, jnp.any(saturation == 1), finished, solution.stats["num_steps"])


def checked_integrator(problem: Problem, settings: Settings, noisy: bool = False) -> Integrator:
    solver, control, adjoint, dt0, tolerance, max_steps = settings
    if not isinstance(solver, diffrax.AbstractSolver) and not (isinstance(solver, str) and solver in SOLVERS):
        raise InputError(
            f"solver must be one of {', '.join(SOLVERS)}, or a Diffrax solver such as diffrax.Dopri8(), "
            f"not {solver!r}."
        )
    for name, value, kind, example in (
        ("stepsize_controller", control, diffrax.AbstractStepSizeController, "PIDController(1e-6, 1e-8)"),
        ("adjoint", adjoint, diffrax.AbstractAdjoint, "ForwardMode()"),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} must be one of Diffrax's, such as diffrax.{example}, not {value!r}.")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(f"tolerance must be a number in (0, 1), not {tolerance!r}.")
    if tolerance is not None and control is not None:
        raise InputError("tolerance sets our own stepsize_controller, so it cannot go with yours. Give one.")
    _check_steps(solver, control, dt0, noisy)
    if tolerance is None:
        tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(problem.initial.dtype).eps))
    first = None if dt0 is None else duration(problem, dt0, "dt0")
    return Integrator(solver, control, adjoint, first, float(tolerance), int(max_steps))


def _check_steps(solver: Any, control: Any, dt0: Any, noisy: bool) -> None:
    """Raises unless the solver and the control of its steps go together."""
    fixed = "stepsize_controller=diffrax.ConstantStepSize() and dt0"
    name = "The solver for noise" if isinstance(solver, str) else type(solver).__name__
    estimates_errors = isinstance(solver, diffrax.AbstractAdaptiveSolver if noisy else _ADAPTIVE)
    adaptive = (
        not noisy if control is None else isinstance(control, diffrax.AbstractAdaptiveStepSizeController)
    )
    if adaptive and not estimates_errors:
        raise InputError(f"{name} has no estimate of its error. Use another solver, or give {fixed}.")
    if isinstance(control, diffrax.ConstantStepSize) and dt0 is None:
        raise InputError("ConstantStepSize needs dt0, the length of a step.")
    if dt0 is not None and (isinstance(control, diffrax.StepTo) or (noisy and control is None)):
        raise InputError(f"dt0 has no effect on a grid of steps. Leave it out, or give {fixed}.")
    if noisy and not isinstance(solver, str | diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        raise InputError(f"The solver {name} is not for noise. Use one such as diffrax.ShARK(), or none.")


def is_stiff(fastest_rate: Any, horizon: Any) -> Any:
    return fastest_rate * horizon > _STIFFNESS


def _saturation(time: Any, state: State, field: Field) -> Float[Array, ""]:
    """A number, since Diffrax fills the steps that were not taken with infinity."""
    return field.clipped(state[0]).any().astype(state[0].dtype)


def _has_escaped(size: Array, t: Any, y: State, args: Field, **others: Any) -> Bool[Array, ""]:
    return jnp.abs(args.parts(y[0])[0]).max() > size


def _largest(errors: Any) -> Float[Array, ""]:
    """The maximum norm: a mean would hide one hub's error among all the other agents."""
    parts = [part for part in jax.tree.leaves(jax.lax.stop_gradient(errors)) if part.size]
    norm = jnp.max(jnp.array([jnp.where(jnp.isnan(part), jnp.inf, jnp.abs(part)).max() for part in parts]))
    # A gradient takes the steps again, with other rounding. Near a kink that would lead to other steps, and
    # to a wrong gradient, unless the norm is too coarse to show it.
    return jax.lax.reduce_precision(norm, exponent_bits=11, mantissa_bits=1)

"""Integrating a closed loop with `diffeqsolve`: by the user's solver, or by one that suits its stiffness."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.simulation.closed_loop import ClosedLoop, State, vector_field
from jaxrec.simulation.rosenbrock import Rosenbrock

SOLVERS = ("auto", "explicit", "implicit")

# An explicit solver takes about fastest rate × horizon / 4 steps. Beyond this product, implicit ones pay.
_STIFFNESS = 1e4
# The first step, as a share of the fastest time scale.
_FIRST_STEP = 0.1


class Samples(NamedTuple):
    """`saturated` is whether a recommendation was clipped at the end of any step."""

    opinions: Float[Array, "samples n m"]
    integrals: Float[Array, "samples 7"]
    saturated: Bool[Array, ""]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


class Integrator(eqx.Module):
    """The settings of a simulation. Where one is None, we choose."""

    solver: diffrax.AbstractSolver | str
    stepsize_controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint | None
    dt0: Array | None
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __call__(self, loop: ClosedLoop, initial: Array, times: Array) -> Samples:
        term = diffrax.ODETerm(vector_field)
        if not isinstance(self.solver, str):
            return self.solve(term, self.solver, loop, initial, times)
        solvers: dict[str, Any] = {"implicit": Rosenbrock(self.tolerance), "explicit": diffrax.Tsit5()}
        if self.solver != "auto":
            return self.solve(term, solvers[self.solver], loop, initial, times)
        stiff = is_stiff(loop, times[-1])
        # Under vmap a conditional would run both solvers in full, so the wrong one gets no time to cover.
        implicit = self.solve(term, solvers["implicit"], loop, initial, jnp.where(stiff, times, 0))
        explicit = self.solve(term, solvers["explicit"], loop, initial, jnp.where(stiff, 0, times))
        return jax.tree.map(lambda first, second: jnp.where(stiff, first, second), implicit, explicit)

    def solve(
        self, terms: Any, solver: diffrax.AbstractSolver, loop: ClosedLoop, initial: Array, times: Array
    ) -> Samples:
        control, dt0 = self.stepsize_controller, self.dt0
        if control is None:
            control = diffrax.PIDController(self.tolerance, self.tolerance / 10, norm=_largest)
            dt0 = _FIRST_STEP / loop.fastest_rate if dt0 is None else dt0
        # That adjoint can save nothing but the state.
        watch = loop.limits is not None and not isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        subs = diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(steps=True, fn=_saturation)
        solution = diffrax.diffeqsolve(
            terms,
            solver,
            jnp.zeros_like(times[-1]),
            times[-1],
            dt0,
            loop.start(initial),
            loop,
            saveat=diffrax.SaveAt(subs=subs) if watch else diffrax.SaveAt(ts=times),
            stepsize_controller=control,
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(),
            max_steps=self.max_steps,
            throw=False,
        )
        states, saturation = solution.ys if watch else (solution.ys, jnp.zeros(()))  # type: ignore[misc]
        opinions, integrals = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), jnp.nan, x), states)
        finished = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(integrals).all()
        return Samples(opinions, integrals, jnp.any(saturation == 1), finished, solution.stats["num_steps"])


def is_stiff(loop: ClosedLoop, horizon: Float[Array, ""]) -> Bool[Array, ""]:
    return loop.fastest_rate * horizon > _STIFFNESS


def _saturation(time: Any, state: State, loop: ClosedLoop) -> Float[Array, ""]:
    """A number, since Diffrax fills the steps that were not taken with infinity."""
    return loop.saturates(state[0]).astype(state[0].dtype)


def _largest(errors: Any) -> Float[Array, ""]:
    """The maximum norm: a mean would hide one hub's error among all the other agents."""
    parts = jax.tree.leaves(jax.lax.stop_gradient(errors))
    return jnp.max(jnp.array([jnp.where(jnp.isnan(part), jnp.inf, jnp.abs(part)).max() for part in parts]))

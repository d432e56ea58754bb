"""Integrating a closed loop with Diffrax, by the solver that suits its stiffness."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.simulation.loop import ClosedLoop, State, vector_field
from jaxrec.simulation.rosenbrock import Rosenbrock

SOLVERS = ("auto", "explicit", "implicit")

# An explicit solver takes about fastest rate × horizon / 4 steps. Beyond this product, implicit ones pay.
_STIFFNESS = 1e4


class Samples(NamedTuple):
    opinions: Float[Array, "samples n m"]
    recommendations: Float[Array, "samples n m"]
    integrals: Float[Array, "samples 7"]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


class Integrator(eqx.Module):
    """The settings of a simulation that key its compiled program."""

    solver: str = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __call__(self, loop: ClosedLoop, initial: Array, times: Float[Array, " samples"]) -> Samples:
        if self.solver != "auto":
            return self._run(self.solver, loop, initial, times)
        stiff = is_stiff(loop, times[-1])
        # Under vmap a conditional would run both solvers in full, so the wrong one gets no time to cover.
        implicit = self._run("implicit", loop, initial, jnp.where(stiff, times, 0))
        explicit = self._run("explicit", loop, initial, jnp.where(stiff, 0, times))
        return jax.tree.map(lambda first, second: jnp.where(stiff, first, second), implicit, explicit)

    def _run(self, solver: str, loop: ClosedLoop, initial: Array, times: Array) -> Samples:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            Rosenbrock(self.tolerance) if solver == "implicit" else diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=None,
            y0=loop.start(initial),
            args=loop,
            saveat=diffrax.SaveAt(ts=times, fn=_observe),
            stepsize_controller=diffrax.PIDController(self.tolerance, self.tolerance / 10, norm=_largest),
            max_steps=self.max_steps,
            throw=False,
        )
        finished = jnp.asarray(solution.result == diffrax.RESULTS.successful)
        saved: Any = jax.tree.map(lambda values: jnp.where(jnp.isinf(values), jnp.nan, values), solution.ys)
        opinions, recommendations, integrals = saved
        finished &= jnp.isfinite(integrals).all()
        return Samples(opinions, recommendations, integrals, finished, solution.stats["num_steps"])


@eqx.filter_jit
def is_stiff(loop: ClosedLoop, horizon: Float[Array, ""]) -> Bool[Array, ""]:
    return jax.lax.stop_gradient(loop.fastest_rate() * horizon) > _STIFFNESS


def _observe(time: Any, state: State, loop: ClosedLoop) -> tuple[Array, Array, Array]:
    opinions, integrals = state
    return opinions, loop.controller(opinions), integrals


def _largest(errors: State) -> Float[Array, ""]:
    """The maximum norm: a mean would hide one hub's error among all the other agents."""
    largest = jnp.max(jnp.array([jnp.max(jnp.abs(part)) for part in errors]))
    return jax.lax.stop_gradient(jnp.where(jnp.isnan(largest), jnp.inf, largest))

"""Integrating a closed loop with Diffrax, by the solver that suits its stiffness.

Solver, step-size controller and interpolant are driven from sample to sample here, because
`diffeqsolve` checks its arguments by host callbacks.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.simulation.loop import ClosedLoop, State, vector_field
from jaxrec.simulation.rosenbrock import Rosenbrock
from jaxrec.simulation.tsitouras import Tsitouras

SOLVERS = ("auto", "explicit", "implicit")

# An explicit solver takes about fastest rate × horizon / 4 steps. Beyond this product, implicit ones pay.
_STIFFNESS = 1e4
# The first step, as a share of the fastest time scale.
_FIRST_STEP = 0.1
# A gradient stores about this many steps, and at least the second number for each sample.
_CHECKPOINTS, _FEWEST_CHECKPOINTS = 256, 3


class Samples(NamedTuple):
    """`saturated` is whether a recommendation was clipped at the end of any step."""

    opinions: Float[Array, "samples n m"]
    integrals: Float[Array, "samples 7"]
    saturated: Bool[Array, ""]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


class _Progress(NamedTuple):
    """The last accepted step, from `since` to `now`, and where the next attempt is to end."""

    since: Array
    now: Array
    interpolant: dict[str, Any]
    saturated: Array
    attempt: Array
    control: Any
    steps: Array


class Integrator(eqx.Module):
    """The settings of a simulation that key its compiled program."""

    solver: str = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __call__(self, loop: ClosedLoop, initial: Array, horizon: Array, samples: int) -> Samples:
        times = horizon * jnp.linspace(0, 1, samples)
        if self.solver != "auto":
            return self._run(self.solver, loop, initial, times)
        stiff = is_stiff(loop, horizon)
        # Under vmap a conditional would run both solvers in full, so the wrong one gets no time to cover.
        implicit = self._run("implicit", loop, initial, jnp.where(stiff, times, 0))
        explicit = self._run("explicit", loop, initial, jnp.where(stiff, 0, times))
        return _select(stiff, implicit, explicit)

    def _run(self, name: str, loop: ClosedLoop, initial: Array, times: Array) -> Samples:
        solver: Any = Rosenbrock(self.tolerance) if name == "implicit" else Tsitouras()
        controller: Any = diffrax.PIDController(self.tolerance, self.tolerance / 10, norm=_largest)
        term, order = diffrax.ODETerm(vector_field), solver.order(None)

        def step(old: _Progress) -> _Progress:
            t0, t1, y0 = old.now, jnp.minimum(old.attempt, times[-1]), old.interpolant["y1"]
            y1, error, interpolant, *_ = solver.step(term, t0, t1, y0, loop, None, False)
            keep, _, attempt, _, control, _ = controller.adapt_step_size(
                t0, t1, y0, y1, loop, error, order, old.control
            )
            taken = t0, t1, interpolant, old.saturated | loop.saturates(y1[0])
            since, now, interpolant, saturated = _select(keep, taken, old[:4])
            return _Progress(since, now, interpolant, saturated, attempt, control, old.steps + 1)

        def sample(progress: _Progress, time: Array) -> tuple[_Progress, Any]:
            progress = eqxi.while_loop(
                lambda progress: (progress.now < time) & (progress.steps < self.max_steps),
                step,
                progress,
                kind="checkpointed",
                checkpoints=max(_CHECKPOINTS // len(times), _FEWEST_CHECKPOINTS),
            )
            path = solver.interpolation_cls(t0=progress.since, t1=progress.now, **progress.interpolant)
            reached = progress.now >= time
            return progress, jax.tree.map(lambda x: jnp.where(reached, x, jnp.nan), path.evaluate(time))

        zero, start = jnp.zeros_like(times[0]), loop.start(initial)
        first = _FIRST_STEP / loop.fastest_rate
        attempt, control = controller.init(term, zero, times[-1], start, first, loop, solver.func, order)
        control = jax.tree.map(jnp.asarray, control)
        begun = _Progress(zero, zero, solver.at_rest(start), jnp.array(False), attempt, control, jnp.int32(0))
        last, states = jax.lax.scan(sample, begun, times)
        opinions, integrals = states
        return Samples(opinions, integrals, last.saturated, jnp.isfinite(integrals).all(), last.steps)


def is_stiff(loop: ClosedLoop, horizon: Float[Array, ""]) -> Bool[Array, ""]:
    return loop.fastest_rate * horizon > _STIFFNESS


def _select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def _largest(errors: State) -> Float[Array, ""]:
    """The maximum norm: a mean would hide one hub's error among all the other agents."""
    sizes = [jnp.where(jnp.isnan(part), jnp.inf, jnp.abs(part)) for part in jax.lax.stop_gradient(errors)]
    return jnp.max(jnp.array([size.max() for size in sizes]))

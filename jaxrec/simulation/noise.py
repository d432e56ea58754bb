"""Closed loops with noise in the opinions: dz = f(z) dt + σ dW.

By default the drift is taken by the implicit trapezoidal rule, which gives a linear loop its exact stationary
covariance at any step size; implicit Euler would lose that of the fast modes. The rule does not damp
modes far faster than its step, so the first steps grow geometrically and meet each at its own scale.
"""

import dataclasses
import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrec.simulation.field import Field, State, vector_field
from jaxrec.simulation.implicit_systems import shifted_inverse
from jaxrec.simulation.integrate import Integrator, Stretch

# The first steps grow by this factor, from about 1e-8 of the even step up to it.
_GROWTH, _GROWING_STEPS = 1.1, 220
# A nonlinear step gets this many Newton iterations, and must be left with this share of its residual.
_NEWTON_STEPS, _NEWTON_RESIDUAL = 3, 1e-2
# A path that steps of any length may query is resolved to this share of the horizon.
_FINEST = 2.0**-20
_NO_READING = 2**31 - 1


class ProcessNoise(eqx.Module):
    """One sample path. Unless the user controls the steps, they end at `grid`, in shares of the horizon.

    Attributes:
        intensity: σ, which broadcasts to agents × topics.
        kept: which points of the grid are the samples.
    """

    intensity: Array
    key: PRNGKeyArray
    grid: Float[np.ndarray, " steps"]
    kept: Int[np.ndarray, " samples"]

    def one_stretch(self, number: Array) -> "ProcessNoise":
        """For the stretch of this number between two instants: one step, and a path of its own."""
        # The readings' noise folds their numbers into the same key.
        key = jax.random.fold_in(jax.random.fold_in(self.key, _NO_READING), number)
        return ProcessNoise(self.intensity, key, np.array([0.0, 1.0]), np.array([1]))

    def __call__(self, integrator: Integrator, field: Field, initial: Array, times: Array) -> Stretch:
        # A member of a batch that was given no time is discarded, but must stay finite.
        horizon = jnp.where(times[-1] > 0, times[-1], 1)
        solver: Any = (
            _Trapezoid(integrator.tolerance) if isinstance(integrator.solver, str) else integrator.solver
        )
        levy_area = getattr(solver, "minimal_levy_area", None)
        areas = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
        area: Any = next(area for area in areas if issubclass(area, levy_area or area))
        shape, grid = jax.ShapeDtypeStruct(initial.shape, initial.dtype), horizon * self.grid
        if integrator.stepsize_controller is None:
            path: Any = _PathOnGrid(shape, self.key, area, horizon, jnp.asarray(self.grid))
            integrator = dataclasses.replace(
                integrator, stepsize_controller=diffrax.StepTo(grid), max_steps=len(grid) - 1
            )
        else:
            path = diffrax.VirtualBrownianTree(0.0, horizon, _FINEST * horizon, shape, self.key, area)
        noise = _EntrywiseNoise(field.on_opinions(self.intensity), path)
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(vector_field), noise)
        return integrator.solve(terms, solver, field, initial, grid[self.kept])


def step_grid(steps: int, times: np.ndarray, evenly_spaced: bool) -> tuple[np.ndarray, np.ndarray]:
    """At least this many even steps, as shares of the horizon, and where the samples stand among them."""
    count = math.ceil(steps / (len(times) - 1)) * (len(times) - 1) if evenly_spaced else steps
    growing = _GROWTH ** -np.arange(1.0, _GROWING_STEPS) / (_GROWTH - 1)
    grid = np.union1d(np.arange(count + 1), growing[growing < count]) / count
    shares = times / times[-1]
    # A point within rounding of a sample stands for it, since no step may be empty.
    slack = 8 * np.finfo(jnp.result_type(float)).eps * shares
    nearest = grid[np.searchsorted(grid, shares - slack)]
    shares = np.where(nearest <= shares + slack, nearest, shares)
    grid = np.union1d(grid, shares)
    return grid, np.searchsorted(grid, shares)


class _EntrywiseNoise(diffrax.AbstractTerm):
    """σ dW on the opinions, and none on the costs. Diffrax's additive solvers need σ as arrays."""

    intensity: Float[Array, " size"]
    path: diffrax.AbstractPath

    def vf(self, t: Any, y: State, args: Field) -> State:
        return args.start(self.intensity)

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: State, control: Array) -> State:
        return vf[0] * control, vf[1]


class _PathOnGrid(diffrax.AbstractPath):
    """Independent increments for the steps of a fixed grid.

    Diffrax calls them unsafe, and will not differentiate cheaply through them, because steps that overlap
    would not agree. Here none overlap, and each is drawn by its place, so the path does not jump as the
    horizon changes.
    """

    shape: jax.ShapeDtypeStruct = eqx.field(static=True)
    key: PRNGKeyArray
    levy_area: Any = eqx.field(static=True)
    horizon: Array
    grid: Array

    @property
    def t0(self) -> Any:  # type: ignore[override]
        return 0.0

    @property
    def t1(self) -> Any:  # type: ignore[override]
        return self.horizon

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        end = jnp.searchsorted(self.grid, jax.lax.stop_gradient((t0 + t1) / 2 / self.horizon))
        increments = diffrax.UnsafeBrownianPath(self.shape, self.key, self.levy_area)
        drawn = increments.evaluate(self.grid[end - 1], self.grid[end], use_levy=use_levy)
        scaled = jax.tree.map(lambda part: jnp.sqrt(self.horizon) * part, drawn)
        return dataclasses.replace(scaled, dt=t1 - t0) if use_levy else scaled


class _Trapezoid(diffrax.AbstractItoSolver):
    """For additive noise, and an autonomous `Field` passed as `args`. Its state is the last rates.

    Attributes:
        tolerance: of the linear solves, on large networks.
    """

    tolerance: float = eqx.field(static=True)
    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.ODETerm, diffrax.AbstractTerm]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Field) -> State:
        return args.rates(y0[0])

    def func(self, terms: Any, t0: Any, y0: State, args: Field) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Field, solver_state: State, made_jump: Any
    ) -> tuple:
        h, noise = jnp.where(t1 > t0, t1 - t0, 1), terms.terms[1]
        kick, _ = noise.vf_prod(t0, y0, args, noise.contr(t0, t1))
        opinions, solved = self._implicit(args, y0[0], solver_state[0] + kick * 2 / h, 2 / h)
        rates = args.rates(opinions)
        reached = opinions, y0[1] + h / 2 * (solver_state[1] + rates[1])
        y1 = jax.tree.map(lambda part: jnp.where(solved, part, jnp.nan), reached)
        result = diffrax.RESULTS.where(
            solved, diffrax.RESULTS.successful, diffrax.RESULTS.nonlinear_divergence
        )
        return y1, None, {"y0": y0, "y1": y1}, rates, result

    def _implicit(self, field: Field, start: Array, known: Array, shift: Array) -> tuple[Array, Array]:
        """The z with shift · (z − start) = known + f(z), and whether it was found."""

        def newton(change: Array, _: None) -> tuple[Array, None]:
            drift, jacobian = jax.linearize(field.drift, start + change)
            solve = shifted_inverse(jacobian, shift, field.diagonal(start + change), self.tolerance)
            return change + solve(known + drift - shift * change), None

        if field.loop.is_affine:
            return start + newton(jnp.zeros_like(start), None)[0], jnp.array(True)
        change, _ = jax.lax.scan(newton, jnp.zeros_like(start), length=_NEWTON_STEPS)
        residual = known + field.drift(start + change) - shift * change
        rounding = self.tolerance * (shift + field.fastest_rate) * jnp.abs(start).max()
        return start + change, jnp.all(
            jnp.abs(residual) <= _NEWTON_RESIDUAL * jnp.abs(known).max() + rounding
        )

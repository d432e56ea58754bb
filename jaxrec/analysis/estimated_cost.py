"""The cost of a controller on a large network, from random probes and no dense matrix.

For a probe v of random signs, vᵀ S v has the mean tr S, and the diagonal of S adds nothing to its
variance. It is summed by the ADI iteration: with F = A − K, M = Q + KᵀRK and any shift p > 0,

    xᵀ S x = 2p yᵀ M y + x'ᵀ S x',     where (p − F) y = x and x' = x − 2p y.

Each step damps the modes whose rates are near p, and amplifies every unstable one.
"""

import math
from functools import partial
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrec._guards import check_whole
from jaxrec._tracing import is_concrete
from jaxrec._warnings import warn
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.errors import InputError
from jaxrec.linalg.krylov import solve_sparse, spread_shift
from jaxrec.linalg.loops import bounded_while
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model import arguments
from jaxrec.model.controller import Controller, check_controller
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.compiled import compiled

PROBES = 16
_MAX_STEP_DIGITS = 3
# The part of a probe's cost that may be left unsummed.
_TAIL = 1e-7
# What is left of a probe must be far less than one mode's share of it, or an unstable mode could hide.
_LEFT_OF_A_MODE = 1e-4
_DIVERGED = 1e16
_ROUGHEST = 1e-3


class CostEstimate(eqx.Module):
    """An estimate of tr S(K).

    Attributes:
        samples: each probe's cost; infinite if the loop is unstable. Estimates with the same seed
            share their probes, so differences of samples compare controllers more sharply.
        converged: whether every probe died out. If not, a finite `value` is too low.
    """

    samples: Float[Array, " probes"]
    converged: Bool[Array, ""]

    @property
    def value(self) -> Float[Array, ""]:
        return self.samples.mean(-1)

    @property
    def standard_error(self) -> Float[Array, ""]:
        return self.samples.std(-1, ddof=1) / math.sqrt(self.samples.shape[-1])


def estimate_cost(
    problem: Problem,
    controller: Controller,
    disturbance: ArrayLike | None = None,
    *,
    probes: int = PROBES,
    seed: ArrayLike = 0,
) -> CostEstimate:
    """Estimates `exact_cost` in memory proportional to the edges. Works under `jit`, `vmap` and `grad`.

    An unstable loop, or an iteration that does not end, shows in `converged`, and warns if not traced.

    Args:
        problem: the network, its dynamics and the cost.
        controller: the policy, which may have been designed for another problem of this size.
        disturbance: B0, as in `exact_cost`.
        probes: how many random starts to average. The error falls as their square root.
        seed: selects the probes. Estimates with the same seed share them.

    Example:
        estimate = jaxrec.estimate_cost(problem, design.controller)
        print(estimate.value, "±", estimate.standard_error)
    """
    check_problem(problem)
    check_controller(problem, controller)
    check_whole(probes, "probes", 2)
    if not (isinstance(seed, Integral) or (eqx.is_array(seed) and seed.dtype.kind in "iu" and not seed.ndim)):  # type: ignore[union-attr]
        raise InputError(f"seed must be a whole number, not {seed!r}.")
    B0 = _factor(problem, disturbance)
    estimate = probe_cost(problem, controller.feedback, controller.cross, B0, int(probes), jnp.asarray(seed))
    if is_concrete(estimate) and not estimate.converged.all():
        message = (
            "The closed loop is unstable, so its cost is infinite."
            if jnp.isinf(estimate.value).any()
            else "The estimate of the cost did not converge: the loop is unstable, or barely damped."
        )
        warn(f"{message} A certified design's bound holds without it.")
    return estimate


@compiled
def probe_cost(
    problem: Problem,
    gain: Matrix,
    cross: TiledMatrix | None = None,
    B0: Float[Array, " nm"] | Float[Array, "nm inputs"] | None = None,
    probes: int = PROBES,
    seed: ArrayLike = 0,
) -> CostEstimate:
    """`estimate_cost`, unchecked. `cross` is the controller's, if that may differ from the problem's."""
    loop, shape = _Loop(ClosedPlant(problem.reduced(), gain, cross)), problem.initial.shape
    keys = jax.random.split(jax.random.key(seed), probes + 1)

    def signs(key: Array, size: int) -> Array:
        return jax.random.rademacher(key, (size,), problem.initial.dtype)

    spare = signs(keys[-1], problem.states).reshape(shape)
    slowest, fastest = jax.lax.stop_gradient(loop).rates(jax.lax.stop_gradient(spare))

    @jax.checkpoint
    def one_probe(index: Array) -> tuple[Array, Array]:
        if B0 is None:
            start = signs(keys[index], problem.states)
        else:
            probe = signs(keys[index], B0.shape[-1])
            start = jnp.where(index < probes, B0 * probe if B0.ndim == 1 else B0 @ probe, spare.ravel())
        return loop.cost_from(start.reshape(shape), slowest, fastest)

    # B0 may miss an unstable mode, so one more probe excites them all.
    samples, converged = jax.lax.map(one_probe, jnp.arange(probes + (B0 is not None)))
    return CostEstimate(jnp.where(jnp.isinf(samples).any(), jnp.inf, samples[:probes]), converged.all())


class _Loop(eqx.Module):
    """The ADI iteration on one closed loop."""

    F: ClosedPlant

    def shifted(self, shift: Any, z: Array) -> Array:
        """(p − F) z."""
        return shift * z - self.F @ z

    def rates(self, signs: Array) -> tuple[Array, Array]:
        """Roughly the least and greatest moduli of F's eigenvalues. They affect only the speed."""
        damping = -self.F.diagonal()

        def inverse_iteration(z: Array, _: None) -> tuple[Array, Array]:
            y = solve_sparse(partial(self.shifted, 0.0), z, damping, tolerance=1e-3)
            return y / jnp.abs(y).max(), 1 / jnp.abs(y).max()

        # The slowest modes of a network are near consensus, and its diagonal does not show them.
        _, estimates = jax.lax.scan(inverse_iteration, (1 + signs) / 2, length=3)
        fastest = jnp.maximum(jnp.abs(damping), jnp.abs(self.shifted(0.0, signs))).max()
        slowest = jnp.nanmin(jnp.append(estimates, jnp.abs(damping).max()))
        return jnp.clip(slowest, jnp.finfo(slowest.dtype).eps * fastest, fastest), fastest

    def cost_from(self, start: Array, slowest: Array, fastest: Array) -> tuple[Array, Array]:
        """startᵀ S start, and whether the sum converged."""
        damping, size = jax.lax.stop_gradient(-self.F.diagonal()), jnp.vdot(start, start)
        accuracy = float(jnp.finfo(start.dtype).eps) ** 0.55

        def finished(x: Array, total: Array) -> Array:
            faded = jnp.vdot(x, x) <= _LEFT_OF_A_MODE * size / x.size
            return faded & (self.F.stage_cost(x) / (2 * slowest) <= _TAIL * total)

        def unfinished(state: tuple) -> Array:
            x, _, _, done = state
            return ~done & (jnp.vdot(x, x) <= _DIVERGED * size)

        def step(state: tuple) -> tuple:
            x, total, steps, _ = state
            shift = spread_shift(slowest, fastest, steps)
            # Errors count against the whole probe, so what is left of it needs ever fewer digits.
            tolerance = jax.lax.stop_gradient(
                jnp.fmin(accuracy * jnp.sqrt(jnp.fmax(size / jnp.vdot(x, x), 1)), _ROUGHEST)
            )
            y = solve_sparse(partial(self.shifted, shift), x, shift + damping, tolerance=tolerance)
            x, total = x - 2 * shift * y, total + 2 * shift * self.F.stage_cost(y)
            return x, total, steps + 1, finished(x, total)

        state = start, jnp.zeros((), start.dtype), jnp.zeros((), start.dtype), jnp.array(False)
        x, total, _, done = bounded_while(unfinished, step, state, _MAX_STEP_DIGITS)
        return jnp.where(jnp.vdot(x, x) > _DIVERGED * size, jnp.inf, total), done


def _factor(problem: Problem, disturbance: Any) -> Array | None:
    """B0 as a matrix or a diagonal by state, checked without forming B0 B0ᵀ."""
    if disturbance is None:
        return None
    B0 = arguments.numbers(disturbance, "disturbance", problem.network.roster)
    is_matrix = B0.ndim == 2 and len(B0) == problem.states
    excitation_of(problem, jnp.abs(B0).sum(1) if is_matrix else B0)
    return B0 if is_matrix else jnp.repeat(B0, problem.states // len(B0))

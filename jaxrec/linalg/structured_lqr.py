"""The locally best state feedback with a given pattern of zeros."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec._warnings import warn
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.linalg import _doubling as doubling
from jaxrec.linalg._doubling import Scalar, symmetric_part
from jaxrec.linalg._gain_descent import DensePlant, Descent, Gain, Mask, descend, hessian_diagonal
from jaxrec.linalg._riccati_checks import blame_indefinite, is_symmetric
from jaxrec.linalg.dense import cholesky, solve
from jaxrec.linalg.krylov import Operator, scaled_gradients
from jaxrec.linalg.riccati import riccati

# How many n × n matrices the descent holds at once, with its history.
DENSE_COPIES = 64
MAX_STEPS = 500

_MAX_SHIFTS = 100
_STEPS_PER_SHIFT = 10
_MAX_HESSIAN_STEPS = 2000


class StructuredLQR(eqx.Module):
    """A gain on a mask, and how its search ended.

    Attributes:
        gain: K, for u = −K x. NaN, under `jit` or `vmap`, if no stabilizing gain was found.
        cost: tr(B0ᵀ S B0) for this gain.
        converged: whether the gain is stationary, to the tolerance.
        steps: the steps of descent from the first stabilizing gain.
    """

    gain: Float[Array, "m n"]
    cost: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def structured_lqr(
    A: Float[ArrayLike, "n n"],
    B: Float[ArrayLike, "n m"],
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    mask: Shaped[ArrayLike, "m n"],
    *,
    disturbance: Float[ArrayLike, "n d"] | None = None,
    initial: Float[ArrayLike, "m n"] | None = None,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
) -> StructuredLQR:
    """A local minimum of tr(B0ᵀ S B0) over the gains u = −K x that are zero wherever `mask` is.

    S solves (A − BK)ᵀS + S(A − BK) + Q + KᵀRK = 0. The descent starts from the cheapest of the truncated
    LQR gain, zero and `initial`, and every step is stable and cheaper than the last. If no start is
    stable, it first stabilizes A − σI for ever smaller σ.

    Works under `jit` and `vmap`, where a failure gives NaN. Derivatives are those of the local minimum,
    and NaN if the descent did not converge.

    Args:
        A: the plant, n × n.
        B: its input, n × m.
        Q: the cost of the state, n × n and symmetric.
        R: the cost of the input, m × m and positive definite.
        mask: m × n, zero where the gain must be.
        disturbance: B0; the identity by default.
        initial: a gain to start from, which is cut to the mask.
        tolerance: on the decrease still expected, relative to the cost; 4e-11 by default in float64.
        max_steps: the most steps of descent.

    Raises:
        InputError: a matrix has the wrong shape or is not finite.
        AssumptionError: Q or R is not admissible, or (A, B) is not stabilizable, as in `riccati`.
        ConvergenceError: no stabilizing gain was found on the mask.

    Example:
        best = jaxrec.structured_lqr([[0.0, 1], [0, -1]], np.eye(2), np.eye(2), np.eye(2), mask=np.eye(2))
        print(best.gain, best.cost)
    """
    optional = {"disturbance": disturbance, "initial": initial}
    given = {"A": A, "B": B, "Q": Q, "R": R} | {k: v for k, v in optional.items() if v is not None}
    matrices = dict(zip(given, doubling.as_matrices(**given), strict=True))
    (pattern,) = doubling.as_matrices(mask=mask)
    _check(matrices | {"mask": pattern}, tolerance, max_steps)
    B0 = matrices.get("disturbance", np.eye(len(pattern.T), dtype=matrices["A"].dtype))
    start = matrices.get("initial", np.zeros(pattern.shape, B0.dtype))
    plant = DensePlant(matrices["A"], matrices["B"], matrices["Q"], matrices["R"], B0 @ B0.T)
    result, floor = minimize_cost(plant, pattern != 0, start, tolerance, max_steps)
    if is_concrete(result.cost) and np.isnan(result.cost):
        _explain_failure(plant)
    if is_concrete(result.converged) and not result.converged:
        if is_concrete(floor, plant.Q) and np.isnan(floor):
            blame_indefinite(np.asarray(plant.Q))
        warn(
            f"structured_lqr stopped short of its tolerance after {result.steps} steps. The gain is stable, "
            "but a better one may be near. Raise max_steps, or loosen the tolerance."
        )
    return StructuredLQR(*result)


@jax.jit
def minimize_cost(
    plant: DensePlant, mask: Mask, initial: Gain, tolerance: float | None = None, max_steps: int = MAX_STEPS
) -> tuple[Descent, Scalar]:
    """The descent with no checks, and the cost of the LQR gain, which is not differentiable."""
    A, B, Q, R, W = plant
    admissible = is_symmetric(Q) & is_symmetric(R) & jnp.isfinite(cholesky(R)).all()
    plant = DensePlant(A, B, symmetric_part(Q) * jnp.where(admissible, 1, jnp.nan), symmetric_part(R), W)
    wanted = doubling.epsilon(A) ** (2 / 3) if tolerance is None else tolerance
    with doubling.full_precision():
        return _minimum(plant, mask, initial, jnp.asarray(wanted, A.dtype), jnp.asarray(max_steps))


@jax.custom_jvp
def _minimum(
    plant: DensePlant, mask: Mask, initial: Gain, tolerance: Scalar, max_steps: Array
) -> tuple[Descent, Scalar]:
    A, B, Q, R, W = plant
    P = riccati(A, B, Q, R)
    starts = jnp.where(mask, jnp.stack([jnp.zeros_like(initial), solve(R, B.T @ P), initial]), 0)
    costs = jnp.nan_to_num(jax.lax.map(plant.cost, starts), nan=jnp.inf, posinf=jnp.inf)
    reach = jnp.abs(A).sum(axis=1).max()
    shift = jnp.where(jnp.isfinite(costs.min()), 0, jnp.where(reach > 0, 1.5 * reach, 1))
    best = _follow_shifts(plant, mask, starts[jnp.argmin(costs)], shift, tolerance, max_steps)
    return best, jnp.vdot(P, W)


def _follow_shifts(
    plant: DensePlant, mask: Mask, start: Gain, shift: Scalar, tolerance: Scalar, max_steps: Array
) -> Descent:
    """Descends for A − shift · I and lowers the shift, in turn, ending with the plant itself."""
    State = tuple[Descent, Scalar, Array, Array]
    identity = jnp.eye(len(plant.A), dtype=plant.A.dtype)
    # With every mode excited and weighted, a low cost keeps the loop away from instability.
    weight = jnp.where(plant.Q.any(), doubling.largest(plant.Q), doubling.largest(plant.R))

    def shifted(shift: Scalar) -> DensePlant:
        return plant._replace(A=plant.A - shift * identity, Q=plant.Q + weight * identity, W=identity)

    def lower(shift: Scalar, K: Gain) -> Scalar:
        """Zero if K allows it, or else most of the way to instability; NaN if there is no room."""
        least = doubling.epsilon(K) ** 0.5 * shift

        def halve(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            drop = state[0] / 2
            return drop, jnp.isfinite(shifted(shift - drop).cost(K))

        drop, stable = jax.lax.while_loop(lambda s: ~s[1] & (s[0] > least), halve, (2 * shift, shift == 0))
        return jnp.where(stable, jnp.where(drop == shift, 0, shift - 0.9 * drop), jnp.nan)

    def unfinished(state: State) -> Array:
        _, shift, stages, arrived = state
        return ~arrived & jnp.isfinite(shift) & (stages < _MAX_SHIFTS)

    def stage(state: State) -> State:
        previous, shift, stages, _ = state
        last = shift == 0
        current = jax.tree.map(lambda own, other: jnp.where(last, own, other), plant, shifted(shift))
        best = descend(current, mask, previous.gain, tolerance, jnp.where(last, max_steps, _STEPS_PER_SHIFT))
        return best, lower(shift, best.gain), stages + 1, last

    first = Descent(start, jnp.zeros_like(shift), jnp.array(False), jnp.array(0))
    best, *_, arrived = jax.lax.while_loop(unfinished, stage, (first, shift, jnp.array(0), jnp.array(False)))
    found = arrived & jnp.isfinite(best.cost)
    gain, cost = (jnp.where(found, value, jnp.nan) for value in (best.gain, best.cost))
    return Descent(gain, cost, found & best.converged, best.steps)


@_minimum.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The gradient on the mask stays zero. So the cost changes as that of a fixed gain does."""
    (plant, mask, *_), moved = primals, tangents[0]
    best, floor = _minimum(*primals)
    K, eps = best.gain, doubling.epsilon(best.gain)
    with doubling.full_precision():
        (_, _, L), (d_cost, d_gradient, _) = jax.jvp(lambda plant: plant.expand(K, mask), (plant,), (moved,))
        _, hessian = jax.linearize(lambda K: plant.expand(K, mask)[1], K)
        scale = jax.lax.stop_gradient(1 / hessian_diagonal(plant.R, L))

        def invert(operator: Operator, rhs: Gain) -> Gain:
            found = scaled_gradients(operator, rhs, scale, eps, _MAX_HESSIAN_STEPS)
            return jnp.where(found.error <= eps * jnp.sum(scale * rhs**2), found.solution, jnp.nan)

        d_gain = -(mask * jax.lax.custom_linear_solve(hessian, d_gradient, invert, symmetric=True))
    trusted, discrete = jnp.where(best.converged, 1, jnp.nan), np.zeros((), jax.dtypes.float0)
    change = Descent(trusted * d_gain, trusted * d_cost, discrete, discrete)  # type: ignore[arg-type]
    return (best, floor), (change, jnp.zeros_like(floor))


def _check(matrices: dict[str, Array], tolerance: float | None, max_steps: int) -> None:
    n, m = len(matrices["A"]), matrices["B"].shape[1]
    like_gain = (m, n), "with a row for each column of B and a column for each row of A"
    shapes = {
        "A": ((n, n), "to be square"),
        "B": ((n, m), "with a row for each row of A"),
        "Q": ((n, n), "like A"),
        "R": ((m, m), "with a row and a column for each column of B"),
        "mask": like_gain,
        "initial": like_gain,
    }
    for name, matrix in matrices.items():
        shape, reason = shapes.get(name, ((n, matrix.shape[1]), "with a row for each row of A"))
        doubling.require_shape(name, matrix, shape, reason)
        if is_concrete(matrix):
            doubling.require_finite(**{name: np.asarray(matrix)})
    if tolerance is not None and is_concrete(tolerance) and not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
    if is_concrete(max_steps) and not (max_steps >= 0 and max_steps % 1 == 0):
        raise InputError(f"max_steps must be a whole number, 0 or more, but is {max_steps}.")
    require_memory(8 * DENSE_COPIES * n * max(n, m), f"structured_lqr for {n:,} states", "Reduce the plant.")


def _explain_failure(plant: DensePlant) -> NoReturn:
    riccati(plant.A, plant.B, plant.Q, plant.R)  # raises if the fault is not the mask's
    raise ConvergenceError(
        "No stabilizing gain was found on the mask, although one exists without it. "
        "Allow more entries in the mask, or give a stabilizing gain as `initial`."
    )

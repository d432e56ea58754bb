"""The continuous algebraic Riccati equation, by a Cayley transform and structure-preserving doubling."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrec._tracing import is_concrete
from jaxrec.linalg import _doubling as doubling
from jaxrec.linalg import _riccati_checks as checks
from jaxrec.linalg._doubling import Scalar, Square, symmetric_part
from jaxrec.linalg.dense import cholesky, invert, one_at_a_time, solve
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.programs.room import make_room

_MAX_PASSES = 6


def riccati(
    A: Float[ArrayLike, "n n"],
    B: Float[ArrayLike, "n m"],
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
) -> Float[Array, "n n"]:
    """The stabilizing solution P of Aᵀ P + P A − P B R⁻¹ Bᵀ P + Q = 0.

    The optimal feedback for ẋ = A x + B u is u = −R⁻¹ Bᵀ P x. A may be unstable and Q singular, and
    (Q, A) need not be detectable. Takes O(n³) operations; each derivative is one Lyapunov solve.

    Under `jit`, `vmap` or `grad`, a failure gives a matrix of NaN in place of the last two errors. There,
    a problem within rounding of one that has a stabilizing solution may get that solution.

    Args:
        A: the plant, n × n.
        B: its input, n × m.
        Q: the cost of the state, n × n and symmetric.
        R: the cost of the input, m × m and positive definite.

    Raises:
        InputError: a matrix has the wrong shape.
        AssumptionError: Q is not symmetric, R is not symmetric positive definite, or there is no
            stabilizing solution, as when (A, B) is not stabilizable.
        ConvergenceError: the equation is too ill-conditioned for the floating-point type.

    Example:
        P = jaxrec.riccati([[0.0, 1], [0, 0]], [[0.0], [1]], np.eye(2), np.eye(1))
    """
    A, B, Q, R = doubling.as_matrices(A=A, B=B, Q=Q, R=R)
    n, m = len(A), B.shape[1]
    doubling.require_shape("A", A, (n, n), "to be square")
    doubling.require_shape("B", B, (n, m), "with a row for each row of A")
    doubling.require_shape("Q", Q, (n, n), "like A")
    doubling.require_shape("R", R, (m, m), "with a row and a column for each column of B")
    make_room()
    P, doubt = _solve(A, B, Q, R)
    if is_concrete(P):
        if np.isnan(P).any():
            checks.explain_failure(*map(np.asarray, (A, B, Q, R)))
        if doubt:
            checks.require_visible_modes(*map(np.asarray, (A, B, Q)))
    return P


class _Iterate(NamedTuple):
    P: Square
    error: Scalar
    passes: Int[Array, ""]
    restarted: Bool[Array, ""]
    steps: Int[Array, ""]


@jax.custom_jvp
def _stabilizing_solution(A: Square, B: Array, Q: Square, R: Array) -> tuple[Square, Bool[Array, ""]]:
    """P, and whether it came so hard that it might owe its existence to rounding.

    Each pass solves the Riccati equation that the error of the current P obeys. The first starts from zero
    and is nearly always the last.
    """
    valid = checks.is_symmetric(Q) & checks.is_symmetric(R)
    Q = jnp.where(valid, symmetric_part(Q), jnp.nan)
    with doubling.full_precision():
        F = one_at_a_time(partial(solve_triangular, lower=True))(cholesky(symmetric_part(R)), B.T)
        G = F.T @ F
        shift, max_steps = doubling.cayley_shift(jnp.block([[A, -G], [-Q, -A.T]]))
        # From zero, doubling diverges on unstable modes that Q does not see. From P ≻ 0 it does not.
        positive_start = shift / doubling.largest(G) * jnp.eye(len(A), dtype=A.dtype)

        def residual(P: Square) -> tuple[Square, Scalar]:
            PA, FP = P @ A, F @ P
            quadratic = FP.T @ FP
            sizes = doubling.linear_term_sizes(A, P, Q) + jnp.abs(quadratic).sum(axis=1)
            defect = PA.T + PA - quadratic + Q
            return defect, doubling.relative_error(defect, sizes)

        def unfinished(state: tuple[_Iterate, Square, Square]) -> Array:
            return doubling.needs_refinement(state[0].error) & (state[0].passes < _MAX_PASSES)

        def correct(state: tuple[_Iterate, Square, Square]) -> tuple[_Iterate, Square, Square]:
            old, closed_loop, defect = state
            correction, steps, diverged = _double(closed_loop, G, defect, shift, max_steps)
            restart = diverged & ~old.restarted
            P = jnp.where(restart, positive_start, old.P + correction)
            defect, error = residual(P)
            error = jnp.where(restart, jnp.inf, error)
            new = _Iterate(P, error, old.passes + 1, old.restarted | restart, old.steps + steps)
            return new, A - G @ P, defect

        zero = jnp.array(0)
        start = _Iterate(jnp.zeros_like(A), jnp.ones((), A.dtype), zero, jnp.array(False), zero)
        result, _, _ = jax.lax.while_loop(unfinished, correct, (start, A, Q))
    # Rounding moves a double eigenvalue off the imaginary axis by √ε, which takes log₂(1/√ε) steps to see.
    doubt = (result.steps > max_steps / 3) | (result.passes > 2)
    return jnp.where(doubling.is_acceptable(result.error), result.P, jnp.nan), doubt


@_stabilizing_solution.defjvp
def _differentiate(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """The gain K is optimal, so P changes as the cost of a fixed K does."""
    A, B, _, R = primals
    dA, dB, dQ, dR = tangents
    P, doubt = _stabilizing_solution(*primals)
    with doubling.full_precision():
        K = solve(symmetric_part(R), B.T @ P)
        dP = lyapunov(A - B @ K, symmetric_part(2 * P @ (dA - dB @ K) + dQ + K.T @ dR @ K))
    return (P, doubt), (dP, np.zeros((), jax.dtypes.float0))


_solve = jax.jit(_stabilizing_solution)


def _double(A: Square, G: Square, Q: Square, shift: Scalar, max_steps: Scalar) -> tuple[Square, Array, Array]:
    """The stabilizing H with Aᵀ H + H A − H G H + Q = 0 or NaN, the step count, and whether it diverged."""
    State = tuple[Square, Square, Square, Array]
    n = len(A)
    identity = jnp.eye(n, dtype=A.dtype)

    def double(state: State) -> State:
        E, G, H, step = state
        inverse = invert(identity + G @ H)
        damped = inverse @ E
        G = symmetric_part(G + E @ (inverse @ G) @ E.T)
        H = symmetric_part(H + E.T @ (H @ damped))
        return E @ damped, G, H, step + 1

    # Inverted whole, since A − γI alone is singular when an unstable eigenvalue meets the shift.
    shifted = A - shift * identity
    cayley = 2 * shift * invert(jnp.block([[shifted, -G], [Q, shifted.T]]))
    G, H = symmetric_part(cayley[:n, n:]), symmetric_part(-cayley[n:, :n])
    start = (identity + cayley[:n, :n], G, H, jnp.array(0))
    E, _, H, steps = jax.lax.while_loop(
        lambda s: doubling.keep_doubling(s[0], s[3], max_steps), double, start
    )
    return jnp.where(doubling.has_decayed(E), H, jnp.nan), steps, ~jnp.isfinite(jnp.sum(E**2))

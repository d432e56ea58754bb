"""The continuous Lyapunov equation, by a Cayley transform and Smith's doubling."""

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrec._tracing import is_concrete
from jaxrec.errors import AssumptionError, ConvergenceError
from jaxrec.linalg import _doubling as doubling
from jaxrec.linalg._doubling import Scalar, Square
from jaxrec.linalg.dense import invert
from jaxrec.programs.room import make_room

_MAX_PASSES = 4


def lyapunov(A: Float[ArrayLike, "n n"], M: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """The solution S of Aᵀ S + S A + M = 0, for a stable A. M need not be symmetric.

    Takes O(n³) operations, as does each derivative, in forward or reverse mode and to any order.
    Under `jit`, `vmap` or `grad`, a failure gives a matrix of NaN in place of the last two errors.

    Args:
        A: n × n, with every eigenvalue in the left half plane.
        M: n × n.

    Raises:
        InputError: a matrix has the wrong shape.
        AssumptionError: A has an eigenvalue on, or to the right of, the imaginary axis.
        ConvergenceError: the equation is too ill-conditioned for the floating-point type.

    Example:
        S = jaxrec.lyapunov(-np.eye(2), np.eye(2))
    """
    A, M = doubling.as_matrices(A=A, M=M)
    doubling.require_shape("A", A, (len(A), len(A)), "to be square")
    doubling.require_shape("M", M, (len(A), len(A)), "like A")
    make_room()
    S = _solve(A, M)
    if is_concrete(S) and np.isnan(S).any():
        _explain_failure(np.asarray(A), np.asarray(M))
    return S


@jax.jit
def _solve(A: Square, M: Square) -> Square:
    """Derivatives are implicit: each is one more solve with A or Aᵀ, which reuses the Cayley transform."""
    with doubling.full_precision():
        fixed = jax.lax.stop_gradient(A)
        shift, max_steps = doubling.cayley_shift(fixed)
        resolvent = invert(fixed - shift * jnp.eye(len(A), dtype=A.dtype))
        return jax.lax.custom_linear_solve(
            lambda S: -(A.T @ S + S @ A),
            M,
            solve=lambda _, M: _refine(fixed, resolvent, shift, max_steps, M),
            transpose_solve=lambda _, M: _refine(fixed.T, resolvent.T, shift, max_steps, M),
        )


def _refine(A: Square, resolvent: Square, shift: Scalar, max_steps: Scalar, M: Square) -> Square:
    """Solve, then solve for the residual until it is at the level of rounding."""
    State = tuple[Square, Square, Scalar, Array]
    correction = partial(_double, resolvent, shift, max_steps)
    symmetric = jnp.all(M == M.T)

    def unfinished(state: State) -> Array:
        *_, error, passes = state
        return doubling.needs_refinement(error) & (passes < _MAX_PASSES)

    def correct(state: State) -> State:
        S, residual, _, passes = state
        S = S + correction(residual)
        S = jnp.where(symmetric, doubling.symmetric_part(S), S)
        residual = A.T @ S + S @ A + M
        return S, residual, doubling.relative_error(residual, doubling.linear_term_sizes(A, S, M)), passes + 1

    start = (jnp.zeros_like(M), M, jnp.ones((), M.dtype), jnp.array(0))
    S, _, error, _ = jax.lax.while_loop(unfinished, correct, start)
    return jnp.where(doubling.is_acceptable(error), S, jnp.nan)


def _double(resolvent: Square, shift: Scalar, max_steps: Scalar, M: Square) -> Square:
    """Sum S = Σ (Eᵀ)ᵏ S₀ Eᵏ, twice as many terms with each step. E is the Cayley transform of A."""
    State = tuple[Square, Square, Array]

    def double(state: State) -> State:
        E, S, step = state
        return E @ E, S + E.T @ S @ E, step + 1

    scaled = 2 * shift * resolvent
    start = (jnp.eye(len(M), dtype=M.dtype) + scaled, scaled.T @ M @ resolvent, jnp.array(0))
    E, S, _ = jax.lax.while_loop(lambda s: doubling.keep_doubling(s[0], s[2], max_steps), double, start)
    return jnp.where(doubling.has_decayed(E), S, jnp.nan)


def _explain_failure(A: np.ndarray, M: np.ndarray) -> NoReturn:
    doubling.require_finite(A=A, M=M)
    eigenvalues = np.linalg.eigvals(A)
    abscissa = eigenvalues.real.max()
    if abscissa >= -100 * doubling.epsilon(A) ** 0.9 * np.abs(eigenvalues).max():
        caveat = "" if abscissa >= 0 else f", which {A.dtype} cannot tell from zero at the scale of A"
        raise AssumptionError(
            f"A must be stable, but has an eigenvalue with real part {abscissa:.3g}{caveat}. "
            "Add damping or feedback, so that every eigenvalue has a negative real part."
        )
    raise ConvergenceError(
        f"The Lyapunov equation is too ill-conditioned to solve in {A.dtype}, although A is stable. "
        "Rescale the states so that the entries of A and M are of similar size, and use float64."
    )

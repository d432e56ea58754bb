"""Why a Riccati equation has no stabilizing solution. The diagnosis runs on the host, and only in doubt."""

from typing import NoReturn

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool

from jaxrec.errors import AssumptionError, ConvergenceError
from jaxrec.linalg import _doubling as doubling


def is_symmetric(matrix: Array) -> Bool[Array, ""]:
    """Symmetric but for the rounding that forming it may have left."""
    tolerance = doubling.epsilon(matrix) ** (2 / 3)
    return doubling.largest(matrix - matrix.T) <= tolerance * doubling.largest(matrix)


def explain_failure(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> NoReturn:
    doubling.require_finite(A=A, B=B, Q=Q, R=R)
    for name, matrix in (("Q", Q), ("R", R)):
        if not is_symmetric(jnp.asarray(matrix)):
            i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
            raise AssumptionError(
                f"{name} must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]} and {name}[{j}, {i}] is "
                f"{matrix[j, i]}. ({name} + {name}.T) / 2 gives the same cost."
            )
    if jnp.isnan(jnp.linalg.cholesky(R)).any():
        raise AssumptionError(
            f"R must be positive definite, but its least eigenvalue is {np.linalg.eigvalsh(R)[0]:.3g}. "
            "Give every input a positive cost."
        )
    require_visible_modes(A, B, Q)
    blame_indefinite(Q)
    raise ConvergenceError(
        f"The Riccati equation is too ill-conditioned to solve in {A.dtype}: (A, B) is barely stabilizable, "
        "or Q barely sees an undamped mode. Add inputs or damping, rescale the states, and use float64."
    )


def blame_indefinite(Q: np.ndarray) -> None:
    """For an equation without a solution: raises if Q is not positive semidefinite."""
    least, greatest = np.linalg.eigvalsh(Q)[[0, -1]]
    if least < -len(Q) * doubling.epsilon(Q) * abs(greatest):
        raise AssumptionError(
            f"No stabilizing solution was found, and Q is indefinite, with least eigenvalue {least:.3g}: "
            "the cost may have no lower bound. Make Q positive semidefinite, or raise R."
        )


def require_visible_modes(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> None:
    """B must reach every mode that is not stable, and Q must see every mode on the imaginary axis."""
    tolerance = 4 * len(A) * doubling.epsilon(A)
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    margin = tolerance * np.linalg.norm(A, 1) / np.sqrt(len(A))
    for mode in _unreached_modes(A, B / units[:, None], tolerance):
        if mode.real >= -margin:
            raise AssumptionError(
                f"(A, B) must be stabilizable, but B does not reach the eigenvalue {mode:.3g} of A. "
                "Add an input that acts on this mode, or damp it."
            )
    for mode in _unreached_modes(A.T, Q * units[:, None], tolerance):
        if abs(mode.real) <= margin:
            raise AssumptionError(
                f"There is no stabilizing solution: A has the eigenvalue {mode:.3g} on the imaginary axis, "
                "and Q does not see its mode. Give this mode a cost in Q, or damp it."
            )


def _unreached_modes(A: np.ndarray, B: np.ndarray, tolerance: float) -> np.ndarray:
    """The eigenvalues of A outside the span of B, AB, A²B, …, by the orthogonal staircase reduction."""
    sizes = np.abs(B).max(axis=0)
    B = B / np.where(sizes > 0, sizes, 1)
    threshold, later_threshold = tolerance, tolerance * np.linalg.norm(A, 1)
    while len(A):
        basis, singular_values, _ = np.linalg.svd(B)
        rank = np.count_nonzero(singular_values > threshold)
        if rank == 0:
            return np.linalg.eigvals(A)
        rotated = basis[:, rank:].T @ A @ basis
        A, B, threshold = rotated[:, rank:], rotated[:, :rank], later_threshold
    return np.empty(0)

"""Matrices above a loop's cost matrix and below the optimal one, each checked by its own inequality.

If S ≻ 0 and Fᵀ S + S F + M ⪯ ε M, the loop is stable and its cost matrix is at most S / (1 − ε). If
Aᵀ P + P A − P R⁻¹ P + Q ⪰ −ε Q, no policy costs less than zᵀ P z / (1 + ε). S and P are only guesses.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxrec import thresholds
from jaxrec._warnings import filtered
from jaxrec.analysis.optimality.loops import ROUNDING, Loop, OpenLoop
from jaxrec.errors import JaxrecError
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.riccati import riccati

_NO_SOLUTION = (JaxrecError, np.linalg.LinAlgError, ValueError)


class Bound(NamedTuple):
    """A guess of a cost matrix, which is a proved limit once it is multiplied by `factor`."""

    matrix: np.ndarray
    factor: float

    def limit(self, start: np.ndarray | None) -> float:
        """On the cost from this start, or on the trace."""
        return self.factor * float(np.trace(self.matrix) if start is None else start @ self.matrix @ start)


def cost_ceiling(loop: Loop) -> Bound | None:
    """None if the loop is unstable, or too ill-conditioned to tell."""
    plant, F, K = loop.plant, loop.F.toarray(), loop.K.toarray()
    with suppress(*_NO_SOLUTION), np.errstate(all="ignore"), filtered():
        M = plant.Q.toarray() + K.T @ (plant.R @ K)
        small = plant.size <= thresholds.UNCOMPILED_STATES
        S = _symmetric(scipy.linalg.solve_continuous_lyapunov(F.T, -M) if small else lyapunov(F, M))
        scale, gains = 1 / np.sqrt(np.diag(M)), abs(loop.K)
        sizes = _product_sizes(S, abs(plant.A) + gains, scale) + gains.T @ (abs(plant.R) @ (gains @ scale))
        error = _share(2 * _symmetric(S @ F) + M, sizes, scale, M)
        if error < 1 and _is_definite(S):
            return Bound(S, 1 / (1 - error))
    return None


def checked_cost(loop: Loop) -> float:
    """tr S, if that is proved to nine digits; otherwise NaN."""
    bound = cost_ceiling(loop)
    return float(np.trace(bound.matrix)) if bound and bound.factor < 1 + 1e-9 else np.nan


def cost_floor(source: OpenLoop | Loop) -> Bound:
    """From a plant; or from a loop that is believed to be optimal, which saves solving for it."""
    plant, best = (source.plant, source) if isinstance(source, Loop) else (source, None)
    A, Q, identity = plant.A.toarray(), plant.Q.toarray(), np.eye(plant.size)
    with suppress(*_NO_SOLUTION), np.errstate(all="ignore"), filtered():
        solve = scipy.linalg.solve_continuous_are if plant.size <= thresholds.UNCOMPILED_STATES else riccati
        P = _symmetric(
            solve(A, identity, Q, plant.R.toarray()) if best is None else plant.R @ best.K.toarray()
        )
        scale, gain = 1 / np.sqrt(np.diag(Q)), plant.R_inverse @ P
        sizes = _product_sizes(P, abs(plant.A) + np.abs(gain), scale)
        error = _share(2 * _symmetric(P @ (A - gain / 2)) + Q, sizes, scale, Q)
        if np.isfinite(error):
            return Bound(P, 1 / (1 + error))
    return Bound(np.zeros_like(A), 0.0)


def _symmetric(matrix: Any) -> np.ndarray:
    matrix = np.asarray(matrix, float)
    return (matrix + matrix.T) / 2


def _product_sizes(X: np.ndarray, sizes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(|X| sizes + its transpose) · scale."""
    return np.abs(X) @ (sizes @ scale) + sizes.T @ (np.abs(X) @ scale)


def _share(residual: np.ndarray, sizes: np.ndarray, scale: np.ndarray, weight: np.ndarray) -> float:
    """An ε with ±residual ⪯ ε · weight, whatever rounding did to terms whose rows have these scaled sizes."""
    rounding = ROUNDING + len(scale) * np.finfo(float).eps
    radii = (np.abs(residual) @ scale + rounding * (sizes + np.abs(weight) @ scale)) / scale
    share = 2 * np.max(radii / np.diag(weight))
    while share < 1e6:
        if _is_definite(share * weight - np.diag(radii)):
            return share
        share *= 4
    return np.inf


def _is_definite(matrix: np.ndarray) -> bool:
    """By more than a factorization can be wrong."""
    margin = 2 * len(matrix) * np.finfo(float).eps * np.diag(np.abs(np.diag(matrix)))
    return bool(np.isfinite(matrix).all()) and scipy.linalg.lapack.dpotrf(matrix - margin)[1] == 0

"""Solves with σ − F. Their answers are only guesses, which the proof then weighs by their residuals."""

from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_MOST_STEPS, _PASSES = 2000, 4
# Single precision is three times as fast on a large network, and can give this many digits of a solution.
_ROUGH, _ROUGH_STEPS = 1e-4, 100


class Shifted:
    """σ − F for any σ, with residuals measured after each row is multiplied by its `scale`."""

    def __init__(self, F: scipy.sparse.sparray, scale: np.ndarray) -> None:
        self._F, self._scale, self._damping = F, scale[:, None], -F.diagonal()[:, None]

    @cached_property
    def _single(self) -> scipy.sparse.sparray:
        with np.errstate(all="ignore"):
            return type(self._F)((self._F.data.astype("f4"), self._F.indices, self._F.indptr), self._F.shape)

    def solve(self, shift: float, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """All columns as one system, whose residual should be at most `tolerance` in the end."""
        found, residual = np.zeros_like(rhs), self._scale * rhs
        # Rounding F to single precision changes a solution by about its largest rate over its least.
        rough = np.abs(self._damping).max() * _ROUGH < 1
        with np.errstate(all="ignore"):
            for _ in range(_PASSES + 2 * rough):  # a restart mends a breakdown
                if not tolerance < (size := np.linalg.norm(residual)) < np.inf:
                    break
                better = found + size * self._guess(shift, residual / size, 0.9 * tolerance / size, rough)
                left = self._scale * (rhs - shift * better + self._F @ better)
                progress = np.linalg.norm(left) / size
                if progress < 1:
                    found, residual = better, left
                elif not rough:
                    break
                rough &= progress < 0.1
        return found

    def _guess(self, shift: float, goal: np.ndarray, accuracy: float, rough: bool) -> np.ndarray:
        F = self._single if rough else self._F
        scale, back = (
            part.astype(F.dtype) for part in (self._scale, 1 / (self._scale * (shift + self._damping)))
        )

        def apply(scaled: np.ndarray) -> np.ndarray:
            y = back * scaled.reshape(goal.shape)
            image = F @ y
            y *= F.dtype.type(shift)
            y -= image
            y *= scale
            return y.ravel()

        found, _ = scipy.sparse.linalg.bicgstab(
            scipy.sparse.linalg.LinearOperator((goal.size, goal.size), apply, dtype=F.dtype),
            goal.ravel().astype(F.dtype),
            rtol=max(accuracy, _ROUGH if rough else 1e-14),
            maxiter=_ROUGH_STEPS if rough else _MOST_STEPS,
        )
        return back * found.reshape(goal.shape)

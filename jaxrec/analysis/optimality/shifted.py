"""Solves with σ − F. Their answers are only guesses, which the proof then weighs by their residuals."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_MOST_STEPS, _PASSES = 2000, 4


class Shifted:
    """σ − F for any σ, with residuals measured after each row is multiplied by its `scale`."""

    def __init__(self, F: scipy.sparse.sparray, scale: np.ndarray) -> None:
        self._F, self._scale, self._damping = F, scale[:, None], -F.diagonal()[:, None]

    def solve(self, shift: float, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """All columns as one system, whose residual should be at most `tolerance` in the end."""
        back = 1 / (self._scale * (shift + self._damping))

        def apply(scaled: np.ndarray) -> np.ndarray:
            y = back * scaled.reshape(rhs.shape)
            image = self._F @ y
            y *= shift
            y -= image
            y *= self._scale
            return y.ravel()

        system = scipy.sparse.linalg.LinearOperator((rhs.size, rhs.size), apply, dtype=rhs.dtype)
        goal = (self._scale * rhs).ravel()
        size, found = np.linalg.norm(goal), None
        if not tolerance < size < np.inf:
            return np.zeros_like(rhs)
        with np.errstate(all="ignore"):
            for _ in range(_PASSES):  # a restart mends a breakdown
                found, failed = scipy.sparse.linalg.bicgstab(
                    system, goal / size, found, rtol=max(tolerance / size, 1e-14), maxiter=_MOST_STEPS
                )
                if failed >= 0 or not np.isfinite(found).all():
                    break
        return size * back * np.nan_to_num(found, posinf=0, neginf=0).reshape(rhs.shape)

"""Stability from a quadratic function eᵀP e of two runs' difference, for small loops with strong feedback.

Clipping leaves between none and all of F e, so it is half of that, give or take a half: the circle criterion.
Holding for a time h adds an error, whose integrated square is at most (2h/π)² that of F ė (Wirtinger's
inequality). A Riccati equation proposes P, and the matrix inequality that it must satisfy is then checked.
"""

import itertools
from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.sparse import diags_array

from jaxrec.analysis.optimality.loops import ROUNDING
from jaxrec.policies.contraction import LureSystem

_MARGINS, _HOLDING_WEIGHTS = (0.3, 1e-2, 1e-5), (1.0, 4.0, 16.0, 0.25)
# Rounding grows with each squaring, and after this many is still far below what is tested.
_SQUARINGS = 24


@np.errstate(all="ignore")
def tolerated_change(loop: LureSystem) -> float | None:
    """The share by which weights may change, in time too; None with no proof."""
    if loop.clipping == "groups":
        return None
    A, F, clipped = loop.A.toarray(), loop.F.toarray(), loop.clipping != "none"
    ties = abs(loop.ties)
    reach = max(np.linalg.norm((ties + diags_array(ties.sum(1))).toarray(), 2), np.finfo(float).tiny)
    for margin, weight in itertools.product(_MARGINS, _HOLDING_WEIGHTS if loop.interval else (0.0,)):
        with suppress(np.linalg.LinAlgError, ValueError):
            if change := _tolerated_norm(loop, A, F, weight, margin):
                return min(change / reach, 1.0)
    return 0.0 if loop.interval and not clipped and _samples_converge(A, F, loop.interval) else None


def _tolerated_norm(loop: LureSystem, A: np.ndarray, F: np.ndarray, weight: float, margin: float) -> float:
    """That of a change in A. The unknowns are e, then any errors of clipping and of holding."""
    clipped, lag = loop.clipping != "none", weight * (2 * loop.interval / np.pi) ** 2
    n, share = len(A), 0.5 if clipped else 1.0
    e, *errors = np.split(np.eye(n * (1 + clipped + bool(weight))), 1 + clipped + bool(weight))
    used = F @ e - (errors[-1] if weight else 0)
    rate = A @ e - np.reshape(loop.shares, (-1, 1)) * (share * used - (errors[0] if clipped else 0))
    supply = lag * (F @ rate).T @ (F @ rate)
    if weight:
        supply -= weight * errors[-1].T @ errors[-1]
    if clipped:
        supply += used.T @ used / 4 - errors[0].T @ errors[0]
    tightened = supply + margin * np.eye(len(supply))
    if errors:
        if np.linalg.eigvalsh(tightened[n:, n:])[-1] >= 0:
            return 0.0
        P = scipy.linalg.solve_continuous_are(
            rate[:, :n], rate[:, n:], tightened[:n, :n], tightened[n:, n:], s=tightened[:n, n:]
        )
    else:
        P = scipy.linalg.solve_continuous_lyapunov(rate.T, -tightened)
    P = (P + P.T) / 2
    growth, size, gain = e.T @ P @ rate, np.linalg.norm(P, 2), np.linalg.norm(F, 2)
    rounding = ROUNDING * n * (2 * size * np.linalg.norm(rate, 2) + np.linalg.norm(supply, 2))
    decay = -np.linalg.eigvalsh(growth + growth.T + supply)[-1] - rounding
    if not (decay > 0 and np.linalg.eigvalsh(P)[0] > ROUNDING * n * size):
        return 0.0
    # A change of norm x in A adds at most 2 a x + b x².
    a, b = size + lag * gain * np.linalg.norm(F @ rate, 2), lag * gain**2
    return float(decay / (a + np.sqrt(a**2 + b * decay)))


def decays(matrix: np.ndarray) -> bool:
    """Whether ė = matrix · e is stable."""
    return _powers_vanish(scipy.linalg.expm(matrix))


def _samples_converge(A: np.ndarray, F: np.ndarray, interval: float) -> bool:
    """Without clipping the loop is linear from one decision to the next."""
    n = len(A)
    step = scipy.linalg.expm(interval * np.block([[A, -F], [np.zeros((n, 2 * n))]]))
    return _powers_vanish(step[:n, :n] + step[:n, n:])


@np.errstate(all="ignore")
def _powers_vanish(power: np.ndarray) -> bool:
    for _ in range(_SQUARINGS):
        if np.abs(power).sum(1).max() < 0.5:
            return True
        power = power @ power
    return False

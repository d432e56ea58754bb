"""The optimal steady state by a route of its own: sparse LU, with exactly summed residuals."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxrec.model.problem import Problem

_SETTLED = 1e-9


def independent_steady_state(problem: Problem) -> np.ndarray:
    """z*, for the built-in dynamics; NaN if it cannot be found to nine digits."""
    plant, dynamics, (n, m) = problem.reduced(), problem.dynamics, problem.initial.shape
    Q, R_inverse, cross = (
        matrix.to_scipy().astype(float) for matrix in (plant.Q, plant.R_inverse, plant.cross)
    )
    B = scipy.sparse.diags_array(np.broadcast_to(np.asarray(dynamics.responsiveness, float), (n, m)).ravel())
    R_inverse = B @ R_inverse @ B
    anchoring, C = np.asarray(dynamics.anchoring, float), np.asarray(dynamics.coupling, float)
    own = scipy.sparse.kron(scipy.sparse.eye_array(n), C) - scipy.sparse.diags_array(
        np.repeat(1 + anchoring, m)
    )
    steered = own - B - B @ cross
    ties = scipy.sparse.kron(dynamics.ties.to_scipy().astype(float), scipy.sparse.eye_array(m), "coo")
    L = scipy.sparse.diags_array(abs(ties).sum(1)) - ties
    d = np.ravel(anchoring[:, None] * np.asarray(dynamics.beliefs, float))

    def pull(z: np.ndarray) -> np.ndarray:
        return _sums(ties.row, abs(ties.data) * (z[ties.row] - np.sign(ties.data) * z[ties.col]), n * m)

    def conditions(unknowns: np.ndarray) -> np.ndarray:
        z, multiplier = np.split(unknowns, 2)
        flows = ties.data * multiplier[ties.row]
        pulled = _sums(np.r_[ties.row, ties.col], np.r_[np.sign(ties.data) * flows, -flows], n * m)
        return np.r_[Q @ z + steered.T @ multiplier - pulled, steered @ z - pull(z) - R_inverse @ multiplier]

    rest = _solve(own - L, lambda z: own @ z - pull(z), -d)
    matrix = scipy.sparse.block_array([[Q, (steered - L).T], [steered - L, -R_inverse]])
    deviation = np.broadcast_to(np.asarray(problem.cost.deviation, float), (n, m)).ravel()
    return _solve(matrix, conditions, np.r_[deviation * rest, -d])[: n * m].reshape(n, m)


def _sums(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(index, kind="stable")
    parts = np.split(values[order], np.searchsorted(index[order], np.arange(1, size)))
    return np.array([math.fsum(part.tolist()) for part in parts])


def _solve(
    matrix: scipy.sparse.sparray, product: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray
) -> np.ndarray:
    # The first way fills in far less, and the second pivots as very large weights need.
    for options in ({"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}, {}):
        # The matrix may be singular once it is rounded, and the passes may diverge.
        with suppress(RuntimeError, ValueError, OverflowError), np.errstate(all="ignore"):
            factors, x = splu(scipy.sparse.csc_array(matrix), **options), np.zeros_like(rhs)
            changes = [np.inf]
            while len(changes) == 1 or changes[-1] < changes[-2] / 2:
                x += (step := factors.solve(rhs - product(x)))
                changes.append(float(np.linalg.norm(step)))
                if changes[-1] <= _SETTLED * np.linalg.norm(x) < np.inf:
                    return x
    return np.full_like(rhs, np.nan)

"""The best constant nudge under bounded confidence, and an estimate of the dual bound, by hand in SciPy."""

import numpy as np
import scipy.sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import bicgstab

# The default weights as Q z² + 2 N z w + R w² − 2 z_eq z + z_eq², and the default anchoring.
Q, N, R, ANCHORING = 2.2, -1.1, 2.3, 0.3
RADII = np.linspace(0, 3, 3001)


def best_and_bound(
    graph: scipy.sparse.csr_array, beliefs: np.ndarray, coupling: np.ndarray, width: float
) -> tuple[float, float]:
    shape, eye = beliefs.shape, scipy.sparse.eye_array
    social = graph - scipy.sparse.diags_array(graph.sum(1) + ANCHORING + 1)
    A = (scipy.sparse.kron(social, eye(shape[1])) + scipy.sparse.kron(eye(shape[0]), coupling)).tocsr()
    jacobi, forcing = scipy.sparse.diags_array(1 / A.diagonal()), ANCHORING * beliefs

    def solve(matrix: scipy.sparse.sparray, rhs: np.ndarray) -> np.ndarray:
        return bicgstab(matrix, -rhs.ravel(), rtol=1e-12, M=jacobi)[0].reshape(shape)

    def factor(nudge: np.ndarray) -> np.ndarray:
        return np.exp(-np.sum(nudge**2, 1, keepdims=True) / (2 * width**2))

    rest, whole, mixed = solve(A, forcing), Q + 2 * N + R, N + R

    def primal(flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nudge = flat.reshape(shape)
        z = solve(A, forcing + factor(nudge) * nudge)
        price = solve(A.T, 2 * (whole * z + mixed * nudge - rest))
        through = price - np.sum(price * nudge, 1, keepdims=True) * nudge / width**2
        cost = np.sum(z * (whole * z + 2 * mixed * nudge - 2 * rest) + R * nudge**2 + rest**2)
        return cost, np.ravel(2 * (mixed * z + R * nudge) + factor(nudge) * through), price

    def negated_dual(flat: np.ndarray) -> tuple[float, np.ndarray]:
        price, by_z = flat.reshape(shape), (A.T @ flat).reshape(shape) - 2 * rest
        least, nudge = np.zeros(shape[0]), np.zeros(shape)
        for radius in RADII:
            slope = np.exp(-(radius**2) / (2 * width**2)) * price - mixed / whole * by_z
            length = np.linalg.norm(slope, axis=1)
            values = radius * ((R - mixed**2 / whole) * radius - length)
            lower = values < least
            least[lower], nudge[lower] = values[lower], -radius * slope[lower] / length[lower, None]
        z = -(by_z / 2 + mixed * nudge) / whole
        value = least.sum() + np.sum(rest**2 + price * forcing - by_z**2 / (4 * whole))
        return -value, -(A @ z.ravel() + np.ravel(forcing + factor(nudge) * nudge))

    settings = {"jac": True, "method": "L-BFGS-B"}
    best = minimize(lambda x: primal(x)[:2], np.zeros(beliefs.size), options={"ftol": 1e-13}, **settings)
    ascent = minimize(negated_dual, primal(best.x)[2].ravel(), options={"ftol": 1e-7}, **settings)
    return best.fun, -ascent.fun

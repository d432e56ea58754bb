"""A certified design for the karate club without jaxrec: CVXPY, SciPy and Matplotlib. It saves a plot.

The peer of `bench_first_call`. The weights are the paper's, there is one topic, and rows are normalized.
"""

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse

ANCHORING, R, CROSS = 0.3, 2.3, -1.1 / 2.3
Q = 2.2 - R * CROSS**2


def drift(graph: nx.Graph) -> np.ndarray:
    """The reduced A."""
    ties = nx.to_numpy_array(graph)
    ties /= np.maximum(ties.sum(1, keepdims=True), 1e-300)
    return ties - np.diag(ties.sum(1) + ANCHORING + 1 + CROSS)


def design(A: np.ndarray) -> tuple[np.ndarray, float]:
    """The gain and its bound, from the free split as a second-order cone program."""
    n, (a, b) = len(A), np.nonzero(np.triu(A + A.T, 1))
    x, first, second = cp.Variable(n), cp.Variable(len(a)), cp.Variable(len(a))
    ends = scipy.sparse.csr_array(
        (np.ones(2 * len(a)), (np.r_[a, b], np.arange(2 * len(a)))), (n, 2 * len(a))
    )
    tie = cp.multiply(A[a, b], x[b]) + cp.multiply(A[b, a], x[a])
    constraints = [
        ends @ cp.hstack([first, second]) + Q * cp.square(x) + 2 * cp.multiply(A.diagonal(), x) <= 1 / R,
        cp.SOC(first + second, cp.vstack([2 * tie, first - second])),
    ]
    bound = cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(x))), constraints).solve("CLARABEL")
    return np.diag(1 / (R * x.value)), bound


def main() -> None:
    import matplotlib.pyplot as plt
    import scipy.integrate

    graph = nx.karate_club_graph()
    beliefs = np.array([1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")])
    A, identity, forcing = drift(graph), np.eye(len(graph)), ANCHORING * beliefs
    K, bound = design(A)
    cost = np.trace(scipy.linalg.solve_continuous_lyapunov((A - K).T, -(Q * identity + R * K @ K)))
    rest = -np.linalg.solve(A + (1 + CROSS) * identity, forcing)
    target = np.linalg.solve(Q * identity + R * A.T @ A, rest - R * A.T @ forcing)
    times = np.linspace(0, 10, 201)
    run = scipy.integrate.solve_ivp(
        lambda _, z: (A - K) @ (z - target), (0, 10), beliefs, t_eval=times, rtol=1e-7, atol=1e-9
    )
    plt.plot(times, run.y.T)
    plt.savefig("opinions.png")
    print(bound, cost, np.mean(run.y[:, -1] ** 2))


if __name__ == "__main__":
    main()

"""The parts of `bench_first_call` that run over random graphs of 34 agents. It prints two times.

Neither side's imports are timed.
"""

import json
import statistics
import sys
import time

import by_hand
import networkx as nx
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from jaxrec import Network, Problem, sweep, synthesize

AGENTS, LOOPED, SWEPT, STRIDE = 34, 30, 1000, 25
BELIEFS = np.random.default_rng(0).uniform(-1, 1, (AGENTS, 3))


def graphs(count: int) -> list[nx.Graph]:
    """As dense as the karate club, with varying numbers of edges."""
    return [nx.gnp_random_graph(AGENTS, 0.14, seed) for seed in range(count)]


def loop() -> tuple[float, float]:
    """Our design and CVXPY's in turns, each from the graph."""
    ours, theirs = [], []
    for graph in graphs(LOOPED):
        start = time.perf_counter()
        problem = Problem(Network(graph, normalize="rows"), beliefs=BELIEFS[:, 0])
        found, middle = float(synthesize(problem).bound), time.perf_counter()
        expected = by_hand.design(by_hand.drift(graph))[1]
        ours.append(middle - start)
        theirs.append(time.perf_counter() - middle)
        np.testing.assert_allclose(found, expected, 1e-4)
    return statistics.median(ours[1:]), statistics.median(theirs[1:])


def scipy_point(graph: nx.Graph, coupling: np.ndarray) -> tuple[float, float]:
    """The optimal cost, and the polarization at time 10."""
    Q, R, identity = by_hand.Q, by_hand.R, np.eye(BELIEFS.size)
    A = np.kron(by_hand.drift(graph), np.eye(3)) + np.kron(np.eye(AGENTS), coupling - np.eye(3))
    P, forcing = (
        scipy.linalg.solve_continuous_are(A, identity, Q * identity, R * identity),
        by_hand.ANCHORING * BELIEFS.ravel(),
    )
    rest = -np.linalg.solve(A + (1 + by_hand.CROSS) * identity, forcing)
    target = np.linalg.solve(Q * identity + R * A.T @ A, rest - R * A.T @ forcing)
    final = target + scipy.linalg.expm(10 * (A - P / R)) @ (BELIEFS.ravel() - target)
    return np.trace(P), final @ final / AGENTS


def ensemble() -> tuple[float, float]:
    """SciPy is timed on every 25th graph, with one BLAS thread and with all, and the better time counts."""
    drawn, coupling, start = graphs(SWEPT), np.array(json.loads(sys.argv[2])), time.perf_counter()
    problem = Problem(Network(drawn[0], normalize="rows"), beliefs=BELIEFS, coupling=coupling)
    table = sweep(problem, {"network": drawn}, ["riccati"], progress=False)
    middle, theirs = time.perf_counter(), np.inf
    for threads in (1, None):
        with threadpool_limits(threads):
            began = time.perf_counter()
            expected = [scipy_point(graph, coupling) for graph in drawn[::STRIDE]]
            theirs = min(theirs, STRIDE * (time.perf_counter() - began))
    np.testing.assert_allclose(table[["exact_cost", "final_polarization"]][::STRIDE], expected, 1e-7)
    return middle - start, theirs


if __name__ == "__main__":
    print(json.dumps({"loop": loop, "ensemble": ensemble}[sys.argv[1]]()))

"""Time `jaxrec.riccati` against SciPy and Slycot: `python -m experiments.bench_riccati [SIZE ...]`.

Exits with status 1 unless it is 8× faster than SciPy and faster than Slycot, at a residual of 1e-10.
"""

import argparse
import sys
from functools import partial

import control
import numpy as np
import scipy.linalg

import jaxrec
from experiments.timing import format_seconds, measure, print_environment, print_table

TOPIC_COUPLING = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
SOLVERS = {
    "jaxrec": jaxrec.riccati,
    "SciPy": scipy.linalg.solve_continuous_are,
    "Slycot": lambda *plant: control.care(*plant, method="slycot")[0],
}
REQUIRED_SPEEDUP = {"SciPy": 8, "Slycot": 1}
MAX_RESIDUAL = 1e-10


def opinion_plant(agents: int) -> tuple[np.ndarray, ...]:
    """A, B, Q and R for anchored opinions on three coupled topics, over a random directed graph."""
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.2, 1, (agents, agents)) * (rng.random((agents, agents)) < 4 / agents)
    laplacian = np.diag(weights.sum(axis=1)) - weights
    damping = laplacian + np.diag(rng.uniform(0.3, 1, agents))
    A = np.kron(np.eye(agents), TOPIC_COUPLING - np.eye(3)) - np.kron(damping, np.eye(3))
    identity = np.eye(3 * agents)
    return A, identity, 1.7 * identity, 2.3 * identity


def relative_residual(P: np.ndarray, A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> float:
    residual = A.T @ P + P @ A - P @ B @ np.linalg.solve(R, B.T @ P) + Q
    return float(np.linalg.norm(residual) / np.linalg.norm(Q))


def compare(size: int) -> tuple[list[list[object]], bool]:
    """A table row for each solver, and whether the targets hold."""
    plant = opinion_plant(size // 3)
    timings = {}
    for name, solver in SOLVERS.items():
        repeats = 50 if size < 200 else 0 if name == "SciPy" else 3
        timings[name] = measure(partial(solver, *plant), repeats)
    ratios = {name: timing.median / timings["jaxrec"].median for name, timing in timings.items()}
    residuals = {name: relative_residual(np.asarray(t.result), *plant) for name, t in timings.items()}
    rows: list[list[object]] = [
        [
            size,
            name,
            format_seconds(t.first),
            format_seconds(t.median),
            f"{ratios[name]:.1f}×",
            f"{residuals[name]:.0e}",
        ]
        for name, t in timings.items()
    ]
    fast = all(ratios[name] >= speedup for name, speedup in REQUIRED_SPEEDUP.items())
    return rows, fast and residuals["jaxrec"] <= MAX_RESIDUAL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[60, 600], help="states, three to an agent")
    sizes = parser.parse_args().sizes
    if any(size < 3 or size % 3 for size in sizes):
        parser.error("each size must be a positive multiple of 3")
    results = {size: compare(size) for size in sizes}
    print_table(
        ["size", "solver", "first call", "median", "against jaxrec", "residual"],
        [row for rows, _ in results.values() for row in rows],
    )
    print()
    print_environment("control", "slycot")
    if missed := [size for size, (_, met) in results.items() if not met]:
        sys.exit(f"A target was missed at sizes {missed}.")


if __name__ == "__main__":
    main()

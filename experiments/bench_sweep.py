"""A sweep of polarization weights on `paper` against a SciPy loop: `python -m experiments.bench_sweep`.

Each point is a Riccati design and a simulation with its six cost components. SciPy is timed on every
50th point. Time and peak memory by size are then measured, each in a process of its own. One short
run varies by a fifth, so the smaller size is repeated for as many points as the larger, and averaged.
"""

import argparse
import json
import subprocess
import sys
import time
import timeit

import numpy as np
import scipy.integrate
import scipy.linalg

import jaxrec
from experiments.timing import format_seconds, measure, peak_memory, print_environment, print_table
from jaxrec.model.cost import TERMS

POINTS, STRIDE, AGREEMENT, TARGET = 2000, 50, 1e-6, 20


def run_sweep(scenario: jaxrec.Scenario, points: int) -> np.ndarray:
    table = jaxrec.sweep(
        scenario, {"cost.polarization": np.linspace(0, 2, points)}, ["riccati"], progress=False
    )
    return table[["exact_cost", *TERMS]].to_numpy()


def scipy_loop(problem: jaxrec.Problem, weights: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """The same numbers and the seconds a point. What the weight does not change is formed beforehand."""
    reduced, cost, size = problem.reduced(), problem.cost, problem.states
    A, Q, R, cross = (
        np.asarray(matrix.dense()) for matrix in (reduced.A, reduced.Q, reduced.R, reduced.cross)
    )
    d, c, rest = (
        np.ravel(v) for v in (problem.dynamics.forcing, reduced.linear_cost(), problem.dynamics.equilibrium())
    )
    engagement, deviation, effort, mismatch = map(
        float, (cost.engagement, cost.deviation, cost.effort, cost.mismatch)
    )
    identity, initial = np.eye(size), np.append(np.ravel(problem.initial), np.zeros(6))
    Q, coherence = Q - float(cost.polarization) * identity, R - (effort + mismatch) * identity

    def point(weight: float) -> list[float]:
        P = scipy.linalg.solve_continuous_are(A, identity, Q + weight * identity, R)
        K = np.linalg.solve(R, P)
        target = -np.linalg.solve(Q + weight * identity + A.T @ R @ A, c + A.T @ R @ d)
        closed, policy, offset = A - K, -K - cross, d + (A - K) @ target

        def rates(_: float, state: np.ndarray) -> np.ndarray:
            z = state[:size]
            w, away = policy @ z - offset, z - rest
            terms = engagement * z @ w, weight * z @ z, deviation * away @ away, effort * w @ w
            return np.concatenate(
                [closed @ z + d - offset, terms, (w @ coherence @ w, mismatch * (z - w) @ (z - w))]
            )

        end = scipy.integrate.solve_ivp(rates, (0, 10), initial, rtol=tolerance, atol=tolerance / 100).y[
            :, -1
        ]
        return [np.trace(P), *end[size:]]

    start = time.perf_counter()
    return np.array([point(weight) for weight in weights]), (time.perf_counter() - start) / len(weights)


def against_scipy(scenario: jaxrec.Scenario) -> bool:
    ours = measure(lambda: run_sweep(scenario, POINTS), 2)
    for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        theirs, seconds = scipy_loop(scenario.problem, np.linspace(0, 2, POINTS)[::STRIDE], tolerance)
        error = np.max(np.abs(theirs - ours.result[::STRIDE]) / np.maximum(np.abs(theirs), 1e-300))
        if error <= AGREEMENT:
            break
    ratio = seconds / (ours.median / POINTS)
    row = [*map(format_seconds, (ours.median / POINTS, seconds)), f"{ratio:.0f}×", f"{error:.0e}"]
    print_table(
        ["jaxrec, a point", "SciPy, a point", "ratio", "agreement", "compilation"],
        [[*row, format_seconds(ours.first - ours.median)]],
    )
    return ratio >= TARGET and error <= AGREEMENT


def by_size(sizes: list[int]) -> bool:
    command = [sys.executable, "-m", "experiments.bench_sweep", "--sizes", *map(str, sizes), "--only"]
    runs = [
        json.loads(subprocess.run([*command, str(size)], capture_output=True, check=True).stdout)
        for size in sizes
    ]
    rows = [
        [f"{size:,}", format_seconds(seconds), f"{peak / 1e9:.2f} GB"]
        for size, (seconds, peak) in zip(sizes, runs, strict=True)
    ]
    print_table(["points", "time", "peak memory"], rows)
    (short, least), (long, most) = runs
    return long / short <= 1.1 * sizes[1] / sizes[0] and most <= min(1.5 * least, 2e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs=2, type=int, default=[10_000, 100_000])
    parser.add_argument("--only", type=int, help="print the seconds and peak bytes of one size")
    options, scenario = parser.parse_args(), jaxrec.read_scenario("paper")
    if options.only:
        run_sweep(scenario, 1000)
        repeats = max(1, max(options.sizes) // options.only)
        seconds = timeit.timeit(lambda: run_sweep(scenario, options.only), number=repeats) / repeats
        print(json.dumps([seconds, peak_memory()]))
        return
    met = [against_scipy(scenario), by_size(options.sizes)]
    print_environment()
    if not all(met):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()

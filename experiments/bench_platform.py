"""Policies on a platform: their cost beside the constrained optimum, and their time on real networks.

python -m experiments.bench_platform [horizon] [github] [lastfm]
"""

import os
import subprocess
import sys
import tempfile
import time

import cvxpy as cp
import networkx as nx
import numpy as np

import jaxrec
from experiments.networks import COUPLING, data_file
from experiments.timing import format_seconds, print_environment, print_table

HORIZON, STEPS = 10.0, 400
_MOST_EXCESS, _MOST_GIGABYTES = 0.01, 4


def least_cost(problem: jaxrec.Problem) -> float:
    """Over all paths of recommendations, by the trapezoidal rule. It is for one topic and no groups."""
    platform, cost, n = problem.platform, problem.cost, problem.network.size
    graph, anchoring = problem.network.to_scipy().toarray(), np.asarray(problem.dynamics.anchoring)
    A, d = graph - np.diag(graph.sum(1) + anchoring), anchoring * np.ravel(problem.dynamics.beliefs)
    rest, reached = np.linalg.solve(-A, d), np.asarray(platform.reach)
    # Steps are shortest at first, where opinions move fastest.
    lengths = np.diff(HORIZON * np.linspace(0, 1, STEPS + 1) ** 2)
    z, w = cp.Variable((STEPS + 1, n)), cp.Variable((STEPS, n))
    middle = (z[1:] + z[:-1]) / 2
    rates = middle @ A.T + d[None] + w - middle
    constraints = [z[0] == np.ravel(problem.initial), z[1:] - z[:-1] == cp.multiply(lengths[:, None], rates)]
    low, high = (float(limit[0, 0]) for limit in platform.limits)
    constraints += [w[:, reached] >= low, w[:, reached] <= high]
    constraints += [] if reached.all() else [w[:, ~reached] == middle[:, ~reached]]
    # −a z w = a ((z − w)² − z² − w²) / 2, which shows CVXPY that the cost is convex.
    half = float(cost.engagement) / 2
    squares = (
        (cost.polarization - half, middle),
        (cost.deviation, middle - rest[None]),
        (cost.effort - half, w),
        (cost.mismatch + half, middle - w),
    )
    total = sum(
        float(weight) * cp.sum_squares(cp.multiply(lengths[:, None] ** 0.5, x)) for weight, x in squares
    )
    return cp.Problem(cp.Minimize(total), constraints).solve(
        cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND
    )


def horizon() -> bool:
    graph = nx.karate_club_graph()
    beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
    ideal, rows, excesses = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs), [], []
    for limits, reach in (
        ((0.05, 1), None),
        ((-0.5, 0.5), None),
        ((-0.1, 0.1), None),
        ((-0.2, 0.2), [0, 32, 33]),
    ):
        problem = ideal.replace(platform=jaxrec.Platform(limits=limits, reach=reach))
        run = jaxrec.simulate(
            problem, jaxrec.synthesize(problem, method="sparse-riccati").controller, horizon=HORIZON
        )
        ours, least = float(run.total_cost[-1]), least_cost(problem)
        excesses.append(ours / least - 1)
        rows.append([list(limits), reach or "all", f"{ours:.4f}", f"{least:.4f}", f"{excesses[-1]:.2%}"])
    print_table(["limits", "reach", "sparse-riccati", "optimum", "excess"], rows)
    return max(excesses) <= _MOST_EXCESS


def command(file: str, *options: str) -> tuple[float, float]:
    """The seconds and peak gigabytes of `jaxrec run`, in a new process with no cache."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            "run",
            data_file(file),
            "--methods",
            "sparse-riccati",
            "--out",
            f"{folder}/results",
            *options,
        ]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxrec", *arguments],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            stdout=sys.stderr,
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxrec run failed with the options {options}.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def scale(file: str, reach: object, most: float) -> bool:
    platform = [f"--set=platform.{key}" for key in ("limits=[-0.2,0.2]", f"reach={reach}")]
    platform += ["--set=platform.knows_beliefs=false"] * isinstance(reach, list)
    rows, met = [], True
    for name, options in (
        ("rows normalized, one topic", ["--normalize=rows"]),
        ("rows normalized, three topics", ["--normalize=rows", f"--set=model.coupling={COUPLING}"]),
        ("raw weights, one topic", []),
    ):
        (ideal, _), (real, memory) = command(file, *options), command(file, *options, *platform)
        rows.append(
            [name, format_seconds(real), format_seconds(ideal), f"{real / ideal:.1f}×", f"{memory:.1f} GB"]
        )
        met &= real <= most * ideal and memory <= _MOST_GIGABYTES
    print_table([file, "on the platform", "without", f"ratio, at most {most:g}", "peak memory"], rows)
    return met


PARTS = {
    "horizon": horizon,
    "github": lambda: scale("github_edges.csv", list(range(0, 37_700, 10)), 5),
    "lastfm": lambda: scale("lastfm_asia_edges.csv", 20, 30),
}

if __name__ == "__main__":
    missed = [name for name in sys.argv[1:] or PARTS if not PARTS[name]()]
    print_environment("cvxpy", "clarabel")
    sys.exit(f"Missed the target: {', '.join(missed)}" if missed else 0)

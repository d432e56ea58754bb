"""Designs for people who resist, beside their lower bounds, and their times.

python -m experiments.bench_resistance [club] [catalogue] [real] [large]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import jaxrec
from experiments import resistance_peer
from experiments.bench_million import write_scenario
from experiments.networks import COUPLING, real_scenario
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.model.response import describe_response

CHEAP = {"engagement": 0.2, "polarization": 2.0, "effort": 0.1, "mismatch": 0.1}
WIDTH = 0.15


def designed(problem: jaxrec.Problem, method: str = "sparse-riccati") -> jaxrec.Controller:
    return jaxrec.synthesize(problem, method=method).controller


def club() -> bool:
    graph = nx.karate_club_graph()
    beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
    base, rows, gaps = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs), [], []
    responses = jaxrec.BoundedConfidence(0.3), jaxrec.Backfire(0.5)
    cases = [
        (base.replace(response=response), "default")
        for response in (jaxrec.BoundedConfidence(WIDTH), *responses)
    ]
    cases += [
        (base.replace(response=response, **CHEAP), "cheap")
        for response in (jaxrec.Saturating(0.1), *responses)
    ]
    for items in ([-0.5, 0, 0.5], [-1, -0.3, 0.3, 1], [-1, 0, 1]):
        cases.append((base.replace(platform=jaxrec.Platform(catalogue=items, interval=0.05)), str(items)))
    for problem, name in cases:
        other = designed(problem.linear) if problem.platform is None else designed(problem, "myopic")
        costs = [float(jaxrec.long_run_cost(problem, policy)) for policy in (None, other, designed(problem))]
        gaps.append(costs[-1] / (bound := jaxrec.lower_bound(problem).value) - 1)
        figures = (f"{cost:.4f}" for cost in (*costs, bound))
        rows.append([name, describe_response(problem.dynamics.response), *figures, f"{gaps[-1]:.3%}"])
    print_table(
        ["weights or items", "response", "none", "linear design or myopic", "design", "bound", "gap"], rows
    )
    return max(gaps) <= 0.01


def design_and_bound(problem: jaxrec.Problem, structure: jaxrec.Structure) -> tuple[float, float]:
    # New arrays, so that nothing is remembered from the call before.
    problem = problem.replace(beliefs=np.array(problem.dynamics.beliefs))
    design = jaxrec.synthesize(problem, structure, method="sparse-riccati")
    if not design.stability.stable:
        sys.exit(design.stability.reason)
    return float(design.controller.aim.cost), jaxrec.lower_bound(problem).value


def catalogue() -> bool:
    base = jaxrec.Problem(
        jaxrec.Network(nx.barabasi_albert_graph(300, 3, 0), normalize="rows"), coupling=COUPLING
    )
    rows, seconds = [], []
    for count in (200, 2000, 20_000):
        items = np.random.default_rng(0).uniform(-1, 1, (count, 3))
        problem = base.replace(platform=jaxrec.Platform(catalogue=items, interval=0.05))
        timing = measure(partial(design_and_bound, problem, jaxrec.Structure(problem)), 1)
        seconds.append(timing.median)
        gap = timing.result[0] / timing.result[1] - 1
        rows.append([count, *map(format_seconds, (timing.first, timing.median)), f"{gap:.2%}"])
    print_table(["items", "first call", "then", "gap"], rows)
    return bool(np.all(np.divide(seconds[1:], seconds[:-1]) <= 11))


def real() -> bool:
    rows, met = [], True
    for name in ("lastfm", "github"):
        scenario = real_scenario(f"{name}-rows")
        problem = scenario.problem.replace(response=jaxrec.BoundedConfidence(WIDTH))
        ours = measure(partial(design_and_bound, problem, scenario.structure), 3)
        model = problem.network.to_scipy(), np.asarray(problem.dynamics.beliefs), np.array(COUPLING), WIDTH
        peer = measure(partial(resistance_peer.best_and_bound, *model), 0)
        gap, ratio = ours.result[0] / ours.result[1] - 1, peer.median / ours.median
        rows.append(
            [
                name,
                *map(format_seconds, (ours.first, ours.median, peer.median)),
                f"{ratio:.1f}×",
                f"{gap:.4%}",
            ]
        )
        # The peer's bound is an estimate on a grid. Proving ours may cost it up to 1e-4.
        met &= ratio >= 3 and gap <= min(1e-3, max(peer.result[0] / peer.result[1] - 1, 0) + 1e-4)
    print_table(["network", "first call", "then", "SciPy", "ratio, at least 3", "proved gap"], rows)
    return met


def large() -> bool:
    with tempfile.TemporaryDirectory() as name:
        results, keys = Path(name, "results"), ["response=bounded-confidence", f"response_width={WIDTH}"]
        arguments = ["run", write_scenario(100_000, Path(name)), "--methods=sparse-riccati", "--out", results]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxrec", *arguments, *(f"--set=model.{key}" for key in keys)],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            stdout=sys.stderr,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, summary = time.perf_counter() - start, json.loads((results / "summary.json").read_text())
    gap = summary["designs"]["sparse-riccati"]["long_run_cost"] / summary["long_run_bound"] - 1
    row = ["100,000", format_seconds(seconds), f"{usage.ru_maxrss / 1e6:.1f} GB", f"{gap:.4%}"]
    print_table(["agents", "whole run", "peak memory, at most 4 GB", "proved gap"], [row])
    return status == 0 and usage.ru_maxrss <= 4e6


PARTS = {part.__name__: part for part in (club, catalogue, real, large)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrec.JaxrecWarning)
    missed = [name for name in sys.argv[1:] or PARTS if not PARTS[name]()]
    print_environment()
    sys.exit(f"Missed the target: {', '.join(missed)}" if missed else 0)

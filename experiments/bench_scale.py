"""Time and memory of a certified design on large networks: `python -m experiments.bench_scale [CASE ...]`.

A case is NETWORK[:OPTION...]. The network is a real one, such as github-rows, or the number of agents of a
generated one. Options are a split, h2, and asymmetric for a coupling that has no topic modes. Each case
runs once, in a process of its own; tracing and compilation are timed apart.
"""

import argparse
import json
import subprocess
import sys
import time

import jax
import numpy as np
import scipy.sparse

import jaxrec
from experiments.networks import COUPLING, real_scenario
from experiments.timing import format_seconds, peak_memory, print_environment, print_table
from jaxrec.structure.weights import SPLITS

CASES = ["lastfm-rows", "github-rows", "10000", "100000", "lastfm-rows:h2", "lastfm-rows:asymmetric"]
ASYMMETRIC = [[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.2, 0.2, 0.6]]


def community_network(agents: int) -> jaxrec.Network:
    """Communities of 50. Each agent starts three ties in its own and one anywhere: mean degree near 8."""
    rng, own = np.random.default_rng(0), np.arange(agents)
    inside = np.minimum(own // 50 * 50 + rng.integers(0, 50, (3, agents)), agents - 1)
    others = np.vstack([inside, rng.integers(0, agents, agents)]).ravel()
    ties = scipy.sparse.coo_array((np.ones(4 * agents), (np.tile(own, 4), others)), (agents, agents))
    return jaxrec.Network((ties + ties.T) > 0, normalize="rows")


def run(case: str) -> list[str]:
    name, *options = case.split(":")
    network = community_network(int(name)) if name.isdigit() else real_scenario(name).problem.network
    problem = jaxrec.Problem(network, coupling=ASYMMETRIC if "asymmetric" in options else COUPLING)
    split = next((option for option in options if option in SPLITS), "strength")
    compiling: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: compiling.append((start, end)) if "/compile/" in event else None
    )
    start = time.perf_counter()
    design = jaxrec.synthesize(problem, None, split, method="h2" if "h2" in options else "dissipativity")
    seconds, compilation = time.perf_counter() - start, _covered(compiling)
    outcome = jaxrec.Status(int(design.status)).name.lower(), f"{design.bound:.6g}", str(design.steps)
    return [
        case,
        *outcome,
        *map(format_seconds, (seconds - compilation, compilation)),
        f"{peak_memory() / 1e9:.2f} GB",
    ]


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of the spans, which nest."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--here", action="store_true", help="run the first case in this process")
    options = parser.parse_args()
    if options.here:
        # Work that overlapped the next compilation would be counted as compilation.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        print(json.dumps(run(options.cases[0])))
        return
    command, rows = [sys.executable, "-m", "experiments.bench_scale", "--here"], []
    for case in options.cases:
        rows.append(json.loads(subprocess.run([*command, case], stdout=subprocess.PIPE, check=True).stdout))
        print(*rows[-1], file=sys.stderr)
    print_table(["case", "status", "bound", "steps", "time", "compilation", "peak memory"], rows)
    print_environment()


if __name__ == "__main__":
    main()

"""What a user waits for: `python -m experiments.bench_first_call [example command loop ensemble]`.

Every time is from a new process with an empty cache. Scripts and commands are timed whole, in turns with
`by_hand.py`, and the medians of the rounds are compared. Exits with status 1 if a target is missed.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.networks import COUPLING, data_file
from experiments.timing import format_seconds, print_environment, print_table

ROOT = Path(__file__).parents[1]
EXAMPLE = """
import networkx as nx
import numpy as np
import jaxrec

graph = nx.karate_club_graph()
beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
problem = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs)
design = jaxrec.synthesize(problem, method="dissipativity")
cost = jaxrec.exact_cost(problem, design.controller)
run = jaxrec.simulate(problem, design.controller)
jaxrec.plot.trajectories(problem, run, communities="club").figure.savefig("opinions.png")
print(design.bound, cost, np.mean(np.asarray(run.opinions)[-1] ** 2))
"""
# The task, our seconds, the peer's, and the most that ours may be as a multiple of the peer's.
Row = tuple[str, float, float, float]


def in_new_process(folder: str, *arguments: object) -> tuple[float, str]:
    """The seconds and the output. The folder is also the cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    if "jaxrec" in arguments:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(Path(folder, "cache"))
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stdout


def example(folder: str) -> list[Row]:
    (theirs, expected), (ours, found) = (
        in_new_process(folder, *script) for script in ([ROOT / "experiments/by_hand.py"], ["-c", EXAMPLE])
    )
    np.testing.assert_allclose(*(np.array(text.split(), float) for text in (found, expected)), 1e-4)
    return [("the README's example, with dissipativity", ours, theirs, 2.5)]


def command(folder: str) -> list[Row]:
    run = "-m", "jaxrec", "run", data_file("polbooks.gml").resolve(), "--normalize", "rows", "--out"
    first = in_new_process(folder, *run, "first")[0]
    theirs = in_new_process(folder, ROOT / "experiments/by_hand.py")[0]
    second = in_new_process(folder, *run, "second")[0]
    return [("jaxrec run polbooks.gml", first, theirs, 5), ("the same again", second, theirs, 3)]


def loop(folder: str) -> list[Row]:
    return [("the median graph in a loop; CVXPY", *_measured(folder, "loop"), 1)]  # type: ignore[list-item]


def ensemble(folder: str) -> list[Row]:
    return [("riccati on 1,000 graphs; SciPy", *_measured(folder, "ensemble"), 0.1)]  # type: ignore[list-item]


def _measured(folder: str, part: str) -> list[float]:
    # Run as a file, it gets none of the compiler's flags that this package sets.
    return json.loads(in_new_process(folder, ROOT / "experiments/many_graphs.py", part, COUPLING)[1])


def main() -> None:
    parts = {part.__name__: part for part in (example, command, loop, ensemble)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=3)
    options, table, missed = parser.parse_args(), [], []
    for part in options.parts:
        rounds = []
        for _ in range(options.rounds):
            with tempfile.TemporaryDirectory() as folder:
                rounds.append(parts[part](folder))
            print(*rounds[-1], file=sys.stderr)
        for rows in zip(*rounds, strict=True):
            names, ours, theirs, targets = zip(*rows, strict=True)
            ours, theirs = statistics.median(ours), statistics.median(theirs)
            table.append(
                [names[0], *map(format_seconds, (ours, theirs)), f"{ours / theirs:.2g}×", f"{targets[0]}×"]
            )
            missed += names[:1] * (ours > targets[0] * theirs)
    print_table(["task", "jaxrec", "peer", "ratio", "at most"], table)
    print_environment("cvxpy", "clarabel", "matplotlib")
    if missed:
        sys.exit(f"A target was missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()

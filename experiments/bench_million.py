"""`sparse-riccati` on generated networks, against SciPy: `python -m experiments.bench_million [AGENTS ...]`.

Degrees follow a power law with the exponent 2.5 and the mean 8. There are three topics, and rows are
normalized. Each design and each run has a new process, with no compiled code. $JAXREC_PEER may name another
file that defines `projected_gain(A, q, r)`.
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from experiments.networks import COUPLING
from experiments.timing import measure, peak_memory, print_environment, print_table
from jaxrec.report.wording import at_most

SIZES = [100_000, 1_000_000]
PEER = os.environ.get("JAXREC_PEER", str(Path(__file__).with_name("projected_peer.py")))


def write_scenario(agents: int, folder: Path) -> Path:
    rng, pull = np.random.default_rng(0), np.arange(1, agents + 1) ** (-1 / 1.5)
    ends = rng.permutation(agents)[rng.choice(agents, (4 * agents, 2), p=pull / pull.sum())]
    pd.DataFrame(np.sort(ends), columns=["source", "target"]).drop_duplicates().to_csv(
        folder / "ties.csv", index=False
    )
    network = 'edges = "ties.csv"\ndirected = false\nnormalize = "rows"'
    (folder / "scenario.toml").write_text(f"[network]\n{network}\n[model]\ncoupling = {COUPLING}\n")
    return folder / "scenario.toml"


def design(scenario: str) -> dict[str, float]:
    import jaxrec
    from jaxrec.synthesis.methods.sparse_riccati import projection_on

    problem = jaxrec.read_scenario(scenario).problem
    whole = measure(lambda: jaxrec.synthesize(problem, method="sparse-riccati"), 0)
    assert whole.result.converged
    gain = whole.result.controller.feedback
    compiled, memory = measure(lambda: projection_on(problem, gain.pattern).gain(problem), 0), peak_memory()
    plant, ties = problem.reduced(), problem.network.to_scipy()
    q, r, cross = (float(matrix.values[0, 0]) for matrix in (plant.Q, plant.R, plant.cross))
    damping = 2 + cross + np.asarray(problem.dynamics.anchoring) + ties.sum(1)
    modes = [(ties + scipy.sparse.diags_array(c - damping)).tocsr() for c in np.linalg.eigvalsh(COUPLING)]
    by_hand = runpy.run_path(PEER)["projected_gain"]
    peer = measure(lambda: sum(by_hand(A, q, r)[0].diagonal() for A in modes), 0)
    np.testing.assert_allclose(gain.diagonal().sum(1), peer.result, rtol=1e-3)
    return {"peer": peer.first, "gain": compiled.first, "design": whole.first, "design memory": memory}


def run(scenario: str) -> dict[str, float]:
    start, out = time.perf_counter(), Path(scenario).with_name("results")
    from jaxrec.cli.main import main

    assert main(["run", scenario, "--methods", "sparse-riccati", "--out", str(out)]) == 0
    seconds, summary = time.perf_counter() - start, json.loads((out / "summary.json").read_text())
    return {
        "run": seconds,
        "memory": peak_memory(),
        "ratio": summary["designs"]["sparse-riccati"]["proved_ratio"],
    }


def in_new_process(part: str, scenario: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "experiments.bench_million", part, str(scenario)]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def main() -> None:
    parts = {"design": design, "run": run}
    if sys.argv[1:2] and sys.argv[1] in parts:
        print(json.dumps(parts[sys.argv[1]](sys.argv[2])))
        return
    found = {}
    for agents in map(int, sys.argv[1:] or SIZES):
        with tempfile.TemporaryDirectory() as folder:
            scenario = write_scenario(agents, Path(folder))
            found[agents] = in_new_process("design", scenario) | in_new_process("run", scenario)
    print_table(
        ["agents", "SciPy", "compiled gain", "whole design", "whole run", "memory: design, run", "proved"],
        [
            [
                f"{agents:,}",
                *(f"{row[part]:.3g} s" for part in ("peer", "gain", "design", "run")),
                f"{row['design memory'] / 1e9:.1f}, {row['memory'] / 1e9:.1f} GB",
                at_most(row["ratio"]),
            ]
            for agents, row in found.items()
        ],
    )
    print_environment()
    if found.keys() >= set(SIZES):
        small, large = (found[agents] for agents in SIZES)
        targets = {
            "a gain 3× as fast": 3 * large["gain"] <= large["peer"],
            "8 GB": large["memory"] <= 8e9,
            "growth": large["run"] <= 15 * small["run"] and large["memory"] <= 11 * small["memory"],
        }
        if missed := [name for name, met in targets.items() if not met]:
            sys.exit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()

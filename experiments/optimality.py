"""How near the optimum is `sparse-riccati` on real networks? `python -m experiments.optimality [FILE ...]`.

With the paper's three topics, as the files are weighted and with rows normalized.
"""

import sys

import jaxrec
from experiments.networks import COUPLING, data_file
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.report.wording import at_most

FILES = ["lastfm_asia_edges.csv", "facebook_combined.txt", "github_edges.csv", "dblp2010.npz"]
TARGETS = {"rows": 1.01, "none": 1.05}


def row(file: str, normalize: str) -> tuple[list[str], bool]:
    settings = {"network.directed": False, "network.normalize": normalize, "model.coupling": COUPLING}
    problem = jaxrec.read_scenario(data_file(file), settings).problem
    design = measure(lambda: jaxrec.synthesize(problem, method="sparse-riccati"), 0)
    proof = measure(lambda: jaxrec.optimality(problem, design.result.controller), 0)
    ratio, seconds = proof.result.ratio, map(format_seconds, (design.first, proof.first))
    cells = [file, f"{problem.network.size:,}", normalize, at_most(ratio), *seconds]
    print(*cells, file=sys.stderr, flush=True)
    return cells, bool(design.result.converged) and ratio <= TARGETS[normalize]


def main() -> None:
    rows, met = zip(*(row(file, norm) for file in sys.argv[1:] or FILES for norm in TARGETS), strict=True)
    print_table(["network", "agents", "normalize", "proved", "design", "proof"], rows)
    print_environment()
    if not all(met):
        sys.exit("A design did not converge, or its proved ratio is above the target.")


if __name__ == "__main__":
    main()

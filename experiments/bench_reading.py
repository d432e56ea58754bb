"""Reading GitHub's edges against `networkx.read_edgelist`: `python -m experiments.bench_reading`.

Ours is all of `read_network`, with the inference of direction. The larger file is ten copies of the
network, with their ids shifted.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import jaxrec
from experiments.networks import data_file
from experiments.timing import format_seconds, measure, print_environment, print_table

COPIES, MOST_GROWTH = 10, 12


def by_networkx(path: Path) -> int:
    with path.open("rb") as file:
        next(file)
        return nx.read_edgelist(file, delimiter=",", data=False).number_of_edges()


def by_jaxrec(path: Path) -> int:
    with warnings.catch_warnings(action="ignore", category=jaxrec.JaxrecWarning):
        return len(jaxrec.read_network(path).edges) // 2


def main() -> None:
    path = data_file("github_edges.csv")
    ends = np.loadtxt(path, int, delimiter=",", skiprows=1)
    ours, theirs = (measure(partial(reader, path)) for reader in (by_jaxrec, by_networkx))
    with tempfile.TemporaryDirectory() as folder:
        copies = np.concatenate([ends + copy * (ends.max() + 1) for copy in range(COPIES)])
        np.savetxt(larger := Path(folder, "edges.csv"), copies, "%d", ",", header="id_1,id_2", comments="")
        tenfold = measure(partial(by_jaxrec, larger), 3)
    runs = {"jaxrec": ours, "NetworkX": theirs, "jaxrec, ten copies": tenfold}
    print_table(
        ["reader", "edges", "time", "against jaxrec"],
        [
            [name, f"{run.result:,}", format_seconds(run.median), f"{run.median / ours.median:.1f}×"]
            for name, run in runs.items()
        ],
    )
    print_environment("networkx")
    right = ours.result == theirs.result == tenfold.result / COPIES
    if not (right and ours.median < theirs.median and tenfold.median <= MOST_GROWTH * ours.median):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()

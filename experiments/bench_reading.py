"""Reading GitHub's edges against `networkx.read_edgelist`: `python -m experiments.bench_reading`.

Ours is all of `read_network`, with the inference of direction. Growth is measured from one copy of the
network to ten, with ids shifted to six digits in both, so that ten times the edges are ten times
the bytes.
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
from experiments.timing import Timing, format_seconds, measure, print_environment, print_table

COPIES, MOST_GROWTH, LEAST_SPEEDUP = 10, 12, 5


def by_networkx(path: Path) -> int:
    with path.open("rb") as file:
        next(file)
        return nx.read_edgelist(file, delimiter=",", data=False).number_of_edges()


def by_jaxrec(path: Path) -> int:
    with warnings.catch_warnings(action="ignore", category=jaxrec.JaxrecWarning):
        return len(jaxrec.read_network(path).edges) // 2


def time_copies(ends: np.ndarray, count: int, path: Path) -> Timing:
    copies = np.concatenate([100_000 + ends + copy * (ends.max() + 1) for copy in range(count)])
    path.write_text("id_1,id_2\n" + "".join(map("{},{}\n".format, *copies.T.tolist())))
    return measure(partial(by_jaxrec, path))


def main() -> None:
    path = data_file("github_edges.csv")
    ends = np.loadtxt(path, int, delimiter=",", skiprows=1)
    ours, theirs = (measure(partial(reader, path)) for reader in (by_jaxrec, by_networkx))
    with tempfile.TemporaryDirectory() as folder:
        single, tenfold = (time_copies(ends, count, Path(folder, "edges.csv")) for count in (1, COPIES))
    runs = {"jaxrec": ours, "NetworkX": theirs, "jaxrec, one copy": single, "jaxrec, ten copies": tenfold}
    print_table(
        ["reader", "edges", "time", "against jaxrec"],
        [
            [name, f"{run.result:,}", format_seconds(run.median), f"{run.median / ours.median:.1f}×"]
            for name, run in runs.items()
        ],
    )
    print(f"Ten times the edges take {tenfold.median / single.median:.1f}× the time.")
    print_environment("networkx")
    right = ours.result == theirs.result == tenfold.result / COPIES
    if not (
        right
        and LEAST_SPEEDUP * ours.median <= theirs.median
        and tenfold.median <= MOST_GROWTH * single.median
    ):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()

"""Fitting: its speed beside SciPy, its growth, and how often its intervals hold the truth.

python -m experiments.bench_fit [speed] [coverage]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jaxrec
from experiments.networks import real_scenario
from experiments.timing import format_seconds, measure, peak_memory, print_environment, print_table
from tests.fitting.simulated import TRUTH, simulated, small_world

_LEAST_SPEEDUP, _MOST_GROWTH, _MOST_GIGABYTES, _LEAST_COVERED = 5, 12, 4, 85


def by_scipy(network: jaxrec.Network, table: pd.DataFrame) -> dict[str, float]:
    """Beliefs are the first opinions, and the model runs freely from them. The table has no gaps."""
    values, shown = (
        table[column].to_numpy().reshape(-1, network.size) for column in ("value", "recommendation")
    )
    gaps, graph = np.diff(table.time.unique()), network.to_scipy()
    social, identity = graph - scipy.sparse.diags_array(graph.sum(1)), scipy.sparse.eye_array(network.size)

    def residuals(rates: np.ndarray) -> np.ndarray:
        influence, anchoring, responsiveness = rates
        A = scipy.sparse.csr_array(influence * social - (anchoring + responsiveness) * identity)
        # One more state holds the forcing, whose column is overwritten in place.
        forced = scipy.sparse.block_array(
            [[A, np.ones((network.size, 1))], [None, np.zeros((1, 1))]], format="csr"
        )
        column, path = forced.indices == network.size, [np.append(values[0], 1)]
        for gap, recommendation in zip(gaps, shown, strict=False):
            forced.data[column] = (anchoring * values[0] + responsiveness * recommendation) / network.size
            path.append(expm_multiply(gap * forced, np.append(path[-1][:-1], network.size)))
        return (np.array(path)[1:, :-1] - values[1:]).ravel()

    found = scipy.optimize.least_squares(residuals, [0.4] * 3, bounds=(0, np.inf), ftol=1e-6, xtol=1e-4)
    return dict(zip(TRUTH, found.x, strict=True))


def ours(network: jaxrec.Network, table: pd.DataFrame, **options: object) -> dict[str, float]:
    return jaxrec.fit(network, table, progress=False, **{"validation": False} | options).parameters


def error_of(found: dict[str, float]) -> float:
    return max(abs(found[name] / value - 1) for name, value in TRUTH.items())


def speed() -> bool:
    network = real_scenario("lastfm-rows").problem.network
    short, long = (simulated(network, times=times, missing=0, at_beliefs=True)[0] for times in (20, 200))
    first = partial(ours, network, beliefs="first")
    timings = {
        "SciPy": measure(partial(by_scipy, network, short), 3),
        "jaxrec, with the same beliefs": measure(partial(first, short), 3),
        "the same, with 200 times": measure(partial(first, long), 1),
        "jaxrec, fitting the beliefs too": measure(partial(ours, network, short), 1),
        "the same, with held-out errors": measure(partial(ours, network, short, validation=True), 0),
    }
    peer, same, longer, *_ = timings.values()
    print_table(
        ["fit", "first call", "then", "SciPy takes", "largest error"],
        [
            [
                name,
                *map(format_seconds, (one.first, one.median)),
                f"{peer.median / one.median:.2g}×",
                f"{error_of(one.result):.2%}",
            ]
            for name, one in timings.items()
        ],
    )
    growth, memory = longer.median / same.median, peak_memory() / 1e9
    print(f"Ten times the observations take {growth:.1f}× the time. Peak memory is {memory:.1f} GB.")
    accurate = error_of(same.result) <= max(error_of(peer.result), 1e-3)
    return (
        accurate
        and peer.median >= _LEAST_SPEEDUP * same.median
        and growth <= _MOST_GROWTH
        and memory <= _MOST_GIGABYTES
    )


def coverage() -> bool:
    network, rows, least = small_world(), [], 100
    for name, at_beliefs in (("at the beliefs", True), ("elsewhere", False)):
        tables = (simulated(network, seed, at_beliefs=at_beliefs)[0] for seed in range(100))
        fits = [jaxrec.fit(network, table, validation=False, progress=False) for table in tables]
        covered = [
            sum(fit.intervals[rate][0] < TRUTH[rate] < fit.intervals[rate][1] for fit in fits)
            for rate in TRUTH
        ]
        rows.append([name, *covered, f"{max(error_of(fit.parameters) for fit in fits):.1%}"])
        least = min(least, *covered)
    print_table(["opinions start", *TRUTH, "largest error"], rows)
    return least >= _LEAST_COVERED


PARTS = {"speed": speed, "coverage": coverage}

if __name__ == "__main__":
    missed = [name for name in sys.argv[1:] or PARTS if not PARTS[name]()]
    print_environment("optimistix")
    sys.exit(f"Missed the target: {', '.join(missed)}" if missed else 0)

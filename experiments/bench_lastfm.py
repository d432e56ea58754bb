"""The native solver against Clarabel on LastFM with rows normalized: `python -m experiments.bench_lastfm`.

Clarabel gets the problem's best form, a second-order cone program for each topic mode, at the loosest
tolerance that gets the bound right to 1e-3; its time leaves out CVXPY's canonicalization. Ours is the
compiled solve, and then all of `synthesize`, with the repair, the check and the steady state.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse

import jaxrec
from experiments.networks import real_scenario
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.structure.weights import resolve_weights
from jaxrec.synthesis.inequalities.lmi import prepare_lmi
from jaxrec.synthesis.methods.registry import METHODS

EXPECTED = Path(__file__).parents[1] / "tests" / "reference" / "expected.json"
ACCURACY, TARGET = 1e-3, 10


def cone_program(scenario: jaxrec.Scenario, eigenvalue: float, beta: np.ndarray | None) -> cp.Problem:
    """Each link needs (share of d_a)(share of d_b) ≥ (A_ab x_b + A_ba x_a)², d being −F's diagonal."""
    problem, links = scenario.problem, scenario.structure.cover.links
    reduced, graph, n = problem.reduced(), problem.network.to_scipy(), problem.network.size
    q, r_inverse = (np.asarray(matrix.diagonal()[:, 0]) for matrix in (reduced.Q, reduced.R_inverse))
    own = np.asarray(reduced.drift_diagonal()[:, 0] - problem.dynamics.coupling[0, 0]) + eigenvalue
    a, b, x, d = links.rows, links.cols, cp.Variable(n), cp.Variable(n)
    ends = scenario.structure.cover.incidence.indices
    shares = cp.Variable(len(ends)) if beta is None else cp.multiply(beta, d[ends])
    first, second = shares[0::2], shares[1::2]
    tie = cp.multiply(graph[a, b], x[b]) + cp.multiply(graph[b, a], x[a])
    constraints = [
        d + cp.multiply(q, cp.square(x)) + 2 * cp.multiply(own, x) <= r_inverse,
        cp.SOC(first + second, cp.vstack([2 * tie, first - second])),
    ]
    if beta is None:
        constraints.append(
            scipy.sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends))))) @ shares == d
        )
    return cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(x))), constraints)


def time_clarabel(
    scenario: jaxrec.Scenario, beta: np.ndarray | None, bound: float, enough: float
) -> tuple[float, float]:
    """Stops once it has taken `enough` seconds, even if inaccurate: tighter tolerances only take longer."""
    modes = [
        cone_program(scenario, value, beta)
        for value in np.linalg.eigvalsh(scenario.problem.dynamics.coupling)
    ]
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        error = abs(sum(mode.solve("CLARABEL", warm_start=False, **settings) for mode in modes) / bound - 1)
        seconds = sum(mode.solver_stats.solve_time for mode in modes)
        print(f"Clarabel at {tolerance:g}: {format_seconds(seconds)}, error {error:.0e}", file=sys.stderr)
        if error <= ACCURACY or seconds > enough:
            return seconds, error
    sys.exit("Clarabel missed the bound at every tolerance.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("splits", nargs="*", default=["neutral", "strength", "free"])
    scenario, expected = real_scenario("lastfm-rows"), json.loads(EXPECTED.read_text())["lastfm-rows"]
    problem, structure, rows, met = scenario.problem, scenario.structure, [], True
    for split in parser.parse_args().splits:
        bound, weights = expected["dissipativity"][split]["bound"], resolve_weights(split, problem, structure)
        lmi = prepare_lmi(
            problem, structure, METHODS["dissipativity"].inequality, jaxrec.NativeSolver(), None
        )
        solve = measure(partial(lmi.solve, problem, weights), 1)
        whole = measure(partial(jaxrec.synthesize, problem, structure, weights), 1)
        error = abs(float(whole.result.bound) / bound - 1)
        seconds, their_error = time_clarabel(
            scenario, None if split == "free" else np.asarray(weights.beta), bound, TARGET * solve.median
        )
        met &= bool(whole.result.converged) and error <= ACCURACY and seconds >= TARGET * solve.median
        times = map(format_seconds, (solve.first, solve.median, whole.median, seconds))
        rows.append([split, *times, f"{seconds / solve.median:.1f}×", f"{error:.0e}", f"{their_error:.0e}"])
        print(*rows[-1], file=sys.stderr)
    print_table(
        ["weights", "first call", "solve", "synthesize", "Clarabel", "ratio", "our error", "its error"], rows
    )
    print_environment("cvxpy", "clarabel")
    if not met:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()

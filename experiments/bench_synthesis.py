"""Time the native solver against SCS and Clarabel on `paper`: `python -m experiments.bench_synthesis`.

Ours is all of a compiled `jaxrec.synthesize`, with repair and check. A peer's time is its own setup and
iterations, without CVXPY's canonicalization. Each runs at the loosest tolerance that gets the bound right
to 1e-4; a peer's answer need not even be feasible. Exits with status 1 if a target is missed.
"""

import argparse
import json
import math
import statistics
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cvxpy as cp
import equinox as eqx

import jaxrec
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.structure.layout import layout_of
from jaxrec.synthesis.inequalities.program import build_program
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.cvxpy.cone_program import conic_form
from jaxrec.synthesis.solvers.cvxpy.paper_sdps import printed_form

EXPECTED = Path(__file__).parents[1] / "tests" / "reference" / "expected.json"
ACCURACY = 1e-4
TOLERANCES = (1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7, 1e-8)
# The method, the peer's form of it, and the speedup that is required.
COMPARISONS = (("dissipativity", "printed", 100), ("dissipativity", "reduced", 10), ("h2", "reduced", 5))
FORMS = {"printed": printed_form, "reduced": conic_form}
REPEATED_BELOW_SECONDS = 3


@dataclass(frozen=True)
class Run:
    solver: str
    tolerance: float
    error: float
    seconds: float


def time_native(problem: jaxrec.Problem, structure: jaxrec.Structure, method: str, bound: float) -> Run:
    weights, synthesize = jaxrec.Weights.neutral(structure), eqx.filter_jit(jaxrec.synthesize)
    # Each tolerance may cost a compilation, and ours bounds the error, so looser ones are not tried.
    for tolerance in (tolerance for tolerance in TOLERANCES if tolerance <= ACCURACY):
        solver = jaxrec.NativeSolver(tolerance=tolerance)
        timing = measure(partial(synthesize, problem, structure, weights, method=method, solver=solver), 20)
        error = abs(float(timing.result.bound) / bound - 1)
        if timing.result.converged and error <= ACCURACY:
            print(f"{method}: the first call, which compiles, took {format_seconds(timing.first)}")
            print(
                f"native at {tolerance:g}: {format_seconds(timing.median)}, error {error:.0e}",
                file=sys.stderr,
            )
            return Run("native", tolerance, error, timing.median)
    sys.exit(f"The native solver missed the bound of {method} at every tolerance.")


def time_peer(sdp: cp.Problem, backend: str, bound: float, to_beat: float) -> Run:
    """Stops early once the peer is slower than `to_beat`, since tighter tolerances only take longer."""

    def seconds(tolerance: float) -> float:
        jaxrec.CvxpySolver(tolerance=tolerance).run(sdp, backend)
        return sdp.solver_stats.solve_time + (sdp.solver_stats.setup_time or 0)

    for tolerance in TOLERANCES:
        times = [seconds(tolerance)]
        error = abs(sdp.value / bound - 1)
        print(f"{backend} at {tolerance:g}: {format_seconds(times[0])}, error {error:.0e}", file=sys.stderr)
        if error <= ACCURACY or times[0] > to_beat:
            times += [seconds(tolerance) for _ in range(2 if times[0] < REPEATED_BELOW_SECONDS else 0)]
            return Run(backend, tolerance, error, statistics.median(times))
    sys.exit(f"{backend} missed the bound at every tolerance.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peers",
        nargs="+",
        choices=["scs", "clarabel"],
        default=["scs", "clarabel"],
        help="clarabel is slow",
    )
    peers = parser.parse_args().peers
    scenario, expected = jaxrec.read_scenario("paper"), json.loads(EXPECTED.read_text())["paper"]
    problem, structure = scenario.problem, scenario.structure
    bounds = {method: expected[method]["neutral"]["bound"] for method, *_ in COMPARISONS}
    native = {method: time_native(problem, structure, method, bound) for method, bound in bounds.items()}
    rows, missed = [], []
    for method, form, target in COMPARISONS:
        program = build_program(
            problem, layout_of(structure), jaxrec.Weights.neutral(structure), METHODS[method].inequality
        )
        sdp, ours = FORMS[form](program).problem, native[method]
        runs: list[Run] = []
        for backend in peers:
            runs.append(
                time_peer(sdp, backend, bounds[method], min((run.seconds for run in runs), default=math.inf))
            )
        rows += [
            [
                f"{method}, {form}",
                run.solver,
                f"{run.tolerance:.0e}",
                f"{run.error:.0e}",
                format_seconds(run.seconds),
                f"{run.seconds / ours.seconds:.1f}×",
                "" if run is ours else f"{target}×",
            ]
            for run in (ours, *runs)
        ]
        if min(run.seconds for run in runs) < target * ours.seconds:
            missed.append(f"{method} against the {form} form")
    print_table(["comparison", "solver", "tolerance", "error", "time", "against native", "target"], rows)
    print()
    print_environment("cvxpy", "scs", "clarabel")
    if missed:
        sys.exit(f"A target was missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()

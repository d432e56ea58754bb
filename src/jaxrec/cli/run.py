"""`jaxrec run`: design, compare, simulate and save."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrec.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from jaxrec.cli.progress import Reporter
    from jaxrec.studies.comparison import Comparison


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="design policies for a network, compare them and save them",
        description="Design policies, compare them with the optimum and with no feedback, simulate and save "
        "them. Options replace the scenario's values.",
        epilog="Exit status: 0 if every design converged, 1 if one did not, 2 for bad input.",
    )
    add = parser.add_argument
    add(
        "source", metavar="SOURCE", help="a scenario (.toml), an edge list, or a built-in name: paper, karate"
    )
    add("--out", metavar="DIR", type=Path, required=True, help="a new folder, or one with earlier results")
    add(
        "--methods",
        metavar="METHOD",
        nargs="+",
        help="any of riccati, dissipativity, h2, dissipativity-paper, h2-paper, feedforward, truncated",
    )
    add("--solver", help="native or cvxpy")
    add("--weights", help="how the certificate is split among clusters: free, strength or neutral")
    add("--clusters", help="edges, neighborhoods or central")
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.cli.progress import Reporter, interruptibly
    from jaxrec.io.folder import check_destination

    folder = options.out.expanduser()
    check_destination(folder)
    with Reporter() as reporter:
        reporter.step(f"Reading {options.source}")
        comparison = interruptibly(_compare, options, reporter)
        _require_a_design(comparison)
        from jaxrec.cli.table import print_comparison
        from jaxrec.io.results import save_results

        reporter.step(f"Saving to {folder}")
        try:
            save_results(comparison, folder)
        finally:
            # Even if the disk is full, the figures are worth having.
            reporter.stop()
            print_comparison(comparison)
    return 0 if all(outcome.converged for outcome in comparison.outcomes.values()) else 1


def _compare(options: argparse.Namespace, reporter: "Reporter") -> "Comparison":
    from jaxrec.io.scenario import read_scenario
    from jaxrec.studies.comparison import compare

    scenario = read_scenario(options.source, _overrides(options))
    for note in scenario.notes:
        reporter.note(note)
    return compare(scenario, reporter.step, reporter.warn)


def _overrides(options: argparse.Namespace) -> dict[str, Any]:
    given = {
        "design.methods": options.methods and ",".join(options.methods).replace(",", " ").split(),
        "design.solver": options.solver,
        "structure.weights": options.weights,
        "structure.clusters": options.clusters,
    }
    return {key: value for key, value in given.items() if value is not None}


def _require_a_design(comparison: "Comparison") -> None:
    """Earlier results are not replaced by nothing."""
    errors = [outcome.error for outcome in comparison.outcomes.values()]
    if all(errors):
        kind = InputError if all(isinstance(error, InputError) for error in errors) else ConvergenceError
        raise kind("No design succeeded, for the reasons above, so nothing was saved.")

"""What the commands that compare designs share: the way from a source to a folder."""

import argparse
from collections.abc import Callable
from pathlib import Path

from jaxrec._warnings import collected
from jaxrec.cli.options import overrides
from jaxrec.cli.output import print_table
from jaxrec.cli.progress import Reporter, interruptibly
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.reading.scenarios.reader import read_scenario
from jaxrec.report.comparison_page import comparison_page, comparison_tables
from jaxrec.report.page import report_file
from jaxrec.report.table import tuning_verdict
from jaxrec.results.folder import check_destination
from jaxrec.results.saving import write_results
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.scenario import Scenario


def carry_out(
    options: argparse.Namespace,
    reporter: Reporter,
    study: Callable[[Scenario], Comparison],
    saves: bool = True,
) -> int:
    """Reads the scenario, studies it, saves and prints the outcome, and returns the exit status.

    Args:
        saves: false for the processes of a job that only help to compute.
    """
    if saves:
        check_destination(options.out)
    comparison = interruptibly(lambda: study(read_source(options, reporter)))
    _require_a_design(comparison)
    if saves:
        reporter.step("Asking what happens if people resist")
        interruptibly(_ask_about_resistance, comparison, reporter)
        _save_and_print(comparison, options, reporter)
    outcomes = comparison.outcomes.values()
    simulated = any(outcome.trajectory is not None for outcome in outcomes)
    return 0 if simulated and all(outcome.converged for outcome in outcomes) else 1


def _ask_about_resistance(comparison: Comparison, reporter: Reporter) -> None:
    with collected() as caveats:
        _ = comparison.resistance
    for caveat in caveats:
        reporter.warn(caveat)


def _save_and_print(comparison: Comparison, options: argparse.Namespace, reporter: Reporter) -> None:
    reporter.step("Drawing the report")
    report = report_file(lambda: comparison_page(comparison, title_of(options)), reporter.warn)
    *others, last = comparison_tables(comparison)
    remarks = list(last.remarks)
    remarks += [] if comparison.tuned is None else ["", tuning_verdict(comparison.tuned)]
    reporter.step(f"Saving to {options.out}")
    try:
        write_results(comparison, options.out, report)
        remarks += [f"\nThe report is {options.out / name}" for name in report]
    finally:
        # Even if the disk is full, the figures are worth having.
        reporter.stop()
        for table in others:
            print_table(table.rows, [*table.remarks, ""])
        print_table(last.rows, remarks)


def title_of(options: argparse.Namespace) -> str:
    """A report may be passed on, so it names the file without its folders."""
    return f"Recommendation policies for {Path(options.source).name}"


def read_source(options: argparse.Namespace, reporter: Reporter) -> Scenario:
    scenario = read_scenario(options.source, overrides(options))
    for note in scenario.notes:
        reporter.note(note)
    return scenario


def _require_a_design(comparison: Comparison) -> None:
    """Earlier results are not replaced by nothing."""
    errors = [outcome.error for outcome in comparison.outcomes.values()]
    if all(errors):
        kind = InputError if all(isinstance(error, InputError) for error in errors) else ConvergenceError
        raise kind("No design succeeded, for the reasons above, so nothing was saved.")

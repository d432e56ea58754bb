"""`jaxrec fit`: from observed opinions to a model, and a scenario for it."""

import argparse
import dataclasses
from pathlib import Path

from jaxrec._warnings import collected
from jaxrec.cli.options import overrides, user_path
from jaxrec.cli.output import print_table
from jaxrec.cli.progress import Reporter, interruptibly
from jaxrec.errors import InputError
from jaxrec.fitting.fit import Fit
from jaxrec.fitting.fit import fit as fit_model
from jaxrec.parsing.source import Source
from jaxrec.reading.networks import beside, read_files
from jaxrec.reading.scenarios.schema import standard_key, validate
from jaxrec.report.fit_page import cautions, fit_page, fit_tables, verdict
from jaxrec.report.page import report_file
from jaxrec.results.fit_folder import write_fit
from jaxrec.results.folder import FIT, check_destination

_ASSUMED = "model.responsiveness"


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    check_destination(options.out, FIT)
    fit = interruptibly(_fit, options, reporter)
    reporter.step("Drawing the report")
    report = report_file(lambda: fit_page(fit, f"A model of {Path(options.source).name}"), reporter.warn)
    try:
        write_fit(fit, options.out, report)
    finally:
        for caution in cautions(fit):
            reporter.warn(caution)
        reporter.stop()
        for table in fit_tables(fit):
            print_table(table.rows, [*table.remarks, ""])
    print(f"{verdict(fit)}.", *(f"The report is {options.out / name}" for name in report), sep="\n")
    print(f"Next: jaxrec run {options.out / 'scenario.toml'} --out results")
    return 0 if fit.converged else 1


def _fit(options: argparse.Namespace, reporter: Reporter) -> Fit:
    given = {standard_key(key): value for key, value in overrides(options).items()}
    if (observed := given.pop("network.opinions", None)) is None:
        raise InputError(
            "fit needs observations. Name a table of agent, time and value with --opinions FILE."
        )
    if options.source.lower().endswith(".toml"):
        raise InputError(f"{options.source} is a scenario, and fit writes one. Name the network's file.")
    for key in (key for key in given if not key.startswith("network.") and key != _ASSUMED):
        raise InputError(
            f"fit takes only keys of the network and {_ASSUMED}, not {key}. Edit the scenario afterwards."
        )
    assumed = given.pop(_ASSUMED, 1.0)
    keys = validate({"network": {"edges": str(user_path(options.source))}}, given).network
    reading = read_files(keys, Path())
    for note in reading.notes:
        reporter.note(note)

    def announce(done: int, total: int) -> None:
        reporter.step(f"Testing predictions: fit {done} of {total - 1}" if done else "Fitting")

    network, source = reading.network(), Source(beside(Path(), "--opinions", observed), keys)
    choices = {"groups": options.groups, "beliefs": options.beliefs, "seed": options.seed}
    with collected():  # the report's cautions say as much
        fit = fit_model(network, source, responsiveness=assumed, progress=announce, **choices)
    for note in fit.notes:
        reporter.note(note)
    return dataclasses.replace(fit, notes=(*reading.notes, *fit.notes))

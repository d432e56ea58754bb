"""`jaxrec fit`: from observed opinions to a model, and a scenario for it."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrec.cli.options import add_network_options, overrides, user_path
from jaxrec.errors import InputError

if TYPE_CHECKING:
    from jaxrec.cli.progress import Reporter
    from jaxrec.fitting.fit import Fit

_ASSUMED = "model.responsiveness"


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="estimate the model from opinions observed through time, and write a scenario",
        description="Estimate influence, anchoring, topic coupling and beliefs, and responsiveness where "
        "recommendations were logged. --opinions names a table with the columns agent, time and value, and "
        "optionally topic, episode and recommendation.",
        epilog="Exit status: 0 if the fit converged, 1 if not, 2 for bad input.",
    )
    add = parser.add_argument
    add("source", metavar="NETWORK", help="a network file")
    add(
        "--out", metavar="DIR", type=user_path, required=True, help="a new folder, or one with an earlier fit"
    )
    add("--groups", metavar="COLUMN", help="a column of the agents' data; each group gets its own rates")
    add(
        "--beliefs",
        choices=("auto", "first", "estimated"),
        default="auto",
        help="the first opinions, or estimated; by default as the series' length and the data suggest",
    )
    add("--seed", metavar="N", type=int, default=0, help="selects what is held out, and the shuffled network")
    add_network_options(parser, opinions="the observations: rows of agent, time and value")
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.cli.output import print_table
    from jaxrec.cli.progress import Reporter, interruptibly
    from jaxrec.report.fit_page import cautions, fit_page, fit_tables, verdict
    from jaxrec.report.page import report_file
    from jaxrec.results.fit_folder import write_fit
    from jaxrec.results.folder import FIT, check_destination

    check_destination(options.out, FIT)
    with Reporter() as reporter:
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


def _fit(options: argparse.Namespace, reporter: "Reporter") -> "Fit":
    from jaxrec.fitting.fit import fit_source
    from jaxrec.parsing.source import Source
    from jaxrec.reading.networks import beside, read_files
    from jaxrec.reading.scenarios.schema import standard_key, validate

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
    reporter.step(f"Reading {options.source}")
    reading = read_files(keys, Path())
    for note in reading.notes:
        reporter.note(note)
    fit = fit_source(
        reading.network(),
        Source(beside(Path(), "--opinions", observed), keys),
        options.groups,
        options.beliefs,
        assumed,
        True,
        options.seed,
        lambda done, total: reporter.step(
            f"Testing predictions: fit {done} of {total - 1}" if done else "Fitting"
        ),
    )
    for note in fit.notes:
        reporter.note(note)
    return dataclasses.replace(fit, notes=(*reading.notes, *fit.notes))

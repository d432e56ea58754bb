"""`jaxrec sweep`: design and simulate over a grid of scenario values."""

import argparse
import math
from operator import methodcaller
from typing import TYPE_CHECKING, Any

from jaxrec.cli.ensemble import add_ensemble_options, check_ensemble_options, with_ensemble
from jaxrec.cli.machines import add_machine_options, join_machines
from jaxrec.cli.options import add_scenario_options, user_path
from jaxrec.cli.study import read_source, title_of
from jaxrec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxrec.cli.progress import Reporter
    from jaxrec.studies.scenario import Scenario

_MOST_VALUES = 10**8


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="design and simulate over a grid of values or many graphs, and write sweep.csv and a report",
        description="Design and simulate afresh at every combination of the values given. Repeat an "
        "interrupted command to resume it.",
        epilog="Exit status: 0 if any point converged, 1 if none did, 2 for bad input.",
    )
    add_scenario_options(parser)
    add = parser.add_argument
    add(
        "--vary",
        metavar="KEY=VALUES",
        action="append",
        default=[],
        help="such as cost.polarization=0:2:1000 (start:stop:count), cost.effort=1,2,5, or "
        "model.initial=starts.npy (a stack of arrays); repeat for a grid",
    )
    add("--methods", metavar="METHOD", nargs="+", help="default: the scenario's")
    add("--trajectories", action="store_true", help="also save every trajectory, in opinions.npy")
    add("--chunk", metavar="N", type=int, help="the points computed between saves")
    add_ensemble_options(parser)
    add_machine_options(parser)
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.cli.progress import Reporter, interruptibly

    values = _grid(options.vary)
    check_ensemble_options(options, values)
    saves = join_machines(options)
    with Reporter() as reporter:
        reporter.step(f"Reading {options.source}")
        scenario = read_source(options, reporter)
        table = interruptibly(_sweep, scenario, options, values, reporter)
        if saves:
            _report(scenario, table, options, reporter)
    return 0 if table.converged.any() else 1


def _report(
    scenario: "Scenario", table: "pd.DataFrame", options: argparse.Namespace, reporter: "Reporter"
) -> None:
    from jaxrec._files import write_atomically
    from jaxrec.cli.output import print_table
    from jaxrec.report.page import report_file
    from jaxrec.report.sweep_page import failures, method_summary, sweep_page

    for message in failures(table):
        reporter.warn(message)
    remarks = [f"The table is {options.out / 'sweep.csv'}"]
    reporter.step("Drawing the report")
    for name, content in report_file(
        lambda: sweep_page(scenario, table, title_of(options)), reporter.warn
    ).items():
        write_atomically(options.out / name, methodcaller("write", content))
        remarks.append(f"The report is {options.out / name}")
    reporter.stop()
    print_table(method_summary(table), remarks)


def _sweep(
    scenario: "Scenario", options: argparse.Namespace, values: dict[str, Any], reporter: "Reporter"
) -> "pd.DataFrame":
    from jaxrec.studies.sweep import sweep

    values = with_ensemble(values, scenario, options, reporter)
    reporter.step("Compiling")
    return sweep(
        scenario,
        values,
        trajectories=options.trajectories,
        folder=options.out,
        chunk=options.chunk,
        progress=lambda done, size: reporter.update(f"Swept {done:,} of {size:,} points"),
    )


def _grid(specifications: list[str]) -> dict[str, Any]:
    from jaxrec.reading.scenarios.schema import standard_key

    grid = {}
    for specification in specifications:
        key, _, text = (part.strip() for part in specification.partition("="))
        key = standard_key(key)
        if key in grid:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        if key == "network":
            raise InputError("--vary takes numbers. Give graphs with --networks FILE ..., or with --family.")
        try:
            named = key == "network.blocks" and not text[:1].isdigit()
            grid[key] = text if named else _values(text)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(
                f"--vary {specification} cannot be read ({error}). Write KEY=START:STOP:COUNT, as in "
                "cost.polarization=0:2:100, or KEY=1,2,5, or KEY=FILE.npy."
            ) from None
    return grid


def _values(text: str) -> Any:
    import numpy as np

    if text.lower().endswith(".npy"):
        return np.load(user_path(text))
    if ":" not in text:
        return [float(value) for value in text.split(",")]
    start, stop, count = text.split(":")
    if not (1 <= int(count) <= _MOST_VALUES and math.isfinite(float(start) - float(stop))):
        raise ValueError(f"the ends must be finite, and the count from 1 to {_MOST_VALUES:,}")
    return np.linspace(float(start), float(stop), int(count))

"""`jaxrec sweep`: design and simulate over a grid of scenario values."""

import argparse
import math
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from jaxrec._files import write_atomically
from jaxrec.cli.ensemble import check_ensemble_options, with_ensemble
from jaxrec.cli.machines import join_machines
from jaxrec.cli.options import user_path
from jaxrec.cli.output import print_table
from jaxrec.cli.progress import Reporter, interruptibly
from jaxrec.cli.study import read_source, title_of
from jaxrec.errors import InputError
from jaxrec.reading.scenarios.schema import standard_key
from jaxrec.report.page import report_file
from jaxrec.report.sweep_page import failures, method_summary, sweep_page
from jaxrec.studies.scenario import Scenario
from jaxrec.studies.sweep import sweep

_MOST_VALUES = 10**8


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    values = _grid(options.vary)
    check_ensemble_options(options, values)
    saves = join_machines(options)
    scenario = read_source(options, reporter)
    table = interruptibly(_sweep, scenario, options, values, reporter)
    if saves:
        _report(scenario, table, options, reporter)
    return 0 if table.converged.any() else 1


def _report(scenario: Scenario, table: pd.DataFrame, options: argparse.Namespace, reporter: Reporter) -> None:
    for message in failures(table):
        reporter.warn(message)
    remarks = [f"The table is {options.out / 'sweep.csv'}"]
    reporter.step("Drawing the report")
    report = report_file(lambda: sweep_page(scenario, table, title_of(options)), reporter.warn)
    for name, content in report.items():
        write_atomically(options.out / name, methodcaller("write", content))
        remarks.append(f"The report is {options.out / name}")
    reporter.stop()
    print_table(method_summary(table), remarks)


def _sweep(
    scenario: Scenario, options: argparse.Namespace, values: dict[str, Any], reporter: Reporter
) -> pd.DataFrame:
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
    if text.lower().endswith(".npy"):
        return np.load(user_path(text))
    if ":" not in text:
        return [float(value) for value in text.split(",")]
    start, stop, count = text.split(":")
    if not (1 <= int(count) <= _MOST_VALUES and math.isfinite(float(start) - float(stop))):
        raise ValueError(f"the ends must be finite, and the count from 1 to {_MOST_VALUES:,}")
    return np.linspace(float(start), float(stop), int(count))

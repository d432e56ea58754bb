"""`jaxrec sweep`: design and simulate over a grid of scenario values."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from jaxrec.cli.machines import add_machine_options, join_machines
from jaxrec.cli.options import add_scenario_options
from jaxrec.cli.study import read_source
from jaxrec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxrec.cli.progress import Reporter

_MOST_VALUES = 10**8


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="design and simulate over a grid of values, and write sweep.csv",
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
        required=True,
        help="such as cost.polarization=0:2:1000 (start:stop:count), cost.effort=1,2,5, or "
        "model.initial=starts.npy (a stack of arrays); repeat for a grid",
    )
    add("--methods", metavar="METHOD", nargs="+", help="default: the scenario's")
    add("--trajectories", action="store_true", help="also save every trajectory, in opinions.npy")
    add("--chunk", metavar="N", type=int, help="the points computed between saves")
    add_machine_options(parser)
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec.cli.progress import Reporter, interruptibly

    values = _grid(options.vary)
    saves = join_machines(options)
    with Reporter() as reporter:
        reporter.step(f"Reading {options.source}")
        table = interruptibly(_sweep, options, values, reporter)
        failed = table[~table.converged]
        if len(failed):
            where = ", ".join(f"{key} = {failed[key].iloc[0]:g}" for key in values)
            reporter.warn(
                f"{len(failed):,} of {len(table):,} rows failed. First, {where}: {failed.reason.iloc[0]}"
            )
    if saves:
        cost = (
            "estimated_cost" if table.exact_cost.isna().all() and "estimated_cost" in table else "exact_cost"
        )
        costs = table.groupby("method", sort=False).agg(
            points=("converged", "size"),
            converged=("converged", "sum"),
            least_cost=(cost, "min"),
            greatest_cost=(cost, "max"),
        )
        print(
            costs.reset_index().to_string(index=False),
            f"\nThe table is in {options.out / 'sweep.csv'}.",
            sep="\n",
        )
    return 0 if table.converged.any() else 1


def _sweep(options: argparse.Namespace, values: dict[str, Any], reporter: "Reporter") -> "pd.DataFrame":
    from jaxrec.studies.sweep import sweep

    scenario = read_source(options, reporter)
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
        if key in grid:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        try:
            grid[key] = _values(text)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(
                f"--vary {specification} cannot be read ({error}). Write KEY=START:STOP:COUNT, as in "
                "cost.polarization=0:2:100, or KEY=1,2,5, or KEY=FILE.npy."
            ) from None
    return grid


def _values(text: str) -> Any:
    import numpy as np

    if text.lower().endswith(".npy"):
        return np.load(text)
    if ":" not in text:
        return [float(value) for value in text.split(",")]
    start, stop, count = text.split(":")
    if not (1 <= int(count) <= _MOST_VALUES and math.isfinite(float(start) - float(stop))):
        raise ValueError(f"the ends must be finite, and the count from 1 to {_MOST_VALUES:,}")
    return np.linspace(float(start), float(stop), int(count))

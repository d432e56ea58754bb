"""`jaxrec run`: design, compare, simulate and save."""

import argparse
from typing import TYPE_CHECKING, Any

from jaxrec.cli.machines import add_machine_options, join_machines
from jaxrec.cli.options import add_scenario_options
from jaxrec.cli.study import EXIT_STATUS, carry_out

if TYPE_CHECKING:
    from jaxrec.cli.progress import Reporter
    from jaxrec.studies.comparison import Comparison
    from jaxrec.studies.scenario import Scenario


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="design policies for a network, compare them and save them",
        description="Design policies, prove how near they are to the optimum, simulate and save "
        "them. Options replace the scenario's values.",
        epilog=EXIT_STATUS,
    )
    add_scenario_options(parser)
    parser.add_argument(
        "--methods",
        metavar="METHOD",
        nargs="+",
        help="such as sparse-riccati or h2; jaxrec inspect lists them all, and which fit the network",
    )
    parser.add_argument(
        "--goal",
        metavar="MEASURE=SHARE",
        action="append",
        help="engagement=0.8 keeps 80%% of it, with the least polarization; polarization=0.5 is the reverse",
    )
    parser.add_argument(
        "--move",
        metavar="WEIGHT",
        nargs="+",
        help="the weights that a goal may change; default: engagement polarization",
    )
    add_machine_options(parser)
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    return carry_out(options, _compare, saves=join_machines(options))


def _compare(scenario: "Scenario", reporter: "Reporter") -> "Comparison":
    from jaxrec.studies.comparison import run_comparison

    return run_comparison(scenario, reporter.step, reporter.warn, on_note=reporter.note)

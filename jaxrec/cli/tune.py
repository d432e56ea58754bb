"""`jaxrec tune`: tune one design's weights, then do what `run` does."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxrec.cli.options import add_scenario_options
from jaxrec.cli.study import EXIT_STATUS, carry_out

if TYPE_CHECKING:
    from jaxrec.cli.progress import Reporter
    from jaxrec.studies.comparison import Comparison
    from jaxrec.studies.scenario import Scenario

_METHODS = ("dissipativity", "h2")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "tune",
        help="tune a design's certificate weights, then compare and save as run does",
        description="Tune the certificate weights of one design, starting from the scenario's. Saves what "
        "run saves, with weights.json and history.csv. Repeat an interrupted command to resume it.",
        epilog=EXIT_STATUS,
    )
    add_scenario_options(parser)
    add = parser.add_argument
    add("--method", choices=_METHODS, help="default: the first of these that the scenario names")
    add("--objective", choices=("cost", "bound"), default="cost", help="what to lower (default: cost)")
    add("--max-steps", metavar="N", type=_positive(int), default=1000, help="default: %(default)s")
    add("--learning-rate", metavar="RATE", type=_positive(float), help="of Adam, on the weights' logarithms")
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    status = carry_out(options, partial(_tune_and_compare, options))
    from jaxrec.results.unfinished import discard_checkpoint

    discard_checkpoint(options.out)
    return status


def _tune_and_compare(
    options: argparse.Namespace, scenario: "Scenario", reporter: "Reporter"
) -> "Comparison":
    from jaxrec.results.unfinished import checkpoint_for
    from jaxrec.studies.comparison import run_comparison
    from jaxrec.studies.tuning import adam

    method = options.method or next((name for name in scenario.methods if name in _METHODS), _METHODS[0])
    rate = options.learning_rate
    inputs = scenario.problem, scenario.structure, scenario.weights, scenario.solver, scenario.disturbance
    checkpoint = checkpoint_for(options.out, (inputs, method, options.objective, rate))
    if checkpoint.exists():
        reporter.note("Resuming the interrupted run.")
    tuning = {
        "method": method,
        "objective": options.objective,
        "optimizer": None if rate is None else adam(rate),
        "max_steps": options.max_steps,
        "checkpoint": checkpoint,
        "progress": lambda step, best: reporter.update(f"Tuning {method}: step {step}, best {best:.6g}"),
    }
    return run_comparison(scenario, reporter.step, reporter.warn, tuning)


def _positive(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"must be a {noun} above 0, not {text!r}")

    return parse

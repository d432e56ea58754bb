"""`jaxrec tune`: tune one design's weights, then do what `run` does."""

import argparse
from functools import partial

from jaxrec.cli.parser import TUNED_METHODS
from jaxrec.cli.progress import Reporter
from jaxrec.cli.study import carry_out
from jaxrec.results.unfinished import checkpoint_for, discard_checkpoint
from jaxrec.studies.comparison import Comparison, run_comparison
from jaxrec.studies.scenario import Scenario
from jaxrec.studies.tuning import adam


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    status = carry_out(options, reporter, partial(_tune_and_compare, options, reporter))
    discard_checkpoint(options.out)
    return status


def _tune_and_compare(options: argparse.Namespace, reporter: Reporter, scenario: Scenario) -> Comparison:
    named = [name for name in scenario.methods if name in TUNED_METHODS]
    method = options.method or [*named, *TUNED_METHODS][0]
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

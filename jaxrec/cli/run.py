"""`jaxrec run`: design, compare, simulate and save."""

import argparse
from functools import partial

from jaxrec.cli.machines import join_machines
from jaxrec.cli.progress import Reporter
from jaxrec.cli.study import carry_out
from jaxrec.studies.comparison import run_comparison


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
    study = partial(run_comparison, on_step=reporter.step, on_warning=reporter.warn, on_note=reporter.note)
    return carry_out(options, reporter, study, saves=join_machines(options))

"""Options that make a command one process of a job across machines."""

import argparse

from jaxrec.errors import InputError


def add_machine_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "across machines", "Run the same command on each; process 0 saves."
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=int, help="how many there are")
    add("--process", metavar="I", type=int, help="which one this is, from 0")


def join_machines(options: argparse.Namespace) -> bool:
    """Joins the job, if there is one, and says whether this is the process that saves."""
    given = options.coordinator, options.processes, options.process
    if given == (None, None, None):
        return True
    if None in given or not 0 <= options.process < options.processes:
        raise InputError(
            "Give --coordinator HOST:PORT, --processes N and --process I together, with 0 ≤ I < N."
        )
    import jax

    jax.distributed.initialize(*given, coordinator_bind_address=options.coordinator)
    return options.process == 0

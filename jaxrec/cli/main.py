"""The entry point. Commands import their heavy parts only when they run, so that `--help` is instant."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

from jaxrec import __version__
from jaxrec.cli import fit, init, inspect, run, sweep, tune, verify
from jaxrec.cli.options import flag_hint
from jaxrec.errors import InputError, JaxrecError

_COMMANDS = (run, fit, tune, sweep, inspect, init, verify)
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal can show ×
    options = _parser().parse_args(arguments)
    from jaxrec._compiler import compile_quickly, keep_compiled_code

    compile_quickly()
    keep_compiled_code()
    # Importing and tracing make millions of objects that last, and searching them takes a tenth of a run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return options.execute(options)
    except JaxrecError as error:
        print(f"error: {error}{flag_hint(str(error), options)}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        # An ordinary exit would wait for compiled code that is still running.
        os._exit(_INTERRUPTED)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrec",
        description="Design certified local recommendation policies for social networks.",
        epilog="Try: jaxrec run paper --out results",
    )
    parser.add_argument("--version", action="version", version=f"jaxrec {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    return parser

"""The entry point. A command's module is imported only when it runs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from jaxrec.cli.options import flag_hint
from jaxrec.cli.parser import parse
from jaxrec.errors import InputError, JaxrecError

# These print nothing but their answer.
_INSTANT = ("inspect", "init")
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal can show ×
    options = parse(arguments)
    from jaxrec._compiler import compile_quickly, keep_compiled_code
    from jaxrec.cli.progress import Reporter

    compile_quickly()
    keep_compiled_code()
    # Importing and tracing make millions of objects that last, and searching them takes a fifth of a run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        with Reporter() as reporter:
            if options.command in _INSTANT:
                reporter.stop()
            else:
                reporter.step(f"Reading {options.source}")
            return import_module(f"jaxrec.cli.{options.command}").execute(options, reporter)
    except JaxrecError as error:
        print(f"error: {error}{flag_hint(str(error), options)}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        # An ordinary exit would wait for compiled code that is still running.
        os._exit(_INTERRUPTED)

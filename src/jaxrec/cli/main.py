"""The entry point. Commands import their heavy parts only when they run, so that `--help` is instant."""

import argparse
import contextlib
import io
import os
import sys
from collections.abc import Sequence

from jaxrec import __version__
from jaxrec.cli import init, inspect, run, sweep, tune, verify
from jaxrec.cli.options import flag_hint
from jaxrec.errors import InputError, JaxrecError

_COMMANDS = (run, tune, sweep, inspect, init, verify)
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal can show ×
    options = _parser().parse_args(arguments)
    try:
        _cache_compiled_code()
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


def _cache_compiled_code() -> None:
    """Lets a later run skip compilation. JAX reads these variables when it is imported."""
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("jaxrec", ensure_exists=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

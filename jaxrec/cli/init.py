"""`jaxrec init`: write a commented scenario for a network."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from jaxrec.cli.options import add_network_options, overrides, user_path
from jaxrec.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "init",
        help="write a commented scenario for a network, to edit",
        description="Write a scenario that runs as it stands, with each choice explained. Replaces no file.",
    )
    parser.add_argument("source", metavar="NETWORK", help="a network file")
    parser.add_argument(
        "--out", metavar="FILE", type=user_path, default="scenario.toml", help="default: %(default)s"
    )
    add_network_options(parser)
    parser.set_defaults(execute=execute)


def execute(options: argparse.Namespace) -> int:
    from jaxrec._files import write_atomically
    from jaxrec.reading.inspection import inspect
    from jaxrec.reading.networks import read_files
    from jaxrec.reading.scenarios.schema import validate
    from jaxrec.reading.scenarios.template import scenario_text

    target = options.out / "scenario.toml" if options.out.is_dir() else options.out
    if target.suffix.lower() != ".toml" or os.path.lexists(target):
        fault = "already exists" if os.path.lexists(target) else "does not end in .toml"
        raise InputError(f"{target} {fault}. Name a new .toml file with --out.")
    if options.source.lower().endswith(".toml"):
        raise InputError(f"{options.source} is a scenario already. Name a network file.")
    given = overrides(options)
    for key in (key for key in given if not key.startswith("network.")):
        raise InputError(f"init sets only keys of the network, not {key}. Edit the scenario afterwards.")
    keys = validate({"network": {"edges": str(user_path(options.source))}}, given).network
    reading = read_files(keys, Path(), allow_negative=True)
    found = inspect(reading)
    text = scenario_text(reading, found, target.parent)
    write_atomically(target, lambda file: file.write(text.encode("utf-8", "replace")))
    for note in reading.notes + ["The scenario drops the edges of negative weight."] * bool(
        found["negative_weights"]
    ):
        print(f"note: {note}", file=sys.stderr)
    print(f"Wrote {target}. Edit it, then: jaxrec run {target} --out results")
    return 0

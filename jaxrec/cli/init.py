"""`jaxrec init`: write a commented scenario for a network."""

import argparse
import os
import sys
from pathlib import Path

from jaxrec._files import write_atomically
from jaxrec.cli.options import overrides, user_path
from jaxrec.cli.progress import Reporter
from jaxrec.errors import InputError
from jaxrec.reading.inspection import inspect
from jaxrec.reading.networks import read_files
from jaxrec.reading.scenarios.schema import validate
from jaxrec.reading.scenarios.template import scenario_text


def execute(options: argparse.Namespace, reporter: Reporter) -> int:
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
    drops = bool(found["negative_weights"]) and keys.negative != "keep"
    for note in reading.notes + ["The scenario drops the edges of negative weight."] * drops:
        print(f"note: {note}", file=sys.stderr)
    print(f"Wrote {target}. Edit it, then: jaxrec run {target} --out results")
    return 0

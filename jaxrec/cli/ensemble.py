"""The graphs of `jaxrec sweep`: from files, or from a random family."""

import argparse
import os
import re
from typing import Any

from jaxrec.cli.options import overrides, user_path
from jaxrec.cli.parser import DEFAULT_GRAPHS
from jaxrec.cli.progress import Reporter
from jaxrec.errors import InputError
from jaxrec.reading.networks import read_files
from jaxrec.reading.scenarios.reader import read_settings
from jaxrec.studies.ensemble import Ensemble
from jaxrec.studies.families import random_networks
from jaxrec.studies.scenario import Scenario


def check_ensemble_options(options: argparse.Namespace, values: dict[str, Any]) -> None:
    if not options.family:
        for name in ("count", "seed"):
            if getattr(options, name) is not None:
                raise InputError(f"--{name} is for random graphs. Add --family, or leave it out.")
        for key in _family_keys(values):
            raise InputError(f"{key} can be varied only as a parameter of random graphs. Add --family.")
    if not (values or options.networks or options.family):
        raise InputError("There is nothing to sweep. Give --vary, --networks or --family.")


def with_ensemble(
    values: dict[str, Any], scenario: Scenario, options: argparse.Namespace, reporter: Reporter
) -> dict[str, Any]:
    """The graphs come first, in place of their family's parameters."""
    if options.networks:
        return {"network": _read(options, reporter), **values}
    if not options.family:
        return values
    values = dict(values)
    parameters = {key.removeprefix("network."): values.pop(key) for key in _family_keys(values)}
    names = {"count": "--count", "seed": "--seed"} | {name: f"network.{name}" for name in parameters}
    count = DEFAULT_GRAPHS if options.count is None else options.count
    for name in parameters.keys() & {"count", "seed", "family", "problem"}:
        raise InputError(f"network.{name} is no parameter of a family. Use --family, --count and --seed.")
    reporter.step("Drawing the graphs")
    try:
        graphs = random_networks(scenario, options.family, count, seed=options.seed or 0, **parameters)
    except InputError as error:
        raise error.restated(names) from None
    return {"network": graphs, **values}


def _family_keys(values: dict[str, Any]) -> list[str]:
    return [key for key in values if key.startswith("network.") and key != "network.weights"]


def _read(options: argparse.Namespace, reporter: Reporter) -> Ensemble:
    path, settings, _ = read_settings(options.source, overrides(options))
    networks, said = [], set()
    for name in options.networks:
        reporter.update(f"Reading {name}")
        file = os.path.abspath(user_path(name))
        if not os.path.exists(file) or os.path.isdir(file):
            raise InputError(f"--networks names {name}, which is not a file. Check the path.")
        reading = read_files(settings.network.model_copy(update={"edges": file, "opinions": None}), path)
        networks.append(reading.network())
        for note in reading.notes:
            # A thousand files of one kind get each kind of note once.
            kind = re.sub(r"[\d,]+", "", note.replace(file, "").replace(os.path.basename(file), ""))
            if kind not in said:
                said.add(kind)
                reporter.note(note)
    return Ensemble(networks, files=options.networks)

"""The graphs of `jaxrec sweep`: from files, or from a random family."""

import argparse
import os
import re
from typing import TYPE_CHECKING, Any

from jaxrec.cli.options import overrides, user_path
from jaxrec.errors import InputError

if TYPE_CHECKING:
    from jaxrec.cli.progress import Reporter
    from jaxrec.studies.ensemble import Ensemble
    from jaxrec.studies.scenario import Scenario

_DEFAULT_COUNT = 20


def add_ensemble_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other graphs on the same agents")
    either = group.add_mutually_exclusive_group().add_argument
    either("--networks", metavar="FILE", nargs="+", help="each is read as the scenario's own network is")
    either(
        "--family",
        help="blocks, small-world, preferential or erdos-renyi; give or vary a parameter as in "
        "--vary network.homophily=0.5:0.9:5",
    )
    add = group.add_argument
    add("--count", metavar="N", type=int, help=f"the graphs for each setting; default: {_DEFAULT_COUNT}")
    add("--seed", metavar="N", type=int, help="selects the graphs; default: 0")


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
    values: dict[str, Any], scenario: "Scenario", options: argparse.Namespace, reporter: "Reporter"
) -> dict[str, Any]:
    """The graphs come first, in place of their family's parameters."""
    from jaxrec.studies.families import random_networks

    if options.networks:
        return {"network": _read(options, reporter), **values}
    if not options.family:
        return values
    values = dict(values)
    parameters = {key.removeprefix("network."): values.pop(key) for key in _family_keys(values)}
    names = {"count": "--count", "seed": "--seed"} | {name: f"network.{name}" for name in parameters}
    count = _DEFAULT_COUNT if options.count is None else options.count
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


def _read(options: argparse.Namespace, reporter: "Reporter") -> "Ensemble":
    from jaxrec.reading.networks import read_files
    from jaxrec.reading.scenarios.reader import read_settings
    from jaxrec.studies.ensemble import Ensemble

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
            if (
                kind := re.sub(r"[\d,]+", "", note.replace(file, "").replace(os.path.basename(file), ""))
            ) not in said:
                said.add(kind)
                reporter.note(note)
    return Ensemble(networks, files=options.networks)

"""Options that stand for scenario keys, and replace the file's values."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from jaxrec.errors import InputError

# The flag for each key of the [network] section that has one.
NETWORK_FLAGS = {
    "nodes": ("--nodes", "FILE", "a table with a row for each agent, joined by id"),
    "opinions": ("--opinions", "FILE", "rows of agent, time and value, averaged into beliefs"),
    "weight": ("--weight-column", "COLUMN", "the name or number of the weights' column, or false"),
    "columns": ("--columns", "FROM,TO", "the columns of the edges' ends, by name or by number from 1"),
    "no_tie": ("--no-tie", "VALUES", "the values that stand for no tie, such as NA or 9,10"),
    "relation": ("--relation", "NAME", "which of the file's relations to read"),
    "variable": ("--variable", "NAME", "which of the file's matrices, sheets or networks to read"),
    "negative": ("--negative", "drop|keep", "leave out edges of negative weight, or keep them as distrust"),
    "normalize": ("--normalize", "rows", "make each agent's weights sum to one"),
    "format": ("--format", "FORMAT", "such as edge-list or adjacency, if that cannot be told"),
}
_PATHS = ("network.edges", "network.nodes", "network.opinions", "uncertainty.draws")
_OTHER_KEYS = ("header", "encoding", "decimal", "id", "sheet", "repeats")


def user_path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def overrides(options: argparse.Namespace) -> dict[str, Any]:
    from jaxrec.structure.weights import SPLITS

    flags = vars(options)
    given = {key: value for key, value in flags.items() if key.startswith("network.")} | {
        "network.weight": flags["network.weight"] and _parsed(flags["network.weight"]),
        "network.directed": options.directed,
        "design.methods": flags.get("methods") and ",".join(options.methods).replace(",", " ").split(),
        "goal.move": flags.get("move") and ",".join(options.move).replace(",", " ").split(),
        "design.solver": flags.get("solver"),
        "structure.weights": flags.get("weights"),
        "structure.clusters": flags.get("clusters"),
    }
    for setting in [*options.set, *(f"goal.{goal}" for goal in flags.get("goal") or ())]:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set {setting} has no value. Write KEY=VALUE, as in cost.polarization=1.")
        given[key.lower()] = text if key.lower() in _PATHS else _parsed(text)
    given = {key: value for key, value in given.items() if value is not None}
    # A path typed in a shell starts from the working folder, not from the scenario's.
    paths = [*_PATHS, *["structure.weights"] * (str(given.get("structure.weights")).lower() not in SPLITS)]
    paths += ["platform.catalogue"] * isinstance(given.get("platform.catalogue"), str)
    return given | {key: os.path.abspath(user_path(str(given[key]))) for key in paths if key in given}


def flag_hint(message: str, options: argparse.Namespace) -> str:
    """For a user with no scenario file, how to set the keys that a message names."""
    if "set" not in options or str(options.source).lower().endswith(".toml"):
        return ""
    flags = {key: f"{flag} {metavar}" for key, (flag, metavar, _) in NETWORK_FLAGS.items()}
    keys = dict.fromkeys(re.findall(r"(?<![\w/\\.-])network\.(\w+)(?=[ .,]|$)", message))
    known = {"edges": None, "directed": "--directed or --undirected", **flags}
    hints = [known.get(key, f"--set network.{key}=VALUE") for key in keys if key in (*known, *_OTHER_KEYS)]
    return f"\nOn the command line: {', '.join(filter(None, hints))}" if any(hints) else ""


def _parsed(text: str) -> Any:
    """A value as TOML has it, except that a word needs no quotation marks."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text

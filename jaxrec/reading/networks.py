"""From a network's files, in any format, to a `Network`, saying what was assumed on the way."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrec._warnings import warn
from jaxrec.errors import InputError, TooLargeError
from jaxrec.model.labelled import InOrder
from jaxrec.model.network import Network
from jaxrec.parsing.formats.detection import read_graph
from jaxrec.parsing.network_keys import NetworkKeys
from jaxrec.parsing.node_table import join_node_table
from jaxrec.parsing.opinions import join_opinions
from jaxrec.parsing.source import Source
from jaxrec.parsing.ties import Ties, distinct_ties
from jaxrec.reading.scenarios.schema import suggestion, validate


@dataclass(frozen=True, eq=False)
class Reading:
    """What a network's files hold.

    Attributes:
        opinions: the attributes that were averaged from `network.opinions`.
        notes: what was assumed, dropped or merged, in sentences.
    """

    keys: NetworkKeys
    format: str
    ties: Ties
    opinions: list[str]
    notes: list[str]

    def network(self) -> Network:
        ties = self.ties
        return Network(
            ties.adjacency,
            arrow=self.keys.arrow,
            normalize=self.keys.normalize,
            negative=self.keys.negative,
            agents=ties.agents,
            attributes=InOrder(ties.attributes),
        )


def read_network(path: str | os.PathLike, **options: Any) -> Network:
    """Reads a network file of any format. What had to be assumed comes as one `JaxrecWarning`.

    Args:
        path: the file.
        options: the keys of a scenario's [network] section, such as `directed=False` or `weight="count"`.
            `nodes` and `opinions` may be paths or DataFrames.

    Example:
        network = jaxrec.read_network("ties.csv", directed=False)
    """
    keys = validate(
        {}, {f"network.{name}": value for name, value in {"edges": path, **options}.items()}
    ).network
    reading = read_files(keys, Path())
    if reading.notes:
        warn("\n".join(reading.notes))
    return reading.network()


def read_files(keys: NetworkKeys, scenario: Path, allow_negative: bool = False) -> Reading:
    """Reads the files that the keys name, by paths relative to the scenario."""
    with suppress(MemoryError):
        return _read(keys, scenario, allow_negative)
    # Only here has all that the reader held been freed.
    raise TooLargeError(
        f"Reading {keys.edges} ran into this process's limit on memory. Keep only the part that you need, "
        "or allow more memory."
    )


def _read(keys: NetworkKeys, scenario: Path, allow_negative: bool) -> Reading:
    sources = {
        name: Source(beside(scenario, f"network.{name}", value) if isinstance(value, str) else value, keys)
        for name in ("edges", "nodes", "opinions")
        if (value := getattr(keys, name)) is not None
    }
    kind, graph = read_graph(sources["edges"])
    opinions: list[str] = []
    if "nodes" in sources:
        graph = join_node_table(graph, sources["nodes"])
    if "opinions" in sources:
        graph, opinions = join_opinions(graph, sources["opinions"])
    ties = distinct_ties(graph, allow_negative)
    return Reading(keys, kind, ties, opinions, [note for source in sources.values() for note in source.notes])


def beside(scenario: Path, key: str, name: str) -> Path:
    """The file that a key names. A path typed on Windows is found too."""
    paths = [scenario.parent / os.path.expanduser(text) for text in (name, name.strip().replace("\\", "/"))]
    for path in paths:
        if os.path.exists(path) and not os.path.isdir(path):
            return path
    near = (
        os.listdir(paths[1].parent)
        if os.access(paths[1].parent, os.R_OK) and os.path.isdir(paths[1].parent)
        else []
    )
    where = (
        (f"{scenario}: ", " Paths are relative to the scenario.")
        if scenario.name
        else ("", " Check the path.")
    )
    raise InputError(
        f"{where[0]}{key} names {paths[0]}, which is not a file.{where[1]}{suggestion(paths[1].name, near)}"
    )

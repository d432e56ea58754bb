"""Many graphs on one set of agents, for a sweep."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from jaxrec.errors import InputError
from jaxrec.model.network import Network


@dataclass(frozen=True, eq=False)
class Ensemble(Sequence):
    """Graphs, with what tells them apart.

    Attributes:
        parameters: columns for the sweep's table, each with a number for each graph.
        files: where the graphs were read from, if they were.
    """

    graphs: Sequence[Any] = field(repr=False)
    parameters: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    files: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.graphs)

    def __getitem__(self, number: Any) -> Any:
        return self.graphs[number]

    def __repr__(self) -> str:
        return f"Ensemble({len(self):,} graphs)"

    def name(self, number: int) -> str:
        return self.files[number] if self.files else f"Graph {number} (counting from 0)"


def ensemble_like(model: Network, graphs: Any) -> Ensemble:
    """Each graph as a network on the model's agents, in their order, and turned into one as the model was."""
    single = isinstance(graphs, nx.Graph | Network | Mapping | str | os.PathLike)
    if single or not isinstance(graphs, Iterable) or getattr(graphs, "ndim", 3) != 3:
        raise InputError(
            f"network needs a list of graphs, as in [first, second], not a {type(graphs).__name__}."
        )
    given = graphs if isinstance(graphs, Ensemble) else Ensemble(list(graphs))
    if not len(given):
        raise InputError("network needs a list of one or more graphs.")
    networks = []
    for number, graph in enumerate(given):
        try:
            networks.append(_like(model, graph))
        except InputError as error:
            raise type(error)(f"{given.name(number)} cannot be swept. {error}") from None
    return Ensemble(networks, given.parameters, given.files)


def _like(model: Network, graph: Any) -> Network:
    if isinstance(graph, str | os.PathLike):
        raise InputError("It is a path. Read it first, with jaxrec.read_network.")
    options: dict[str, Any] = model.convention.options | (
        {} if hasattr(graph, "columns") else {"columns": None}
    )
    network = graph if isinstance(graph, Network) else Network(graph, **options)
    is_matrix = (hasattr(graph, "shape") and not hasattr(graph, "columns")) or (
        isinstance(graph, list | tuple) and network.agents == tuple(range(len(graph)))
    )
    if not is_matrix:
        if network.agents != model.agents:
            order = _places(model.agents, network.agents)
            network = Network(network.to_scipy()[order][:, order])
    elif network.size != model.size:
        raise InputError(
            f"It has {network.size} rows, and the scenario {model.size} agents. Give each a row."
        )
    # The agents' data is the scenario's.
    same = object.__new__(Network)
    vars(same).update(vars(network), roster=model.roster, convention=model.convention)
    return same


def _places(wanted: tuple[Hashable, ...], found: tuple[Hashable, ...]) -> list[int]:
    """Where each wanted agent stands. A file gives the text "7" where a graph has the number 7."""
    key: Any = str if set(wanted).isdisjoint(found) else lambda agent: agent
    places, known = {key(agent): place for place, agent in enumerate(found)}, set(map(key, wanted))
    faults = [f"lacks the agent {agent!r}" for agent in wanted if key(agent) not in places][:1]
    faults += [
        f"has an agent {agent!r} that the scenario lacks" for agent in found if key(agent) not in known
    ][:1]
    if faults or len(found) != len(wanted):
        raise InputError(
            f"It {', and '.join(faults) or 'has two ids that are written alike'}. All graphs must be on the "
            "scenario's agents. Add those without ties as nodes, or to a file through network.nodes."
        )
    return [places[key(agent)] for agent in wanted]

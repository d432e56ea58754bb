"""Many graphs on one set of agents, for a sweep."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from jaxrec.errors import InputError
from jaxrec.model.network import Network
from jaxrec.model.same_agents import network_like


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
    """Each graph as a network on the model's agents."""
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
            networks.append(network_like(model, graph))
        except InputError as error:
            raise type(error)(f"{given.name(number)} cannot be swept. {error}") from None
    return Ensemble(networks, given.parameters, given.files)

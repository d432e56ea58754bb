"""Another graph on the agents of a given network."""

import os
from collections.abc import Hashable
from typing import Any

from jaxrec._tracing import with_fields
from jaxrec.errors import InputError
from jaxrec.model.network import Network


def network_like(model: Network, graph: Any) -> Network:
    """The graph on the model's agents, in their order, and turned into a network as the model was."""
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
            network = Network(network.to_scipy()[order][:, order], negative="keep")
    elif network.size != model.size:
        raise InputError(
            f"It has {network.size} rows, and the scenario {model.size} agents. Give each a row."
        )
    # The agents' data is the scenario's.
    network = with_fields(network, roster=model.roster, convention=model.convention, signed=model.signed)
    network.check_weights(network.padded_weights)
    return network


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

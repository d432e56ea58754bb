"""Seeded random graphs on a problem's agents, from NetworkX."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from jaxrec._guards import check_whole, expect
from jaxrec.errors import InputError
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.studies.ensemble import Ensemble
from jaxrec.studies.scenario import Scenario


def random_networks(
    problem: Problem | Scenario, family: str, count: int, *, seed: int = 0, **parameters: Any
) -> Ensemble:
    """Undirected graphs on the problem's agents, as the values of `network` in a `sweep`.

    Args:
        problem: gives the agents. A scenario does too.
        family: `blocks`, `small-world`, `preferential` or `erdos-renyi`.
        count: how many graphs to draw for each combination of parameters.
        seed: selects the graphs. The k-th of each combination has the same random numbers.
        parameters: a number each, or a list to vary it. All families take `degree`, the mean number of
            neighbours, by default the problem's. `small-world` takes `rewiring` (0.1). `blocks` takes
            `homophily` (0.8), the expected share of ties within blocks, and `blocks` (2): an attribute's
            name, or a number of equal blocks in the order of the first topic's beliefs.

    Returns:
        A sequence of NetworkX graphs. Each parameter that varies becomes a column of the sweep's table.

    Example:
        graphs = jaxrec.random_networks(problem, "blocks", 3, degree=1, homophily=[0.5, 0.9])
    """
    problem = problem.problem if isinstance(problem, Scenario) else problem
    expect(problem, Problem, "a jaxrec.Problem or Scenario")
    if family not in FAMILIES:
        raise InputError(f"There is no family {family!r}. Choose among {', '.join(FAMILIES)}.")
    check_whole(count, "count", 1)
    check_whole(seed, "seed", 0)
    known = list(inspect.signature(FAMILIES[family]).parameters)[2:]
    for name in parameters.keys() - known:
        raise InputError(f"The family {family} has no parameter {name!r}. It has {', '.join(known)}.")
    axes = {name: _values(name, values) for name, values in parameters.items()}
    settings = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    edges = problem.network.edges
    usual = {"degree": len(edges | edges.transposed()) / edges.size}
    if family in ("small-world", "preferential"):
        usual["degree"] = max(2, 2 * round(usual["degree"] / 2))
    seeds, ids = np.random.SeedSequence(seed).generate_state(count).tolist(), dict(enumerate(problem.agents))
    graphs = []
    for setting, own_seed in itertools.product(settings, seeds):
        drawn, graph = FAMILIES[family](problem, own_seed, **usual | setting), nx.Graph()
        graph.add_nodes_from(problem.agents)
        graph.add_edges_from((ids[a], ids[b]) for a, b in drawn.edges)
        graphs.append(graph)
    varied = [name for name, values in axes.items() if len(values) > 1]
    return Ensemble(
        graphs,
        {f"network.{name}": np.repeat([setting[name] for setting in settings], count) for name in varied},
    )


def _values(name: str, values: Any) -> list[Any]:
    if name == "blocks" and isinstance(values, str):
        return [values]
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.array([])
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"must be a number or a list of numbers, not {values!r}.", argument=name)
    return numbers.tolist()


def _within(name: str, value: float, low: float, high: float, step: int = 0) -> None:
    if not low <= value <= high or (step and value % step):
        kind = ("a number", "a whole number", "an even number")[step]
        raise InputError(f"must be {kind} from {low:g} to {high:g} here, not {value:g}.", argument=name)


def _erdos_renyi(problem: Problem, seed: int, degree: float) -> nx.Graph:
    n = problem.network.size
    _within("degree", degree, 0, n - 1)
    return nx.fast_gnp_random_graph(n, degree / max(n - 1, 1), seed)


def _small_world(problem: Problem, seed: int, degree: float, rewiring: float = 0.1) -> nx.Graph:
    """The ring goes through the agents in their order."""
    _within("degree", degree, 2, problem.network.size - 1, step=2)
    _within("rewiring", rewiring, 0, 1)
    return nx.watts_strogatz_graph(problem.network.size, int(degree), rewiring, seed)


def _preferential(problem: Problem, seed: int, degree: float) -> nx.Graph:
    """Agents arrive in a random order, so that the hubs are not always the same."""
    n = problem.network.size
    _within("degree", degree, 2, n - 1, step=2)
    arrivals = np.random.default_rng(seed).permutation(n).tolist()
    return nx.relabel_nodes(nx.barabasi_albert_graph(n, int(degree) // 2, seed), dict(enumerate(arrivals)))


def _blocks(problem: Problem, seed: int, degree: float, homophily: float = 0.8, blocks: Any = 2) -> nx.Graph:
    n = problem.network.size
    _within("degree", degree, 0, n - 1)
    if isinstance(blocks, str):
        parts = Partition(problem.network.roster.column(blocks, "blocks"))
        order, sizes = np.argsort(parts.index, kind="stable"), parts.sizes
    else:
        _within("blocks", blocks, 2, n - 1, step=1)
        order = np.argsort(np.asarray(problem.dynamics.beliefs)[:, 0], kind="stable")
        sizes = np.bincount(np.arange(n) * int(blocks) // n)
    ties, inside = n * degree / 2, np.sum(sizes * (sizes - 1.0)) / 2
    between = n * (n - 1) / 2 - inside
    # There are only so many pairs within blocks, and so many between them.
    _within("homophily", homophily, max(0, 1 - between / max(ties, 1e-9)), min(1, inside / max(ties, 1e-9)))
    chances = (
        np.where(np.eye(len(sizes)), homophily / max(inside, 1), (1 - homophily) / max(between, 1)) * ties
    )
    drawn = nx.stochastic_block_model(sizes.tolist(), np.minimum(chances, 1).tolist(), seed=seed)
    return nx.relabel_nodes(drawn, dict(enumerate(order.tolist())))


FAMILIES: dict[str, Callable[..., nx.Graph]] = {
    "blocks": _blocks,
    "small-world": _small_world,
    "preferential": _preferential,
    "erdos-renyi": _erdos_renyi,
}

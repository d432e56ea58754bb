"""The few sets of agents that a plot tells apart."""

from collections import Counter
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.report.plots.style import COMMUNITY_COLOURS, plain

_MOST = len(COMMUNITY_COLOURS)


def members_by_label(problem: Problem, communities: Any, topic: int) -> dict[str, np.ndarray]:
    """Each community's agents, as positions. The smallest of many are joined as `others`.

    By default they are the attribute `community`, or the exposure groups if those are few, or else the
    agents with the lowest, middle and highest beliefs on the topic.
    """
    if not 0 <= topic < problem.topics:
        raise InputError(f"topic counts from 0 and must be below {problem.topics}, but is {topic}.")
    roster, groups = problem.network.roster, problem.groups
    named = roster.attributes.get("community", [None])
    if communities is None and all(isinstance(label, str | int) for label in named):
        communities = "community"
    if communities is not None:
        labels = list(roster.column(communities, "communities"))
        noun = communities if isinstance(communities, str) else "community"
    elif 1 < len(groups) <= min(2 * _MOST, len(roster.ids) / 2):
        labels, noun = [groups.labels[group] for group in groups.index], "group"
    else:
        return _by_belief(np.asarray(problem.dynamics.beliefs)[:, topic])
    counts = Counter(labels)
    kept = [label for label, _ in counts.most_common(_MOST if len(counts) <= _MOST else _MOST - 1)]
    kept.sort(key=lambda label: (0, label) if isinstance(label, int | float) else (1, str(label)))
    place = {label: part for part, label in enumerate(kept)}
    parts = np.array([place.get(label, len(kept)) for label in labels])
    names = [plain(label if isinstance(label, str) else f"{noun} {label}") for label in kept] + ["others"]
    # Trailing spaces keep labels apart that were cut to the same text.
    names = [name + " " * names[:part].count(name) for part, name in enumerate(names)]
    return {name: np.flatnonzero(parts == part) for part, name in enumerate(names) if (parts == part).any()}


def _by_belief(beliefs: np.ndarray) -> dict[str, np.ndarray]:
    values = np.unique(beliefs)
    if len(values) <= 3:
        return {f"belief {value:g}": np.flatnonzero(beliefs == value) for value in values}
    low, high = np.quantile(beliefs, [1 / 3, 2 / 3])
    thirds = {"low": beliefs < low, "middle": (low <= beliefs) & (beliefs <= high), "high": beliefs > high}
    return {f"{name} beliefs": np.flatnonzero(chosen) for name, chosen in thirds.items() if chosen.any()}

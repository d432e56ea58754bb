"""What a network's files hold, what was assumed in reading them, and what can be done at its size."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxrec.reading.networks import Reading
from jaxrec.synthesis.methods.registry import METHODS

_LISTED_CATEGORIES = 20


def inspect(reading: Reading, topics: int = 1) -> dict[str, Any]:
    """Plain data, as `jaxrec inspect --json` prints it."""
    ties, matrix = reading.ties, reading.ties.matrix
    linked = abs(matrix) + abs(matrix.T)
    degrees, weights = np.diff(linked.tocsr().indptr), matrix.data[matrix.data != 0]
    components, component = connected_components(linked, directed=False)
    notes, influences = list(reading.notes), ties.directed and reading.keys.arrow == "influences"
    if ties.negative and reading.keys.negative == "refuse":
        notes.append(
            f"Negative weights ({ties.negative:,}) are counted here. To design a policy, set "
            'network.negative = "drop" to leave them out, or "keep" if they stand for distrust.'
        )
    return {
        "format": reading.format,
        "agents": len(ties.agents),
        "edges": len(weights),
        "directed": ties.directed,
        "first_ties": [
            {"follower": b if influences else a, "followed": a if influences else b, "weight": weight}
            for a, b, weight in ties.first
        ],
        "repeats": ties.repeats,
        "self_loops": ties.self_loops,
        "zero_weights": ties.zeros,
        "negative_weights": ties.negative,
        "isolated": int(np.sum(degrees == 0)),
        "components": int(components),
        "largest_component": int(np.bincount(component).max()),
        "largest_degree": int(degrees.max()),
        "weight_range": [float(weights.min()), float(weights.max())] if len(weights) else None,
        "attributes": {name: _column(column) for name, column in ties.attributes.items()},
        "topics": topics,
        "methods": {name: method.pace(len(ties.agents) * topics) for name, method in METHODS.items()},
        "notes": notes,
    }


def _column(column: list[Any]) -> dict[str, Any]:
    counts = Counter(value for value in column if value is not None and value == value)
    numeric = bool(counts) and all(isinstance(value, int | float) and abs(value) < 1e308 for value in counts)
    return {
        "kind": "number" if numeric else "text",
        "distinct": len(counts),
        "missing": len(column) - counts.total(),
        "range": [min(counts), max(counts)] if numeric else None,
        "values": [str(value) for value, _ in counts.most_common()]
        if len(counts) <= _LISTED_CATEGORIES
        else None,
    }


def describe_column(column: dict[str, Any]) -> str:
    """An entry of `attributes`, in words."""
    if column["range"] is not None:
        kind = "numbers from {:g} to {:g}, ".format(*column["range"]) + f"{column['distinct']:,} distinct"
    else:
        kind = (
            ", ".join(map(repr, column["values"]))
            if column["values"]
            else f"text, {column['distinct']:,} distinct"
        )
    return kind + (f"; missing for {column['missing']:,} agents" if column["missing"] else "")

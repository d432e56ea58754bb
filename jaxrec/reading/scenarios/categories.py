"""Categories of opinion, such as party labels, as the numbers that the user gives them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.model.partition import Roster
from jaxrec.parsing.formats.edge_data import listed


def scored(
    roster: Roster, columns: Mapping[str, list[str]], categories: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """For each key, its columns as agents × topics. A column of other numbers stays as it is."""
    scores = {_folded(name): score for name, score in categories.items()}
    values = {key: [roster.column(name, key) for name in names] for key, names in columns.items()}
    used = False
    for key, names in columns.items():
        for topic, (name, column) in enumerate(zip(names, values[key], strict=True)):
            lacking = [value for value in dict.fromkeys(column) if _folded(value) not in scores]
            if not lacking:
                values[key][topic], used = [scores[_folded(value)] for value in column], True
            elif any(isinstance(value, str) for value in lacking) or (
                len(lacking) < len(set(column)) and all(isinstance(value, int) for value in column)
            ):
                raise InputError(
                    f"gives no number for {listed(lacking)} in the column {name!r}. Add each.",
                    argument="categories",
                )
    if not used:
        raise InputError(
            "fits no column of model.beliefs or model.initial. Name its column there.", argument="categories"
        )
    return {key: np.array(topics, float).T for key, topics in values.items()}


def _folded(value: Any) -> str:
    return re.sub(r"(?<=[0-9])\.0+$", "", str(value).strip().casefold())

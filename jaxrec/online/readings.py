"""Readings of opinions, which may have gaps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxrec.errors import InputError
from jaxrec.model.labelled import id_text, topic_order
from jaxrec.model.problem import Problem


def readings_of(problem: Problem, opinions: Any) -> Float[Array, "n m"]:
    """With NaN for every agent whom a table or a mapping leaves out."""
    if not hasattr(opinions, "keys"):
        if np.ma.is_masked(opinions):
            opinions = opinions.astype(float).filled(np.nan)
        if not hasattr(opinions, "shape") and not np.iterable(opinions):
            raise InputError(
                f"must have a reading for each agent, not {opinions!r:.60}.", argument="opinions"
            )
        return problem.as_opinions(
            opinions if isinstance(opinions, Array) else _numbers(opinions), "opinions"
        )
    if hasattr(opinions, "columns"):
        opinions = opinions.iloc[:, topic_order(list(opinions.columns), problem.topic_names, "opinions")]
    rows = (
        opinions.items()
        if isinstance(opinions, Mapping)
        else zip(opinions.index, opinions.to_numpy(), strict=True)
    )
    places: dict[Any, int] = {str(agent): place for place, agent in enumerate(problem.agents)}
    places |= {agent: place for place, agent in enumerate(problem.agents)}
    readings, read = np.full(problem.initial.shape, np.nan), set()
    for agent, row in rows:
        if (place := places.get(agent, places.get(id_text(agent)))) is None:
            raise InputError(
                f"has a reading for {agent!r}, who is no agent of this network. The ids begin "
                f"{', '.join(map(repr, problem.agents[:3]))}. Leave it out, or design for a network that "
                "has it.",
                argument="opinions",
            )
        if place in read or (values := _numbers(row)).size != problem.topics:
            raise InputError(
                f"must have one reading of {agent!r}, with a number for each of the {problem.topics} topics.",
                argument="opinions",
            )
        readings[place] = values.ravel()
        read.add(place)
    return problem.as_opinions(readings, "opinions")


def _numbers(values: Any) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"must hold numbers, with NaN for a gap ({error}).", argument="opinions") from None

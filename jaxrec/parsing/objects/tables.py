"""Lists of pairs and DataFrames, which are read as the table in a file is."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.objects.record import Converted, Options
from jaxrec.parsing.tables.cells import cell_text


def pairs_in(graph: Any, notes: list[str], options: Options) -> list[Sequence[Any]] | None:
    """The edges in a list of pairs or triples. A square list of numbers is a matrix."""
    is_collection = isinstance(graph, list | tuple | set | frozenset) or type(graph).__name__.endswith(
        ("EdgeView", "EdgeDataView")
    )
    if not (is_collection or (isinstance(graph, np.ndarray) and graph.ndim == 2 and options.columns)):
        return None
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in graph]
    if type(graph).__name__.endswith("MultiEdgeView"):
        rows = [row[:2] for row in rows]  # the third is a key
    if not rows or not all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows):
        return None
    if options.columns:
        return rows
    if len(rows[0]) not in (2, 3) or any(
        isinstance(end, complex) or (isinstance(end, float) and not end.is_integer())
        for row in rows
        for end in row[:2]
    ):
        return None
    if (
        not isinstance(graph, list | tuple)
        or len(rows) != len(rows[0])
        or not all(isinstance(cell, Real) for row in rows for cell in row)
    ):
        return sorted(rows, key=repr) if isinstance(graph, set | frozenset) else rows
    if all(row[0] != row[1] and all(row[2:]) for row in rows) and (
        len(rows) > 2 or rows[0][0] or rows[1][1] or rows[0][1] != rows[1][0]
    ):
        notes.append(
            "Took this square list as an adjacency matrix. If it lists edges, give columns=(1, 2); if not, "
            "pass an array."
        )
    return None


def frame_of_pairs(rows: list[Sequence[Any]]) -> Any:
    import pandas as pd

    names = (
        ["source", "target", "weight"]
        if len(rows[0]) <= 3
        else [f"column {place}" for place in range(1, len(rows[0]) + 1)]
    )
    records = [dict(zip(names, row, strict=False)) for row in rows]
    for record in records:
        if isinstance(record.get("weight"), Mapping):
            record |= {name: value for name, value in record.pop("weight").items() if name not in names[:2]}
    frame = pd.DataFrame(records, dtype=object)
    return (
        frame.assign(weight=[1 if pd.isna(value) else value for value in frame.weight])
        if "weight" in frame and isinstance(rows[0][-1], Mapping)
        else frame
    )


def from_table(frame: Any, options: Options, notes: list[str]) -> Converted:
    # These take a while to import, and most graphs are no tables.
    from pydantic import ValidationError

    from jaxrec.parsing.formats.tabular import read_table
    from jaxrec.parsing.network_keys import NetworkKeys
    from jaxrec.parsing.source import Source
    from jaxrec.parsing.ties import distinct_ties

    given: dict[str, Any] = options._asdict() | {
        "weight": {"weight": None, None: False}.get(options.weight, options.weight)
    }
    try:
        keys = NetworkKeys(edges="", **{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise InputError(f"must be {NetworkKeys.model_fields[name].description}.", argument=name) from None
    source = Source(frame, keys, "the table")
    try:
        ties = distinct_ties(read_table(source)[1])
    except InputError as error:
        raise type(error)(_for_python(str(error))) from None
    notes += map(_for_python, source.notes)
    originals = _by_text([frame.columns, frame.index, *(column for _, column in frame.items())], ties.agents)
    return Converted(ties.adjacency, originals, ties.attributes)


def _by_text(columns: list[Iterable[Any]], ids: list[Any]) -> list[Any]:
    """The ids as the table held them, since the text "7" and the tuple (0, 1) went through as text."""
    held: dict[str, Any] = {}
    for column in columns:
        held |= {cell_text(value).strip(): value for value in column if isinstance(value, str | tuple)}
    return [held.get(str(agent), agent) for agent in ids]


def _for_python(message: str) -> str:
    for key in ("directed", "weight", "repeats", "columns", "negative"):
        message = message.replace(f"network.{key} = ", f"{key}=").replace(f"network.{key}", key)
    message = (
        message.replace("weight=false", "weight=None").replace("=false", "=False").replace("=true", "=True")
    )
    return message.replace(", line ", ", row ") + " That key is for jaxrec.read_network." * (
        "network." in message.rstrip(".")
    )

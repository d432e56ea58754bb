"""Python objects whose values have labels: which are the agents' ids, and which the topics' names."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.tables.cells import ID_NAMES, plain_name

Topics = tuple[str, ...]

_FORM = 'a DataFrame, a named Series, or a mapping from names to columns, as in {"view": {id: value}}'


class InOrder(dict):
    """Columns that are known to be in the agents' order."""


def is_missing(value: Any) -> bool:
    """None, NaN, a masked entry, and pandas' NA and NaT."""
    if isinstance(value, float):
        return value != value
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def by_id(value: Any, ids: Sequence[Hashable]) -> Any:
    """Pairs of an id and a value as a mapping, as NetworkX's views give them; anything else as it is."""
    if type(value).__name__.endswith(("NodeDataView", "DegreeView")):
        return dict(value)
    # Two agents with the ids 0 and 1 could just as well hold those opinions.
    if (
        isinstance(value, list | tuple)
        and len(value) == len(ids)
        and (len(ids) > 2 or isinstance(ids[0], str))
    ):
        firsts = [pair[0] for pair in value if isinstance(pair, tuple) and len(pair) == 2]
        if all(isinstance(first, int | str | tuple | np.integer) for first in firsts) and set(firsts) == set(
            ids
        ):
            return dict(value)
    return value


def frame_columns(frame: Any, ids: Sequence[Hashable]) -> dict[Any, Any]:
    """A DataFrame's columns, each indexed by id. The ids are found as in a file, or else are the index."""
    if not hasattr(frame, "index"):
        raise InputError(
            f"A table must be a pandas DataFrame, not a {type(frame).__module__}. Use its to_pandas()."
        )
    if frame.columns.has_duplicates:
        raise InputError("A table of the agents has two columns with the same name. Give each its own.")
    key = _id_column(frame, ids)
    return dict((frame if key is None else frame.set_index(frame.columns[key])).items())


def _id_column(frame: Any, ids: Sequence[Hashable]) -> int | None:
    names, known = [plain_name(str(name)) for name in frame.columns], set(map(str, ids))
    if "id" in names:
        return names.index("id")

    def holds(labels: Any) -> bool:
        return known <= set(map(id_text, labels))

    indexed = holds(frame.index)
    if indexed and frame.index.name is not None:
        return None
    for place in (names.index(name) for name in ID_NAMES if name in names):
        if not indexed or holds(frame.iloc[:, place]):
            return place
    columns = [frame.iloc[:, place] for place in range(len(names))]
    holding = [
        place
        for place, column in enumerate(columns)
        if column.dtype.kind not in "b" + "f" * (len(names) == 1) and holds(column)
    ]
    if not indexed or not holding:
        return holding[0] if holding else None
    rivals = [place for place in holding if list(map(id_text, columns[place])) != list(map(str, frame.index))]
    if rivals and frame.index.dtype.kind in "iu" and len(known) > 2:
        name = frame.columns[rivals[0]]
        raise InputError(
            f"A table's ids could be its row numbers or {name!r}. Use set_index({name!r}), or for the row "
            "numbers, rename_axis('id')."
        )
    return None


def attribute_columns(attributes: Any, ids: Sequence[Hashable]) -> Mapping[str, Any]:
    """What was given as `attributes`, as columns by name."""
    if attributes is None or isinstance(attributes, InOrder):
        return attributes or {}
    if hasattr(attributes, "columns"):
        columns = frame_columns(attributes, ids)
    elif hasattr(attributes, "to_frame") and attributes.name is not None:
        columns = {attributes.name: attributes}
    elif isinstance(attributes, Mapping) and all(
        np.iterable(column) and not isinstance(column, str) for column in attributes.values()
    ):
        columns = {name: by_id(column, ids) for name, column in attributes.items()}
        _refuse_other_orders(columns, ids)
    else:
        raise InputError(f"must be {_FORM}.", argument="attributes")
    known = set(map(str, ids)) if any(hasattr(column, "keys") for column in columns.values()) else set()
    for name, column in columns.items():
        if hasattr(column, "keys") and len(column) and known.isdisjoint(map(id_text, column.keys())):
            raise InputError(
                f"has a column {name!r} with no agent's id. It must be {_FORM}.", argument="attributes"
            )
    return columns


def _refuse_other_orders(columns: Mapping[Any, Any], ids: Sequence[Hashable]) -> None:
    for name, column in columns.items():
        if plain_name(str(name)) in ID_NAMES and not hasattr(column, "keys") and len(columns) > 1:
            listed, own = list(map(id_text, column)), list(map(str, ids))
            if listed != own and set(listed) == set(own):
                raise InputError(
                    f"lists the agents under {name!r} in another order. To join by it, pass a DataFrame.",
                    argument="attributes",
                )


def id_text(label: Any) -> str:
    """A table holds whole numbers as floats once one is missing."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def as_frame(value: Any) -> Any:
    """A mapping from agents to mappings by topic, as a DataFrame; anything else as it is."""
    if isinstance(value, Mapping) and value and all(hasattr(row, "keys") for row in value.values()):
        import pandas as pd

        return pd.DataFrame(
            [dict(row) for row in value.values()], pd.Index(value, name="id", tupleize_cols=False)
        )
    return value


def topic_labels(value: Any, ids: Sequence[Hashable]) -> Topics:
    """The names that opinions give their topics: a DataFrame's columns, or attributes' names."""
    if hasattr(value := as_frame(value), "columns"):
        return tuple(map(str, frame_columns(value, ids)))
    named = isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)
    return tuple(value) if named and len(set(value)) == len(value) else ()


def topic_order(labels: Sequence[Any], topics: Topics, name: str) -> list[int]:
    """Where each topic stands among these labels. Labels that name no topic are taken in their order."""
    texts = list(map(str, labels))
    numbered = [f"topic_{number}" for number in range(1, len(texts) + 1)]
    for wanted in (topics, numbered):
        for spell in (str, plain_name):
            places = {spell(text): place for place, text in enumerate(texts)}
            if len(places) == len(texts) == len(wanted) and places.keys() == set(map(spell, wanted)):
                return [places[spell(topic)] for topic in wanted]
    # As in war_0 for war.
    named = [
        [
            place
            for place, topic in enumerate(topics)
            if topic.casefold() in re.split(r"[\W_]+", text.casefold()) or topic == text
        ]
        for text in texts
    ]
    if any(places and place not in places for place, places in enumerate(named)):
        raise InputError(
            f"has the topics {texts}, but the problem has {list(topics)}. Name them alike.", argument=name
        )
    return list(range(len(texts)))


def labelled_like(model: Any, values: np.ndarray, ids: Sequence[Hashable], topics: Topics) -> Any:
    """Agents × topics, with the rows and columns of a DataFrame, Series or mapping. Others' rows are NaN."""
    import pandas as pd

    columns = (
        frame_columns(model, ids) if hasattr(model, "columns") else {getattr(model, "name", None): model}
    )
    labels = list(next(iter(columns.values())).keys())
    rows = pd.Index(list(map(str, ids))).get_indexer(list(map(id_text, labels)))
    values = np.vstack([values, np.full(values.shape[1], np.nan)])[rows]
    if not hasattr(model, "columns"):
        entries = values[:, 0] if values.shape[1] == 1 else list(values)
        return (
            pd.Series(entries, model.index, name=model.name)
            if hasattr(model, "index")
            else dict(zip(labels, entries, strict=True))
        )
    order = np.argsort(topic_order(list(columns), topics, "opinions"))
    filled = model.copy()
    filled[list(columns)] = values[:, order]
    return filled

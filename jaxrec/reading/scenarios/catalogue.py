"""A platform's catalogue, from a table with a row for each item and a column for each topic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxrec.model.labelled import Topics
from jaxrec.model.platform_arguments import names_items
from jaxrec.parsing.node_table import table_rows
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, TOTALS, counts_rows, is_number, plain_name


def read_catalogue(source: Source, topics: Topics) -> Any:
    """The items' positions; as a DataFrame if the columns have names, by which topics are then matched."""
    rows, wanted = table_rows(source), set(map(plain_name, topics))
    top = rows.row(0)
    named = any(plain_name(name) in wanted or names_items(name) for name in top)
    header = top if named or not any(map(is_number, top)) else None
    if header is None and len(top) > 1 and counts_rows(top):
        raise source.error(
            "its first row could number the columns, or be an item. Add a header that names the topics."
        )
    rows = rows if header is None else rows.body()
    if len(rows) > 1 and plain_name(last := rows.row(len(rows) - 1)[0]) in TOTALS:
        source.note(f"skipped the row {last!r} on line {rows.lines[-1]}.")
        rows = rows.without({len(rows) - 1})
    if not len(rows):
        raise source.error("it lists no item. Give a row for each, with a position on each topic.")
    names = header or [f"column {number}" for number in range(1, len(rows.columns) + 1)]
    kept = []
    by_name = bool(wanted) and wanted <= set(map(plain_name, names))
    for column, name in enumerate(names):
        words = all(not is_number(text) and text.lower() not in MISSING for text in rows.columns[column])
        if plain_name(name) in wanted if by_name else not (words or names_items(name)):
            kept.append(column)
    if not kept:
        raise source.error("it has no column of numbers. Give each item a position on each topic.")
    if header is None and len(kept) > 1 and len(rows) > 2 and counts_rows(rows.columns[kept[0]]):
        raise source.error(
            "its first numbers could count the items, or be their positions. Add a header that calls that "
            "column id, or names its topic."
        )
    if unused := [name or "the first" for column, name in enumerate(names) if column not in kept]:
        source.note(f"these columns are not taken as positions on a topic: {', '.join(unused)}.")
    if len(kept) > 1 and not by_name:
        source.note("its columns do not name the topics, so they are taken in their order.")
    positions = np.column_stack([rows.numbers(column) for column in kept])
    return (
        positions if header is None else pd.DataFrame(positions, columns=[names[column] for column in kept])
    )


def inline_catalogue(items: Mapping[str, Any], topics: Topics) -> Any:
    """A TOML table has a position for each item's name; or, if it names the topics, a column for each."""
    if set(items) == set(topics) and len({np.size(column) for column in items.values()}) == 1:
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in items.items()})
    return list(items.values())

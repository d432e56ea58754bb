"""Tables of data on agents, joined to a graph by id and never by position."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from jaxrec.parsing.formats.edge_data import listed
from jaxrec.parsing.formats.headers import is_row_number_heading
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import (
    ID_NAMES,
    TOTALS,
    as_ids,
    counts_rows,
    is_number,
    plain_name,
    whole_numbers,
)
from jaxrec.parsing.tables.frames import frame_in, frame_records
from jaxrec.parsing.tables.rows import Rows, read_records, rectangular
from jaxrec.parsing.tables.splitting import Records

_SHEETS = ("nodes", "node", "nodelist", "agents", "vertices", "attributes", "people")


def table_rows(source: Source, sheet: str | None = None) -> Rows:
    """The rows of a table about agents: a text file, a workbook or a DataFrame."""
    names = (*ID_NAMES, plain_name(source.keys.id or "id"))

    def is_header(fields: Sequence[str], names: Sequence[str] = names) -> bool:
        return (
            len(fields) > 1
            and any(plain_name(name) in names for name in fields)
            and not any(map(is_number, fields))
        )

    if (frame := frame_in(source)) is None:
        # Netzschleuder's starts with "# index".
        commented = partial(is_header, names=(*names, "index"))
        return rectangular(
            source, read_records(source, is_header, (sheet, "network.sheet", _SHEETS), None, commented)
        )
    # An unnamed index holds the ids unless a column does.
    named = any(plain_name(str(name)) in names for name in frame.columns)
    records = frame_records(
        frame, "" if named else "index" if counts_rows(list(map(str, frame.index))) else "id"
    )
    return rectangular(source, Records(records, list(range(len(records)))))


def _with_header(graph: Graph, rows: Rows) -> Rows:
    """A table whose first row is already an agent's gets the headings id, column_2, column_3, ..."""
    first, (own, *others) = rows.row(0), plain_ids(rows.columns[0])
    named = any(
        plain_name(name) in (*ID_NAMES, plain_name(rows.source.keys.id or "id")) for name in first[:1]
    )
    isolated = all(map(is_number, (own, *others[:100]))) and not counts_rows(first)
    if (
        rows.commented
        or rows.source.frame is not None
        or named
        or own in others
        or not (own in graph.ids or isolated)
    ):
        return rows
    names = ["id", *(f"column_{column}" for column in range(2, len(first) + 1))]
    rows.source.note(f"it has no header, so its columns are called {listed(names)}.")
    columns = [[name, *column] for name, column in zip(names, rows.columns, strict=True)]
    return dataclasses.replace(rows, columns=columns, lines=[rows.lines[0], *rows.lines])


def _id_column(rows: Rows) -> int:
    """The column that the user named, or one called `id` or the like, or the first but for row numbers."""
    header, wanted = rows.row(0), rows.source.keys.id
    names = [plain_name(name) for name in header]
    if wanted is not None and plain_name(wanted) in names:
        return names.index(plain_name(wanted))
    for name in ("index",) * rows.commented + ID_NAMES:
        if name in names:
            return names.index(name)
    return 0


def join_node_table(graph: Graph, source: Source) -> Graph:
    """The graph with the table's columns. Agents that only the table lists join it without edges."""
    rows = _with_header(graph, table_rows(source, source.keys.sheet))
    header, body, key = rows.row(0), rows.body(), _id_column(rows)
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise rows.error(0, f"{count} columns are called {name!r}. Start with a row of distinct names.")
    if source.keys.id is not None and plain_name(header[key]) != plain_name(source.keys.id):
        raise rows.error(
            0, f"network.id is {source.keys.id!r}, but the columns are {listed(header)}. Name one."
        )
    if source.keys.id is None and plain_name(header[key]) not in ID_NAMES and not rows.commented:
        key = _unnamed_id_column(graph, header, body)
    if (
        len(body)
        and plain_name(last := body.columns[key][-1] or body.columns[0][-1]) in TOTALS
        and last not in graph.ids
    ):
        source.note(f"skipped the row {last!r} on line {body.lines[-1]}.")
        body = body.without({len(body) - 1})
    row_of = _rows_by_id(body, key)
    rows_of_agents = match_agents(graph, source, row_of, header[key])
    added = {agent: row for agent, row in row_of.items() if row not in rows_of_agents}
    if added:
        source.note(f"kept the agents that have no edges ({len(added):,}), such as {next(iter(added))}.")
    order = [*rows_of_agents, *added.values()]
    attributes = {name: [*column, *[None] * len(added)] for name, column in graph.attributes.items()}
    for column, name in enumerate(header):
        if name:
            values = body.values(column)
            attributes[name] = [values[row] for row in order]
    return dataclasses.replace(graph, ids=[*graph.ids, *added], attributes=attributes)


def match_agents(graph: Graph, source: Source, row_of: Mapping[str, int], key_name: str) -> dict[int, str]:
    """Each agent's row, in the graph's order, with the id that the table gives it."""
    attempts: list[tuple[str, Sequence[Any], Callable[[str], str]]] = [("", graph.ids, str)]
    attempts.append(("ignoring case", graph.ids, str.casefold))
    # Where the table uses none of the ids, it may use the labels or numbers that the file also gives.
    if row_of.keys().isdisjoint(graph.ids):
        attempts += [
            (f"by their {name!r}", column, str)
            for name, column in graph.attributes.items()
            if name.lower() in ("id", "label", "name")
        ]
    for how, column, spell in attempts:
        ids = {spell(agent): agent for agent in row_of}
        found = [ids.get(spell(str(agent))) for agent in column]
        matched = {row_of[agent]: agent for agent in found if agent is not None}
        if len(ids) == len(row_of) and len(matched) == len(graph.ids):
            if how:
                source.note(f"matched the agents {how}.")
            return matched
    lacking = [agent for agent in graph.ids if agent not in row_of]
    raise source.error(
        f"there is no row for agent {lacking[0]} of {graph.source.path.name}, "
        "who would lack beliefs and other data "
        f"({len(lacking):,} missing in all). {_remedy(graph.ids, list(row_of), key_name)}"
    )


def plain_ids(column: list[str]) -> list[str]:
    return whole_numbers(column) or column


def _unnamed_id_column(graph: Graph, header: list[str], body: Rows) -> int:
    known = set(graph.ids)
    holding = [place for place, column in enumerate(body.columns) if known <= set(plain_ids(column))]
    numbered = is_row_number_heading(header[0]) and counts_rows(body.columns[0])
    rivals = [place for place in holding if plain_ids(body.columns[place]) != body.columns[0]]
    if numbered and 0 in holding and rivals:
        raise body.source.error(
            f"the ids could be its row numbers or {header[rivals[0]]!r}. Call their column id, "
            "or name it in network.id."
        )
    key = holding[0] if holding and numbered else 0
    body.source.note(f"took column {key + 1}, {header[key]!r}, as the ids. To use another, set network.id.")
    return key


def _rows_by_id(body: Rows, key: int) -> dict[str, int]:
    row_of: dict[str, int] = {}
    for row, agent in enumerate(plain_ids(body.columns[key])):
        if not agent:
            raise body.error(row, "the id is blank. Give every row one.")
        if row_of.setdefault(agent, row) != row:
            raise body.error(
                row,
                f"agent {agent} is also on line {body.lines[row_of[agent]]}. Keep one row, or to average "
                "opinions over time, name this file in network.opinions.",
            )
    return row_of


def _remedy(in_edges: list[str], in_table: list[str], key_name: str) -> str:
    edges, table = as_ids(in_edges), as_ids(in_table)
    if table and isinstance(edges[0], int) and isinstance(table[0], int):
        offset = min(edges) - min(table)
        if offset and {agent - offset for agent in edges} <= set(table):
            return (
                f"The ids seem offset: the edges count from {min(edges)} and the table from {min(table)}. "
                "Number both alike."
            )
    return f"Add a row for each agent, with its id under {key_name!r}, or name the column in network.id."

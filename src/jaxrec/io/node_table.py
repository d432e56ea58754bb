"""Tables of data on agents, joined to a graph by id and never by position."""

import dataclasses
from collections import Counter
from pathlib import Path

from jaxrec.errors import InputError
from jaxrec.io.graph import Graph
from jaxrec.io.rows import Rows, as_typed, read_rows


def join_node_table(graph: Graph, path: Path) -> Graph:
    """The graph with the table's columns. Agents that only the table lists join it without edges."""
    rows = read_rows(path)
    header, body = rows.first(), rows.rest()
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise rows.error(0, f"{count} columns are called {name!r}. Start with a row of distinct names.")
    key = next((column for column, name in enumerate(header) if name.lower() == "id"), 0)
    row_of = _rows_by_id(body, key)
    lacking = [agent for agent in graph.ids if agent not in row_of]
    if lacking:
        raise InputError(
            f"{path} has no row for agent {lacking[0]} of {graph.path.name}, who would lack beliefs "
            f"and other data ({len(lacking)} missing in all). {_remedy(graph.ids, list(row_of), header[key])}"
        )
    ids = list(dict.fromkeys([*graph.ids, *row_of]))
    added = len(ids) - len(graph.ids)
    attributes = {name: [*column, *[None] * added] for name, column in graph.attributes.items()}
    for name, column in zip(header, body.columns, strict=True):
        if name:
            attributes[name] = as_typed([column[row_of[agent]] for agent in ids])
    notes = [f"{path.name}: kept the agents that have no edges ({added:,})."] if added else []
    if header[key].lower() != "id":
        notes.append(f"{path.name}: took the first column, {header[key]!r}, as the ids.")
    return dataclasses.replace(graph, ids=ids, attributes=attributes, notes=(*graph.notes, *notes))


def _rows_by_id(body: Rows, key: int) -> dict[str, int]:
    row_of: dict[str, int] = {}
    for row, agent in enumerate(body.columns[key]):
        if not agent:
            raise body.error(row, "the id is blank. Give every row one.")
        if row_of.setdefault(agent, row) != row:
            raise body.error(row, f"agent {agent} is also on line {body.lines[row_of[agent]]}. Keep one row.")
    return row_of


def _remedy(in_edges: list[str], in_table: list[str], key_name: str) -> str:
    if key_name in in_edges:
        return "The table seems to lack a header. Start it with a row of names, such as id,belief."
    edges, table = as_typed(in_edges), as_typed(in_table)
    if table and isinstance(edges[0], int) and isinstance(table[0], int):
        offset = min(edges) - min(table)
        if offset and {agent - offset for agent in edges} <= set(table):
            return (
                f"The ids seem offset: the edges count from {min(edges)} and the table from {min(table)}. "
                "Number both alike."
            )
    return f"Add a row for each agent, with its id in the column {key_name!r}."

"""Edge lists: `a b`, `a b weight` or `a b {'weight': w}`, and tables with or without a header."""

import ast
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxrec._warnings import filtered
from jaxrec.parsing.formats.edge_data import listed, relation_rows
from jaxrec.parsing.formats.headers import is_commented_header, named_ends
from jaxrec.parsing.formats.records import columns_of, named_weights
from jaxrec.parsing.formats.roles import Roles, has_dictionaries, says_direction
from jaxrec.parsing.graph import Graph, graph_of_ends, with_whole_ids
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, SPREADSHEET_ERROR, as_column, is_number
from jaxrec.parsing.tables.frames import frame_in, frame_records
from jaxrec.parsing.tables.rows import Rows, no_tie_words, read_records
from jaxrec.parsing.tables.splitting import Records

# NetworkX's commonest dictionary, which is many times faster to match than to parse.
_ONLY_WEIGHT = re.compile(r"\{'weight': ([0-9.e+-]+)\}")
_NUMPY_SCALAR = re.compile(r"\bnp\.(?:float|u?int|str_)[0-9]*(?=\()")
_SHEETS = ("edges", "edge", "edgelist", "links", "ties", "network", "adjacency", "matrix")
_CODES = ("-1", "-9", "-99", "-999")
_LONGEST_DICTIONARY = 10_000


def network_records(source: Source, text: str | None = None) -> Records:
    """The table in a network's file, or in a part of its text."""

    def is_header(fields: Sequence[str]) -> bool:
        return named_ends(fields) is not None and not any(name[-1].isdigit() for name in fields)

    if (frame := frame_in(source)) is not None:
        labels = set(map(str, frame.columns))
        numbered = frame.index.dtype.kind in "iu" and set(map(str, frame.index[: len(labels) + 1])) != labels
        return Records(rows := frame_records(frame, None if numbered else ""), list(range(len(rows))))
    sheet = source.keys.variable, "network.variable", _SHEETS
    return read_records(source, is_header, sheet, text, is_commented_header)


def edge_graph(rows: Rows, roles: Roles) -> Graph:
    source, ends = rows.source, (rows.columns[roles.source], rows.columns[roles.target])
    columns = {name: rows.columns[column] for name, column in roles.data.items()}
    if has_dictionaries(rows):
        columns = columns_of(source, [_dictionary(rows, row) for row in range(len(rows))])
        weights = named_weights(source, columns, rows.lines)
    else:
        weights = np.ones(len(rows)) if roles.weight is None else rows.weights(roles.weight)
    graph = dataclasses.replace(graph_of_ends(source, *ends, weights), lines=np.array(rows.lines))
    nobody = _ids_of_nobody(rows, ends, graph.ids)
    kept = relation_rows(source, columns)
    kept = np.ones(len(rows), bool) if kept is None else kept
    graph = graph.only(kept)
    for column in (column for name, column in columns.items() if says_direction(name, column)):
        graph = graph.with_directions(
            np.array([text.lower() in ("directed", "") for text in column])[kept], None
        )
    graph = with_whole_ids(graph.without(nobody))
    if roles.classes is None:
        return graph
    attributes = (
        {"class": as_column([roles.classes.get(agent, "") for agent in graph.ids])} if roles.classes else {}
    )
    return dataclasses.replace(graph, directed=False, attributes=attributes)


def _ids_of_nobody(rows: Rows, ends: tuple[list[str], list[str]], ids: list[str]) -> set[str]:
    """The ends that `network.no_tie` lists. Raises at others that can be no ids, as NA among numbers."""
    source, absent = rows.source, no_tie_words(rows.source)
    nobody = {
        agent
        for agent in ids
        if absent and agent.lower() in absent and (agent in _CODES or not is_number(agent))
    }
    odd = [
        agent
        for agent in ids
        if agent.lower() in MISSING or agent in _CODES or "\n" in agent or SPREADSHEET_ERROR.match(agent)
    ]
    for agent in (agent for agent in odd if agent not in nobody):
        row = min(column.index(agent) for column in ends if agent in column)
        remedy = f'If it stands for nobody, set network.no_tie = ["{agent}"]'
        if "\n" in agent:
            raise rows.error(row, "an id runs past the end of the line. Check the quotation marks.")
        if not agent:
            raise rows.error(row, f"an id is blank. Give both ends of every edge. {remedy}.")
        if source.keys.no_tie is not None:
            continue
        if agent not in _CODES and (
            not agent.isalpha() or all(is_number(other) or other in odd for other in ids)
        ):
            raise rows.error(
                row, f"an edge has the end {agent!r}. {remedy}; if it is an id, set network.no_tie = []."
            )
        source.note(f"took {agent!r} as an id. {remedy}.")
    if nobody:
        source.note(f"dropped the edges with the end {listed(sorted(nobody))}, and kept their other ends.")
    return nobody


def _dictionary(rows: Rows, row: int) -> dict[str, str]:
    """The values as text. They are parsed as literals, and never executed."""
    text = rows.columns[2][row].strip()
    if simple := _ONLY_WEIGHT.fullmatch(text):
        return {"weight": simple[1]}
    try:
        with filtered():
            values = ast.literal_eval(_NUMPY_SCALAR.sub("", text[:_LONGEST_DICTIONARY]))
        return {str(name): str(value) for name, value in values.items()}
    except (ValueError, TypeError, SyntaxError, AttributeError, OverflowError, RecursionError, MemoryError):
        raise rows.error(
            row, f"{text[:60]!r} is not a weight. Write plain values, as in {{'weight': 0.5}}."
        ) from None

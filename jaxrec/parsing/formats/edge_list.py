"""Edge lists: `a b`, `a b weight` or `a b {'weight': w}`, and tables with or without a header."""

import ast
import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxrec.parsing.formats.edge_data import refuse_unused, relation_rows, wanted_weight, weight_column
from jaxrec.parsing.formats.headers import has_header, is_row_number_heading, named_ends
from jaxrec.parsing.formats.records import columns_of, named_weights
from jaxrec.parsing.graph import Graph, graph_of_ends
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import are_unix_times, counts_rows, is_number, plain_name, whole_numbers
from jaxrec.parsing.tables.rows import Rows, read_rows

# NetworkX's commonest dictionary, which is many times faster to match than to parse.
_ONLY_WEIGHT = re.compile(r"\{'weight': ([0-9.e+-]+)\}")
_NUMPY_SCALAR = re.compile(r"\bnp\.(?:float|u?int|str_)[0-9]*(?=\()")
_SHEETS = ("edges", "edge", "edgelist", "links", "ties", "network", "adjacency", "matrix")
_GEPHI_TYPES = {"directed", "undirected", "mutual", ""}
_LONGEST_DICTIONARY = 10_000


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns of the source, the target and the weight. `data` has all but the ends, by name."""

    source: int
    target: int
    weight: int | None
    data: dict[str, int]


def network_rows(source: Source, text: str | None = None) -> Rows:
    """The table in a network's file, or in a part of its text."""

    def is_header(fields: Sequence[str]) -> bool:
        return named_ends(fields) is not None and not any(name[-1].isdigit() for name in fields)

    return read_rows(source, is_header, (source.keys.variable, "network.variable", _SHEETS), text)


def find_roles(rows: Rows) -> tuple[Rows, Roles]:
    """The rows below any header, and what each column is."""
    if len(rows.columns) < 2:
        raise rows.error(0, "an edge needs two ids. Write one edge a line, as 'a b' or 'a,b,weight'.")
    first = rows.row(0)
    if (
        rows.source.keys.header is not False
        and not named_ends(first)
        and "weight" in map(plain_name, first[:2])
    ):
        raise rows.error(0, "the header does not name both ends of an edge. Call them source and target.")
    if not has_header(rows):
        return rows, _unnamed_roles(rows)
    header, body, note = rows.row(0), rows.body(), rows.source.note
    if not len(body):
        raise rows.source.error("it has a header but no edges. Write one edge a line below it.")
    numbered = (
        len(header) > 2
        and is_row_number_heading(header[0])
        and (header[0] in ("", "#") or counts_rows(body.columns[0]))
    )
    ends = named_ends(header) or (int(numbered), numbered + 1)
    if not named_ends(header) and numbered and not is_number(body.columns[0][0]):
        raise rows.error(
            0,
            "the rows have names, as in a matrix, but the table is not square. For an edge list, "
            "call the columns of the ends source and target.",
        )
    if not named_ends(header):
        note(f"took the first row as a header, with edges from {header[ends[0]]!r} to {header[ends[1]]!r}.")
    others = [column for column in range(numbered, len(header)) if column not in ends]
    data = {header[column] or f"column {column + 1}": column for column in others}
    if type(rows.source.keys.weight) is int:
        return body, Roles(*ends, _numbered_weight(rows, others), data)
    if _dictionaries(body):
        return body, Roles(*ends, None, data)
    name = weight_column(
        rows.source, {name: body.columns[column] for name, column in data.items()}, guess=len(data) == 1
    )
    return body, Roles(*ends, None if name is None else data[name], data)


def edge_graph(rows: Rows, roles: Roles) -> Graph:
    source, ends = rows.source, (rows.columns[roles.source], rows.columns[roles.target])
    columns = {name: rows.columns[column] for name, column in roles.data.items()}
    if _dictionaries(rows):
        columns = columns_of([_dictionary(rows, row) for row in range(len(rows))])
        weights = named_weights(source, columns, rows.lines)
    else:
        weights = np.ones(len(rows)) if roles.weight is None else rows.numbers(roles.weight)
    graph = dataclasses.replace(graph_of_ends(source, *ends, weights), lines=np.array(rows.lines))
    for fault in (agent for agent in graph.ids if not agent or "\n" in agent):
        row = min(column.index(fault) for column in ends if fault in column)
        if fault:
            raise rows.error(row, "an id runs past the end of the line. Check the quotation marks.")
        raise rows.error(row, "an id is blank. Give both ends of every edge.")
    if whole := whole_numbers(graph.ids):
        source.note("read ids that are written as floats, such as 1.0, as whole numbers.")
        ids, position = np.unique(whole, return_inverse=True)
        graph = dataclasses.replace(
            graph, ids=ids.tolist(), sources=position[graph.sources], targets=position[graph.targets]
        )
    kept = relation_rows(source, columns)
    kept = np.ones(len(rows), bool) if kept is None else kept
    for name, column in columns.items():
        # Gephi says of each edge whether it is directed.
        if plain_name(name) == "type" and {text.lower() for text in column} <= _GEPHI_TYPES:
            return graph.only(kept).with_directions(
                np.array([text.lower() in ("directed", "") for text in column])[kept], None
            )
    return graph.only(kept)


def _unnamed_roles(rows: Rows) -> Roles:
    source, width = rows.source, len(rows.columns)
    first, wanted = rows.row(0), wanted_weight(source)
    if source.keys.header is None and len(rows) > 1:
        below = {*rows.columns[0][1:], *rows.columns[1][1:]}
        if not any(is_number(end) or end in below for end in first[:2]):
            source.note("took the first row as an edge. If it is a header, set network.header = true.")
    if _dictionaries(rows):
        return Roles(0, 1, None, {})
    start = int(wanted != 3 and _starts_with_row_numbers(rows))
    others = list(range(start + 2, width))
    if isinstance(wanted, str):
        refuse_unused(source, "weight", "no header, so its columns go by number")
    weight = _numbered_weight(rows, others) if wanted else None
    if wanted is None and others:
        weight = others[0]
        if are_unix_times(rows.columns[weight]):
            source.note(
                f"took column {weight + 1} for times. If it holds weights, set network.weight = {weight + 1}."
            )
            weight = None
        elif len(others) > 1:
            source.note(
                f"took column {weight + 1} of {width} as the weights. To use another, set network.weight."
            )
    return Roles(start, start + 1, weight, {})


def _starts_with_row_numbers(rows: Rows) -> bool:
    """A ring or a tree also counts up in its first column, so the third must look like ids."""
    if len(rows.columns) < 3 or len(rows) < 2 or not counts_rows(rows.columns[0]):
        return False
    second, third = set(rows.columns[1]), set(rows.columns[2])
    if not any(map(is_number, second | third)):
        rows.source.note("took the first column for row numbers.")
        return True
    if (
        len(rows) > 4
        and len(second | third) < len(rows)
        and len(third) > 2
        and len(second & third) > len(second) / 2
        and all(map(str.isdecimal, third))
    ):
        raise rows.source.error(
            "its first column could number the rows, or be the edges' sources. Add a header such as "
            "row,source,target, or if the third column holds weights set network.weight = 3."
        )
    return False


def _numbered_weight(rows: Rows, others: list[int]) -> int:
    column = int(rows.source.keys.weight or 0) - 1
    if column not in others:
        free = ", ".join(str(other + 1) for other in others) or "none"
        raise rows.source.error(
            f"network.weight is {column + 1}, but the columns besides the ends are: {free}. Name one."
        )
    return column


def _dictionaries(rows: Rows) -> bool:
    return len(rows.columns) == 3 and rows.columns[2][0].startswith("{")


def _dictionary(rows: Rows, row: int) -> dict[str, str]:
    """The values as text. They are parsed as literals, and never executed."""
    text = rows.columns[2][row].strip()
    if simple := _ONLY_WEIGHT.fullmatch(text):
        return {"weight": simple[1]}
    try:
        with warnings.catch_warnings(action="ignore"):
            values = ast.literal_eval(_NUMPY_SCALAR.sub("", text[:_LONGEST_DICTIONARY]))
        return {str(name): str(value) for name, value in values.items()}
    except (ValueError, TypeError, SyntaxError, AttributeError, OverflowError, RecursionError, MemoryError):
        raise rows.error(
            row, f"{text[:60]!r} is not a weight. Write plain values, as in {{'weight': 0.5}}."
        ) from None

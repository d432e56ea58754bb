"""Edge lists: `a b`, `a b weight` or `a b {'weight': w}`, and tables with or without a header."""

import ast
import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.formats.edge_data import (
    RELATIONS,
    WEIGHTS,
    listed,
    possible_weights,
    refuse_unused,
    relation_rows,
    wanted_weight,
    weight_column,
)
from jaxrec.parsing.formats.ends import Column, find_ends
from jaxrec.parsing.formats.headers import has_header, is_row_number_heading, named_ends
from jaxrec.parsing.formats.records import columns_of, named_weights
from jaxrec.parsing.graph import Graph, graph_of_ends, with_whole_ids
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import (
    MISSING,
    TIMES,
    TRUTH,
    are_unix_times,
    are_years,
    as_column,
    counts_rows,
    is_date,
    is_number,
    plain_name,
)
from jaxrec.parsing.tables.frames import frame_in, frame_records
from jaxrec.parsing.tables.rows import Rows, read_records
from jaxrec.parsing.tables.splitting import Records

# NetworkX's commonest dictionary, which is many times faster to match than to parse.
_ONLY_WEIGHT = re.compile(r"\{'weight': ([0-9.e+-]+)\}")
_NUMPY_SCALAR = re.compile(r"\bnp\.(?:float|u?int|str_)[0-9]*(?=\()")
_SHEETS = ("edges", "edge", "edgelist", "links", "ties", "network", "adjacency", "matrix")
_HEADING = re.compile(r"[A-Za-z]\w*")
_GEPHI_TYPES = {"directed", "undirected", "mutual", ""}
_LONGEST_DICTIONARY = 10_000


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns of the source, the target and the weight. `data` has all but the ends, by name.

    `contacts` says that it is laid out as SocioPatterns': time, two agents, and perhaps the class of each.
    """

    source: int
    target: int
    weight: int | None
    data: dict[str, int]
    contacts: bool = False


def network_records(source: Source, text: str | None = None) -> Records:
    """The table in a network's file, or in a part of its text."""

    def is_header(fields: Sequence[str]) -> bool:
        return named_ends(fields) is not None and not any(name[-1].isdigit() for name in fields)

    def is_commented_header(fields: Sequence[str]) -> bool:
        roles = any(plain_name(name) in (*TIMES, "weight") for name in fields)
        return named_ends(fields) is not None or (
            roles and len(fields) > 2 and all(map(_HEADING.fullmatch, fields))
        )

    if (frame := frame_in(source)) is not None:
        numbered = frame.index.dtype.kind in "iu" and set(map(str, frame.index)) != set(
            map(str, frame.columns)
        )
        return Records(rows := frame_records(frame, None if numbered else ""), list(range(len(rows))))
    sheet = source.keys.variable, "network.variable", _SHEETS
    return read_records(source, is_header, sheet, text, is_commented_header)


def find_roles(rows: Rows) -> tuple[Rows, Roles]:
    """The rows below any header, and what each column is."""
    if len(rows.columns) < 2:
        raise rows.error(0, "an edge needs two ids. Write one edge a line, as 'a b' or 'a,b,weight'.")
    header, keys = rows.row(0), rows.source.keys
    if not has_header(rows):
        if keys.header is None and keys.columns is None and "weight" in map(plain_name, header[:2]):
            raise _ends_not_named(rows)
        return rows, _unnamed_roles(rows)
    body = rows.body()
    if not len(body):
        raise rows.source.error("it has a header but no edges. Write one edge a line below it.")
    unnamed = keys.columns is None and not named_ends(header)
    if unnamed and len(header) == 2 and "weight" in map(plain_name, header):
        raise _ends_not_named(rows)
    if unnamed and len(header) > 2 and header[0] in ("", "#") and not is_number(body.columns[0][0]):
        raise rows.error(
            0,
            "the rows have names, as in a matrix, but the table is not square. For an edge list, "
            "name the columns of the ends in network.columns.",
        )
    ends = find_ends(body, header)
    numbered = is_row_number_heading(header[0]) and (header[0] in ("", "#") or counts_rows(body.columns[0]))
    others = [column for column in range(numbered, len(header)) if column not in ends]
    data = {}
    for column in others:
        data[header[column] if header[column] and header[column] not in data else f"column {column + 1}"] = (
            column
        )
    if type(keys.weight) is int:
        return body, Roles(*ends, _numbered_weight(rows, others), data)
    return body, Roles(*ends, None if _dictionaries(body) else _named_weight(body, ends, data), data)


def _ends_not_named(rows: Rows) -> InputError:
    return rows.error(0, "the header does not name both ends of an edge. Call them source and target.")


def _named_weight(body: Rows, ends: tuple[int, int], data: dict[str, int]) -> int | None:
    source, columns = body.source, {name: body.columns[column] for name, column in data.items()}
    # Below a header in a comment, as with none, the weight comes first.
    name = weight_column(source, columns, guess=len(data) == 1 or body.commented)
    if source.keys.weight is None and plain_name(name or "") not in WEIGHTS:
        _ask_among_relations(body, ends, columns, name)
    words = [
        other for other, texts in columns.items() if other != name and not any(map(is_number, texts[:1000]))
    ]
    if unused := [
        other for other in words if any(columns[other]) and not _is_understood(other, columns[other])
    ]:
        source.note(f"did not use the edges' {listed(unused)}.")
    return None if name is None else data[name]


def _is_understood(name: str, texts: Sequence[str]) -> bool:
    return plain_name(name) in (*RELATIONS, "id") or _says_direction(name, texts)


def _says_direction(name: str, texts: Sequence[str]) -> bool:
    """Gephi says of each edge whether it is directed."""
    return plain_name(name) == "type" and {text.lower() for text in set(texts)} <= _GEPHI_TYPES


def _ask_among_relations(
    body: Rows, ends: tuple[int, int], columns: Mapping[str, Sequence[str]], chosen: str | None
) -> None:
    """In a table of pairs with a column for each relation, a row is not yet a tie."""
    names = possible_weights(columns) + [
        name
        for name, texts in columns.items()
        if {text.lower() for text in set(texts[:1000])} <= TRUTH.keys() | MISSING and any(texts)
    ]
    if not names or names == [chosen]:
        return
    absent = np.array(
        [
            [
                text.lower() in MISSING or not TRUTH.get(text.lower(), text).strip("0.,")
                for text in columns[name]
            ]
            for name in names
        ]
    )
    pairs = set(map(frozenset, zip(*(body.columns[end] for end in ends), strict=True)))
    agents = len(frozenset().union(*pairs))
    complete = agents > 2 and sum(len(pair) == 2 for pair in pairs) == agents * (agents - 1) // 2
    if (complete and absent.any()) or (len(names) > 1 and absent.all(0).any() and chosen is None):
        values = (
            name.removeprefix("column ") if name.startswith("column ") else f'"{name}"' for name in names[:6]
        )
        answers = " or ".join(f"network.weight = {value}" for value in values)
        raise body.source.error(
            f"it lists pairs with and without a tie, in {listed(names)}. Say which column holds the ties: "
            f"{answers}. If every row is one, set network.weight = false."
        )


def edge_graph(rows: Rows, roles: Roles) -> Graph:
    source, ends = rows.source, (rows.columns[roles.source], rows.columns[roles.target])
    columns = {name: rows.columns[column] for name, column in roles.data.items()}
    if _dictionaries(rows):
        columns = columns_of(source, [_dictionary(rows, row) for row in range(len(rows))])
        weights = named_weights(source, columns, rows.lines)
    else:
        weights = np.ones(len(rows)) if roles.weight is None else rows.weights(roles.weight)
    graph = dataclasses.replace(graph_of_ends(source, *ends, weights), lines=np.array(rows.lines))
    for fault in (agent for agent in graph.ids if not agent or "\n" in agent):
        row = min(column.index(fault) for column in ends if fault in column)
        if fault:
            raise rows.error(row, "an id runs past the end of the line. Check the quotation marks.")
        raise rows.error(row, "an id is blank. Give both ends of every edge.")
    graph = with_whole_ids(graph)
    if roles.contacts:
        graph = dataclasses.replace(graph, directed=False, attributes=_classes(rows, graph))
    kept = relation_rows(source, columns)
    kept = np.ones(len(rows), bool) if kept is None else kept
    for name, column in columns.items():
        if _says_direction(name, column):
            return graph.only(kept).with_directions(
                np.array([text.lower() in ("directed", "") for text in column])[kept], None
            )
    return graph.only(kept)


def _unnamed_roles(rows: Rows) -> Roles:
    source, wanted, ends = rows.source, wanted_weight(rows.source), find_ends(rows, None)
    if source.keys.header is None and len(rows) > 1:
        below = {text for end in ends for text in rows.columns[end][1:]}
        if not any(is_number(name := rows.columns[end][0]) or name in below for end in ends):
            source.note("took the first row as an edge. If it is a header, set network.header = true.")
    if _dictionaries(rows):
        return Roles(*ends, None, {})
    others = [column for column in range(len(rows.columns)) if column not in ends]
    if isinstance(wanted, str):
        refuse_unused(source, "weight", "no header, so its columns go by number")
    if wanted is not None:
        return Roles(*ends, _numbered_weight(rows, others) if wanted else None, {})
    if ends == (1, 2) and _are_contacts(rows):
        source.note(
            "read as undirected contacts, with the time in column 1. To weight each pair by its number of "
            'contacts, set network.repeats = "sum".'
        )
        return Roles(*ends, None, {}, contacts=True)
    weight = _unnamed_weight(rows, ends, others)
    if unused := [str(column + 1) for column in others if column != weight]:
        took = (
            "" if weight is None else f"took column {weight + 1} of {len(rows.columns)} as the weights, and "
        )
        source.note(
            f"{took}did not use column {', '.join(unused[:12])}. To weight by one, set network.weight."
        )
    return Roles(*ends, weight, {})


def _unnamed_weight(rows: Rows, ends: tuple[int, int], others: list[int]) -> int | None:
    """The column after the ends, unless it holds times or words; or one of fractions before them."""
    before = [column for column in others if column < max(ends)]
    before = [
        column
        for column in before
        if any("." in text and is_number(text) for text in rows.columns[column][:50])
    ]
    for place in [
        *(column for column in before if not Column(column, "", rows.columns[column]).is_time),
        *others[max(ends) - 1 :],
    ][:1]:
        texts = rows.columns[place]
        if are_unix_times(texts) or are_years(texts) or is_date(texts[0]):
            rows.source.note(
                f"took column {place + 1} for times. If it holds weights, set network.weight = {place + 1}."
            )
        elif any(is_number(text) or text.lower() in (*TRUTH, "nan", "inf") for text in set(texts)):
            if len(others) > 1:
                _ask_among_relations(
                    rows,
                    ends,
                    {f"column {other + 1}": rows.columns[other] for other in others},
                    f"column {place + 1}",
                )
            return place
    return None


def _are_contacts(rows: Rows) -> bool:
    """SocioPatterns records who faces whom every 20 seconds."""
    step = Column(0, "", rows.columns[0]).step
    return len(rows.columns) in (3, 5) and step > 0 and step % 20 == 0 and _class_of(rows) is not None


def _class_of(rows: Rows) -> dict[str, str] | None:
    """None if the last two columns are not each a property of one end."""
    if len(rows.columns) == 3:
        return {}
    pairs = {pair for end in (1, 2) for pair in zip(rows.columns[end], rows.columns[end + 2], strict=True)}
    return classes if len(classes := dict(pairs)) == len(pairs) else None


def _classes(rows: Rows, graph: Graph) -> dict[str, list[Any]]:
    if not (classes := _class_of(rows)):
        return {}
    rows.source.note("took columns 4 and 5 as the agents' attribute 'class'.")
    return {"class": as_column([classes.get(agent, "") for agent in graph.ids])}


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

"""What each column of an edge table is: an end, the weight, or something that a note names."""

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import pairwise

import networkx as nx

from jaxrec.errors import InputError
from jaxrec.parsing.formats.edge_data import (
    RELATIONS,
    WEIGHTS,
    listed,
    possible_weights,
    refuse_unused,
    wanted_weight,
    weight_column,
)
from jaxrec.parsing.formats.ends import Column, find_ends
from jaxrec.parsing.formats.headers import has_header, is_row_number_heading, named_ends
from jaxrec.parsing.tables.cells import (
    MARKS,
    MISSING,
    TRUTH,
    are_calendar_numbers,
    are_unix_times,
    counts_rows,
    is_date,
    is_number,
    plain_name,
)
from jaxrec.parsing.tables.rows import Rows

_GEPHI_TYPES = {"directed", "undirected", "mutual", ""}
# A table lists all pairs if it has this share of those within its components.
_NEARLY_ALL = 0.9

Ends = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns of the source, the target and the weight.

    Attributes:
        data: all but the ends, by name.
        classes: for contacts as SocioPatterns lays them out, each agent's class if it is given.
    """

    source: int
    target: int
    weight: int | None
    data: dict[str, int]
    classes: dict[str, str] | None = None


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
    data: dict[str, int] = {}
    for column in others:
        name = header[column]
        data[name if name and name not in data else f"column {column + 1}"] = column
    if type(keys.weight) is int:
        return body, Roles(*ends, _numbered_weight(rows, others), data)
    return body, Roles(*ends, None if has_dictionaries(body) else _named_weight(body, ends, data), data)


def _ends_not_named(rows: Rows) -> InputError:
    return rows.error(0, "the header does not name both ends of an edge. Call them source and target.")


def _named_weight(body: Rows, ends: Ends, data: dict[str, int]) -> int | None:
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
    return plain_name(name) in (*RELATIONS, "id") or says_direction(name, texts)


def says_direction(name: str, texts: Sequence[str]) -> bool:
    """Gephi says of each edge whether it is directed."""
    return plain_name(name) == "type" and {text.lower() for text in set(texts)} <= _GEPHI_TYPES


def _ask_among_relations(
    body: Rows, ends: Ends, columns: Mapping[str, Sequence[str]], chosen: str | None
) -> None:
    """In a table of all pairs, a row is not yet a tie."""
    values = {name: {text.lower() for text in set(texts)} for name, texts in columns.items()}
    names = possible_weights(columns)
    names += [name for name, held in values.items() if held - MISSING and held <= MARKS.keys() | MISSING]
    absent = any(
        text in MISSING or not MARKS.get(text, text).strip("0.,") for name in names for text in values[name]
    )
    if absent and names != [chosen] and _lists_all_pairs(body, ends):
        keys = (
            name.removeprefix("column ") if name.startswith("column ") else f'"{name}"' for name in names[:6]
        )
        answers = " or ".join(f"network.weight = {key}" for key in keys)
        raise body.source.error(
            f"it lists pairs with and without a tie, in {listed(names)}. Say which column holds the ties: "
            f"{answers}. If every row is one, set network.weight = false."
        )


def _lists_all_pairs(body: Rows, ends: Ends) -> bool:
    """Within each class or village, if there are several."""
    pairs = nx.Graph((a, b) for a, b in zip(*(body.columns[end] for end in ends), strict=True) if a != b)
    sizes = [len(component) for component in nx.connected_components(pairs)]
    return max(sizes, default=0) > 2 and pairs.size() >= _NEARLY_ALL * sum(
        size * (size - 1) / 2 for size in sizes
    )


def _unnamed_roles(rows: Rows) -> Roles:
    source, wanted, ends = rows.source, wanted_weight(rows.source), find_ends(rows, None)
    if source.keys.header is None and len(rows) > 1:
        below = {text for end in ends for text in rows.columns[end][1:]}
        if not any(is_number(name := rows.columns[end][0]) or name in below for end in ends):
            source.note("took the first row as an edge. If it is a header, set network.header = true.")
    if has_dictionaries(rows):
        return Roles(*ends, None, {})
    others = [column for column in range(len(rows.columns)) if column not in ends]
    if isinstance(wanted, str):
        refuse_unused(source, "weight", "no header, so its columns go by number")
    if wanted is not None:
        return Roles(*ends, _numbered_weight(rows, others) if wanted else None, {})
    if ends == (1, 2) and (classes := _classes_of_contacts(rows)) is not None:
        source.note(
            "read as undirected contacts, with the time in column 1"
            + " and the agents' attribute 'class' in columns 4 and 5" * bool(classes)
            + '. To weight each pair by its number of contacts, set network.repeats = "sum".'
        )
        return Roles(*ends, None, {}, classes)
    weight = _unnamed_weight(rows, ends, others)
    if unused := [str(column + 1) for column in others if column != weight]:
        took = "" if weight is None else f"took column {weight + 1} as the weights, and "
        source.note(
            f"{took}did not use column {', '.join(unused[:12])}. To weight by one, set network.weight."
        )
    return Roles(*ends, weight, {})


def _unnamed_weight(rows: Rows, ends: Ends, others: list[int]) -> int | None:
    """A column of fractions before the ends, or else the next after them; unless it holds times or words."""
    before = [place for place in others if place < max(ends) and _holds_amounts(rows.columns[place])]
    place = next(iter(before or [place for place in others if place > max(ends)]), None)
    if place is None:
        return None
    texts, key = rows.columns[place], f"network.weight = {place + 1}"
    if are_unix_times(texts) or are_calendar_numbers(texts) or is_date(texts[0]):
        rows.source.note(f"took column {place + 1} for times. If it holds weights, set {key}.")
        return None
    if not any(is_number(text) or text.lower() in (*TRUTH, "nan", "inf") for text in set(texts)):
        return None
    column = Column(place, "", texts)
    if (
        len(column.values) > 4
        and column.step
        and (texts[0] == "0" or int(texts[-1]) >= max(1000, 2 * int(texts[0])))
    ):
        raise rows.source.error(
            f"{column} never falls, so it could hold times or weights. Say which: network.weight = false or "
            f"{key}."
        )
    if len(others) > 1:
        columns = {f"column {other + 1}": rows.columns[other] for other in others}
        _ask_among_relations(rows, ends, columns, f"column {place + 1}")
    return place


def _holds_amounts(texts: Sequence[str]) -> bool:
    """Fractions that do not rise like a clock."""
    try:
        values = [float(text) for text in texts[:1000]]
    except ValueError:
        return False
    rising = len(values) > 2 and all(earlier <= later for earlier, later in pairwise(values))
    return not (all(map(float.is_integer, values)) or rising or are_unix_times(texts[:1000]))


def _classes_of_contacts(rows: Rows) -> dict[str, str] | None:
    """None unless it is as SocioPatterns writes: who faces whom every 20 seconds, and perhaps classes."""
    step = Column(0, "", rows.columns[0]).step
    if len(rows.columns) not in (3, 5) or not step or step % 20:
        return None
    pairs = {
        pair
        for ids, labels in zip(rows.columns[1:3], rows.columns[3:], strict=False)
        for pair in zip(ids, labels, strict=True)
    }
    return classes if len(classes := dict(pairs)) == len(pairs) else None


def _numbered_weight(rows: Rows, others: list[int]) -> int:
    column = int(rows.source.keys.weight or 0) - 1
    if column not in others:
        free = ", ".join(str(other + 1) for other in others) or "none"
        raise rows.source.error(
            f"network.weight is {column + 1}, but the columns besides the ends are: {free}. Name one."
        )
    return column


def has_dictionaries(rows: Rows) -> bool:
    return len(rows.columns) == 3 and rows.columns[2][0].startswith("{")

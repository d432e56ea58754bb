"""The header of an edge table: whether there is one, and which columns hold the ends."""

import re
from collections.abc import Sequence

from jaxrec.parsing.tables.cells import counts_rows, is_number, plain_name
from jaxrec.parsing.tables.rows import Rows

_END_NAMES = (
    *(("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"), ("src", "dest")),
    *(("src", "tgt"), ("src", "trg"), ("ego", "alter"), ("follower", "followed"), ("follower", "followee")),
    *(("sender", "receiver"), ("sender", "recipient"), ("origin", "destination")),
)
_NOUN = "(?:node|vertex|user|agent|person|actor|character|id|name)"
_AROUND = re.compile(rf"^{_NOUN}+(?=.)|(?<=.){_NOUN}+$")
_NUMBERED_END = re.compile(rf"{_NOUN}+([12ab])")
_ROW_NUMBERS = ("", "index", "row", "no", "nr", "n", "unnamed0", "id", "edge", "edgeid", "rownumber", "rowno")


def named_ends(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if their names tell, as `from_id` or `node_2` do."""
    names = [_AROUND.sub("", plain_name(name)) for name in header]
    for source, target in _END_NAMES:
        if source in names and target in names:
            return names.index(source), names.index(target)
    ends = [column for column, name in enumerate(header) if _NUMBERED_END.fullmatch(plain_name(name))]
    return (ends[0], ends[1]) if len(ends) == 2 and not any(map(is_number, header)) else None


def names_its_ends(rows: Rows) -> bool:
    """Whether the first row has such names, which are not themselves ids, as `user1` may be."""
    first = rows.row(0)
    ends = named_ends(first)
    if ends is None or not _NUMBERED_END.fullmatch(plain_name(first[ends[0]])):
        return ends is not None
    below = {text for end in ends for text in rows.columns[end][1:1000] if text != first[end]}
    return not any(
        _NUMBERED_END.fullmatch(plain_name(text)) or text[:-1] == first[ends[0]][:-1] for text in below
    )


def has_header(rows: Rows) -> bool:
    """A header has known names, or words that stand above nothing but numbers."""
    if rows.source.keys.header is not None:
        return rows.source.keys.header
    first = rows.row(0)
    if names_its_ends(rows) or (len(first) > 2 and first[0] in ("", "#")):
        return True
    above_numbers = [
        len(rows) > 1 and bool(name) and not is_number(name) and all(map(is_number, column[1:1000]))
        for name, column in zip(first, rows.columns, strict=True)
    ]
    ids = {*rows.columns[0][1:], *rows.columns[1][1:]}
    # pandas numbers the columns that have no names.
    if counts_rows(first) and len(ids) > 1 and not any(map(is_number, ids)):
        return True
    return all(above_numbers[:2]) or (
        any(above_numbers[2:]) and not any(map(is_number, first)) and ids.isdisjoint(first[:2])
    )


def is_row_number_heading(name: str) -> bool:
    return plain_name(name) in _ROW_NUMBERS

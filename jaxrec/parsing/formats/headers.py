"""The header of an edge table: whether there is one, and which columns hold the ends."""

import re
from collections.abc import Iterable, Sequence

from jaxrec.parsing.tables.cells import TIMES, counts_rows, is_date, is_number, plain_name
from jaxrec.parsing.tables.rows import Rows

_END_NAMES = (
    *(("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"), ("src", "dest")),
    *(("src", "tgt"), ("src", "trg"), ("ego", "alter"), ("follower", "followed"), ("follower", "followee")),
    *(("sender", "receiver"), ("sender", "recipient"), ("origin", "destination")),
    *(("caller", "callee"), ("nominator", "nominee"), ("respondent", "nominee"), ("tail", "head")),
    *(("citing", "cited"), ("retweeter", "retweeted"), ("sender", "target")),
)
_NOUN = "(?:node|vertex|user|agent|person|actor|character|id|name)"
_AROUND = re.compile(rf"^{_NOUN}+(?=.)|(?<=.){_NOUN}+$")
_NUMBERED_END = re.compile(rf"{_NOUN}+([0-3abc]){_NOUN}?")
_NUMBERED = re.compile(r"(\D+?)0?([0-9]{1,6})")
_HEADING = re.compile(r'"?[^\W\d][\w .()-]*"?')
_USUAL_STEMS = ("v", "x", "var", "col", "column", "friend", "name", "alter", "choice")
_ROW_NUMBERS = ("", "index", "row", "no", "nr", "n", "unnamed0", "id", "edge", "edgeid", "rownumber", "rowno")


def named_ends(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if their names tell, as `from_id` or `node_2` do."""
    names = [_AROUND.sub("", plain_name(name)) for name in header]
    for source, target in _END_NAMES:
        if source in names and target in names:
            ends = names.index(source), names.index(target)
            # Fields disagree on which of these two comes first.
            return (min(ends), max(ends)) if source == "tail" else ends
    found = {
        column: end[1]
        for column, name in enumerate(header)
        if (end := _NUMBERED_END.fullmatch(plain_name(name)))
    }
    if sorted(found.values()) not in (["1", "2"], ["a", "b"]) or any(map(is_number, header)):
        return None
    return min(found), max(found)


def names_its_ends(rows: Rows) -> bool:
    """Whether the first row has such names, which are not themselves ids, as `user1` may be."""
    first = rows.row(0)
    ends = named_ends(first)
    if ends is None or not _NUMBERED_END.fullmatch(plain_name(first[ends[0]])):
        return ends is not None
    below = {text for end in ends for text in rows.columns[end][1:1000] if text != first[end]}
    return not any(
        _NUMBERED_END.fullmatch(plain_name(text)) or text.rstrip("0123456789") == first[ends[0]][:-1]
        for text in below
    )


def numbered_series(first: Sequence[str], below: Iterable[str]) -> dict[str, list[int]]:
    """The columns of each run of headings such as `V1, V2`, by their stem, unless ids look like that."""
    runs: dict[str, dict[int, int]] = {}
    for column, name in enumerate(first):
        if found := _NUMBERED.fullmatch(plain_name(name)):
            runs.setdefault(found[1], {})[int(found[2])] = column
    runs = {
        stem: run for stem, run in runs.items() if len(run) > 1 >= min(run) and max(run) - min(run) < len(run)
    }
    stems = {found[1] for text in (below if runs else ()) if (found := _NUMBERED.fullmatch(plain_name(text)))}
    # Ids such as a1, a2, b1, b2 have many stems.
    return {
        stem: list(run.values())
        for stem, run in runs.items()
        if stem not in stems
        and (len(stems) < 2 or stem in _USUAL_STEMS or not _NUMBERED.fullmatch(plain_name(first[0])))
    }


def is_commented_header(fields: Sequence[str]) -> bool:
    """Whether a comment lists the columns, as `# time u v` does, and is no sentence about them."""
    if len(fields) < 2 or not all(map(_HEADING.fullmatch, fields)):
        return False
    if ends := named_ends(fields):
        return abs(ends[0] - ends[1]) == 1
    return len(fields) > 2 and any(plain_name(name) in (*TIMES, "weight") for name in (fields[0], fields[-1]))


def has_header(rows: Rows) -> bool:
    """A header has known names, or words that stand above nothing but numbers."""
    if rows.source.keys.header is not None:
        return rows.source.keys.header
    first, wanted = rows.row(0), rows.source.keys.columns or ()
    if (
        rows.commented
        or rows.source.frame is not None
        or any(isinstance(name, str) and name in first for name in wanted)
    ):
        return True
    unnamed_corner = len(first) > 2 and first[0] in ("", "#")
    if names_its_ends(rows) or (
        unnamed_corner and (counts_rows(first[1:]) or not any(map(is_number, first)))
    ):
        return True
    series = numbered_series(first, (text for column in rows.columns for text in column[1:50]))
    if any(len(columns) > 2 or len(rows) > 1 for columns in series.values()):
        return True
    above_numbers = [
        len(rows) > 1 and bool(name) and not _is_value(name) and all(map(_is_value, column[1:1000]))
        for name, column in zip(first, rows.columns, strict=True)
    ]
    ids = {*rows.columns[0][1:], *rows.columns[1][1:]}
    # pandas numbers the columns that have no names.
    if counts_rows(first) and len(ids) > 1 and not any(map(is_number, ids)):
        return True
    if all(above_numbers[:2]):
        return True
    if len(first) < 3 or any(map(_is_value, first)) or not ids.isdisjoint(first[:2]):
        return False
    return any(above_numbers[2:]) or (any(above_numbers) and first[2] not in {*ids, *rows.columns[2][1:]})


def _is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


def is_row_number_heading(name: str) -> bool:
    return plain_name(name) in _ROW_NUMBERS

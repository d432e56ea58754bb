"""A table's rows, all of one length, without the titles and blank columns that stood around them."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import (
    MARKS,
    MISSING,
    as_column,
    cell_text,
    counts_rows,
    decimal_marks,
    is_number,
    plain_name,
    to_number,
)
from jaxrec.parsing.tables.splitting import Record, Records, split_lines
from jaxrec.parsing.tables.workbook import is_workbook, sheet_records

_MOST_TITLE_LINES = 20


@dataclass(frozen=True)
class Rows:
    """Cells of text, stored by column.

    Attributes:
        lines: the line of the file on which each row stands.
        delimiter: a space for any white space; None in a workbook.
        commented: whether the header stood in a comment.
    """

    source: Source
    columns: list[list[str]]
    lines: list[int]
    delimiter: str | None
    commented: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, row: int) -> list[str]:
        return [column[row] for column in self.columns]

    def without(self, rows: Collection[int]) -> "Rows":
        kept = [row for row in range(len(self)) if row not in rows]
        columns = [[column[row] for row in kept] for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=[self.lines[row] for row in kept])

    def body(self) -> "Rows":
        """What stands below the header, without the copies of it that joining files leaves."""
        header = self.row(0)
        return self.without(
            {
                row
                for row, text in enumerate(self.columns[-1])
                if text == header[-1] and self.row(row) == header
            }
            if not all(map(is_number, filter(None, header)))
            else {0}
        )

    def error(self, row: int, message: str) -> InputError:
        return self.source.error(message, self.lines[row])

    def numbers(self, column: int, blank: float | None = None) -> np.ndarray:
        """A column that must hold numbers; a blank cell too, unless a value is given for it."""
        texts, values = self.columns[column], {} if blank is None else {"": blank}
        mark = self._mark(column)
        for text in dict.fromkeys(texts).keys() - values.keys():
            try:
                values[text] = to_number(text, mark)
            except ValueError:
                raise self._first_fault(texts, mark, blank) from None
        return np.fromiter(map(values.__getitem__, texts), float, len(texts))

    def weights(self, column: int, blank: float | None = None) -> np.ndarray:
        """Like `numbers`, with 0 for a word that `network.no_tie` lists, and 1 and 0 for yes and no."""
        texts, absent = self.columns[column], no_tie_words(self.source)
        distinct = set(texts)
        # Where ties are marked, a blank is none.
        blank = 0.0 if blank is None and any(text.lower() in MARKS for text in distinct) else blank
        meanings = {
            text: "0" if text.lower() in absent else MARKS.get(text.lower(), text) for text in distinct
        }
        meant = [meanings[text] for text in texts] if set(meanings.values()) != distinct else texts
        unknown = {text for text in meanings.values() if text.lower() in MISSING and (text or blank is None)}
        for row in (row for row, text in enumerate(meant if unknown else ()) if text in unknown):
            fault = f"{texts[row]!r} is not a number" if texts[row] else "a number is missing"
            raise self.error(
                row, f'{fault}. Write one, or if it stands for no tie, set network.no_tie = ["{texts[row]}"].'
            )
        if meant is texts:
            return self.numbers(column, blank)
        return dataclasses.replace(self, columns=[meant, *self.columns]).numbers(0, blank)

    def values(self, column: int) -> list[Any]:
        """A column of data, as numbers if it holds numbers."""
        return as_column(self.columns[column], self._mark(column))

    def _mark(self, column: int) -> str | None:
        """A column's decimal mark, by its cells or else the table's. None leaves it to each cell."""
        if self.source.keys.decimal:
            return "," if self.source.keys.decimal == "comma" else "."
        texts = self.columns[column]
        if own := decimal_marks(texts):
            return own.pop() if len(own) == 1 else None
        if any("," in text for text in texts):
            return next(iter(self._table_marks)) if len(self._table_marks) == 1 else None
        return None if self.delimiter != "," and "," in self._table_marks else "."

    @cached_property
    def _table_marks(self) -> set[str]:
        return decimal_marks(chain.from_iterable(self.columns))

    def _first_fault(self, texts: list[str], mark: str | None, blank: float | None) -> InputError:
        def is_faulty(text: str) -> bool:
            try:
                to_number(text, mark)
            except ValueError:
                return bool(text) or blank is None
            return False

        row = next(row for row, text in enumerate(texts) if is_faulty(text))
        if mark is None and is_number(texts[row]):
            return self.error(
                row,
                f"the mark in {texts[row]!r} could be for decimals or thousands. "
                'Set network.decimal to "comma" or "point".',
            )
        fault = f"{texts[row][:60]!r} is not a number" if texts[row] else "a number is missing"
        return self.error(row, f"{fault}. Write one such as 0.5.")


def no_tie_words(source: Source) -> set[str]:
    """The values of `network.no_tie` as they would be written, in small letters."""
    return {cell_text(value).strip().lower() for value in source.keys.no_tie or ()}


def read_records(
    source: Source,
    is_header: Callable[[Sequence[str]], bool],
    sheet: tuple[str | None, str, Collection[str]],
    text: str | None = None,
    is_commented_header: Callable[[Sequence[str]], bool] | None = None,
) -> Records:
    """The table in a text file or workbook, below any title.

    Args:
        is_header: recognises a header for certain, so that whatever stands above it is a title.
        sheet: how to choose a workbook's sheet, as in `sheet_records`.
        text: the part of the file to read, if not all.
        is_commented_header: recognises one in a comment, if that takes another test.
    """
    if is_workbook(source):
        table = Records(*sheet_records(source, *sheet))
    else:
        table = split_lines(source, source.text if text is None else text, is_commented_header or is_header)
    if not table.commented and (titles := _title_lines(table.rows, is_header, table.delimiter)):
        source.note(f"skipped the title above line {table.lines[titles]}.")
        return table._replace(rows=table.rows[titles:], lines=table.lines[titles:])
    return table


def rectangular(source: Source, table: Records, remedy: str = "") -> Rows:
    """`remedy` says what else rows of unequal length could mean."""
    records, lines = table.rows, table.lines
    if _lacks_first_heading(records):
        records = [("", *records[0]), *records[1:]]
    elif len(set(map(len, records))) > 1:
        records = _of_one_width(source, records, lines, remedy)
    columns = [[record[column].strip() for record in records] for column in range(len(records[0]))]
    if not any(map(any, columns)):
        raise source.error("there are no rows of data. Check that it is the right file.")
    return Rows(
        source, [column for column in columns if any(column)], lines, table.delimiter, table.commented
    )


def _of_one_width(source: Source, records: list[Record], lines: list[int], remedy: str) -> list[Record]:
    """Delimiters may trail off unevenly. A row that really has other fields is an error."""
    width = len(records[0])
    while width > 1 and not records[0][width - 1].strip():
        width -= 1
    for record, line in zip(records, lines, strict=True):
        if len(record) < width or any(field.strip() for field in record[width:]):
            raise source.error(
                f"found {len(record)} fields, but line {lines[0]} has {width}. "
                "Give every row the same fields, "
                "put a field that holds the delimiter in quotation marks, and start a comment with #."
                f"{remedy}",
                line,
            )
    return [record[:width] for record in records]


def _title_lines(
    records: list[Record], is_header: Callable[[Sequence[str]], bool], delimiter: str | None
) -> int:
    top = [
        [field.strip() for field in record if field.strip()] for record in records[: 10 * _MOST_TITLE_LINES]
    ]
    for row, fields in enumerate(top[:_MOST_TITLE_LINES]):
        if is_header(fields) and not any(_is_data(above, top[row + 1 :]) for above in top[:row]):
            return row
    width = Counter(map(len, top[len(top) // 2 :])).most_common(1)[0][0]
    for row, fields in enumerate(top[: min(_MOST_TITLE_LINES, len(top) - 1)]):
        # Among names, a line of other words could be an edge that lacks a field.
        above_numbers = len(top) > row + 2 and all(map(is_number, top[-1][:2]))
        sentence = (
            delimiter == " "
            and len(fields) != width
            and above_numbers
            and not _lacks_first_heading(records[row:])
        )
        if not (len(fields) == 1 < width or sentence) or _is_data(fields, top[row + 1 :]):
            return row
    return 0


def _is_data(fields: list[str], below: list[list[str]]) -> bool:
    """Whether a line starts as rows do: with a number, or with a name that stands again below."""
    numbered = all(map(is_number, fields[:2]))
    return numbered or any(name in row for name in fields[:2] if not is_number(name) for row in below)


def _lacks_first_heading(records: list[Record]) -> bool:
    """R writes none above its row names, which count the rows, repeat the headings, or are new."""
    header, body = records[0], records[1:]
    if (
        len(body) < 2
        or any(len(record) != len(header) + 1 for record in body)
        or not any(record[-1].strip() for record in body)
    ):
        return False
    names, labels = {plain_name(name) for name in header}, [record[0].strip() for record in body]
    if len(names) > 2 and names == set(map(plain_name, labels)):
        return True
    cells = {plain_name(field) for record in body[:1000] for field in record[:2]}
    new = not any(map(is_number, header)) and names.isdisjoint(cells) and len(set(labels)) == len(labels)
    return new and (counts_rows(labels) or set(labels).isdisjoint(record[1].strip() for record in body))

"""Lines of text as rows of fields, and fields as ids or numbers."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrec.errors import InputError
from jaxrec.io.text import read_text

_COMMENTS = ("#", "%")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Rows:
    """A file's rows, all of one length, stored by column.

    Attributes:
        lines: the line of the file on which each row stands.
    """

    path: Path
    columns: list[list[str]]
    lines: list[int]

    def __len__(self) -> int:
        return len(self.lines)

    def first(self) -> list[str]:
        return [column[0] for column in self.columns]

    def rest(self) -> "Rows":
        return Rows(self.path, [column[1:] for column in self.columns], self.lines[1:])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")


def read_rows(path: Path) -> Rows:
    """Splits at commas, semicolons, tabs or spaces, as the first row does. Skips comments and empty rows."""
    texts = read_text(path).split("\n")
    lines = [
        number
        for number, text in enumerate(texts, 1)
        if (start := text.lstrip(" \t,;")) and not start.startswith(_COMMENTS)
    ]
    if not lines:
        raise InputError(f"{path} has no rows of data. Check that it is the right file.")
    rows = _split(path, [texts[number - 1] for number in lines], lines)
    width = len(rows[0])
    for number, row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: found {len(row)} fields, but line {lines[0]} has {width}. "
                "Give every row the same fields, and start a comment with #."
            )
    return Rows(path, [[row[column].strip() for row in rows] for column in range(width)], lines)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_typed(texts: Sequence[str]) -> list[Any]:
    """Integers if all are written plainly, so that 007 and 7 stay apart; else the texts. Blanks are None."""
    convert = int if all(_PLAIN_INTEGER.fullmatch(text) for text in texts if text) else str
    return [convert(text) if text else None for text in texts]


def _split(path: Path, texts: list[str], lines: list[int]) -> list[tuple[str, ...]]:
    bare, brace, _ = _QUOTED.sub("", texts[0]).partition("{")
    delimiter = next((mark for mark in "\t;," if mark in bare.strip(" ")), None)
    if delimiter is None and not any('"' in text.partition("{")[0] for text in texts):
        # A NetworkX dictionary has spaces of its own.
        return [tuple(text.split(None, 2 if brace else -1)) for text in texts]
    if delimiter is None:
        texts = [text.strip() for text in texts]
    reader = csv.reader(texts, delimiter=delimiter or " ", skipinitialspace=True, strict=True)
    rows: list[tuple[str, ...]] = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                raise csv.Error("a quoted field runs past the end of the line")
            rows.append(tuple(row))
    except csv.Error as error:
        raise InputError(f"{path}, line {lines[len(rows)]}: {error}. Check the quotation marks.") from None
    return rows

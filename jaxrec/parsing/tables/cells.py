"""The text of cells as numbers, ids and columns of data."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?"})
TIMES = (
    *("time", "t", "ts", "timestamp", "date", "datetime", "day", "week", "month", "year", "wave", "round"),
    *("step", "onset", "terminus", "when", "createdat", "timestep", "period", "season"),
)
ID_NAMES = ("id", "nodeid", "agentid", "userid", "vertexid", "node", "agent", "vertex", "user")
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
# In a column of weights, though not where they could be ids.
MARKS = TRUTH | {"x": "1", "y": "1", "n": "0"}
TOTALS = ("total", "totals", "sum", "grandtotal", "mean", "average")

SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_PLAIN_INTEGERS = re.compile(f"(?:{_PLAIN_INTEGER.pattern})(?:\0(?:{_PLAIN_INTEGER.pattern}))*+")
_NUMBER = re.compile(r"[+−-]?(?:[0-9][0-9.,'’ \xa0\u202f]*|[.,][0-9]+)(?:[eE][+−-]?[0-9]+)?\s?%?")
_DATE = re.compile(
    r"(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:19|20)[0-9]{2}"
    r"|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}|(?:19|20)[0-9]{2}-[01][0-9]|[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?"
    r"|[0-9]{1,2}[ -][A-Z][a-z]{2,8}[ -][0-9]{2,4}|[A-Z][a-z]{2,8} [0-9]{1,2},? [0-9]{4})(?:[ T].{0,30})?"
)
_CALENDAR = re.compile(r"(?:19|20)[0-9]{2}(?:(?:0[1-9]|1[0-2])[0-3][0-9])?")
_UNIX_TIME = re.compile(r"[0-9]{9,}|[0-9]{9,10}\.[0-9]*")
_ZERO_LED = re.compile(r"0[0-9]+")
_SPACED = re.compile(r"[+-]?[0-9]{1,3}(?:['’ \xa0\u202f][0-9]{3})+(?:[.,][0-9]*)?")
_GROUPED = {
    mark: re.compile(rf"[+−-]?[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


def is_number(text: str) -> bool:
    """Whether the text looks like a number, in any country's spelling."""
    return bool(_NUMBER.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that these cells show to be decimal. In 1,234 or 1.234 it could also mark thousands."""
    numbers = [text for text in set(texts) if ("," in text or "." in text) and is_number(text)]
    return {mark for text in numbers if (mark := _decimal_mark(text))}


def _decimal_mark(text: str) -> str | None:
    last = "," if text.rfind(",") > text.rfind(".") else "."
    other = "." if last == "," else ","
    if text.count(last) > 1:
        return other
    return None if last not in text or _GROUPED[other].fullmatch(text) else last


def to_number(text: str, mark: str | None) -> float:
    """Raises ValueError unless the text is a number with this decimal mark; if None, with a clear one."""
    text, scale = text.replace("−", "-"), 1
    if text.endswith("%"):
        text, scale = text[:-1].rstrip(), 100
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^0-9.,+-]", "", text)
    if mark is None and (mark := _decimal_mark(text)) is None and ("," in text or "." in text):
        raise ValueError(text)
    if mark is not None and _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    if "_" in text:
        raise ValueError(text)
    return float(text.replace(",", ".") if mark == "," else text) / scale


def as_ids(texts: Sequence[str]) -> list[Any]:
    """Integers if all are written plainly, so that 007 and 7 stay apart; else the texts."""
    return list(map(int, texts)) if _PLAIN_INTEGERS.fullmatch("\0".join(texts)) else list(texts)


def as_column(texts: Sequence[str], mark: str | None = ".") -> list[Any]:
    """Integers or floats if all cells that have a value hold one; else the texts. Gaps are None."""
    distinct = set(texts)
    present = [text for text in distinct if text.lower() not in MISSING]
    values: dict[str, Any] = {
        text: text for text in distinct if text and text not in ("NA", "N/A", "#N/A", "NaN")
    }
    if present and all(map(_PLAIN_INTEGER.fullmatch, present)):
        values = {text: int(text) for text in present}
    elif any(map(is_number, present)) and not any(map(_ZERO_LED.fullmatch, present)):
        numbers = {text: _number_or_text(text, mark) for text in present}
        # Where only a few cells are faulty, the error on using the column should name one of those.
        if sum(isinstance(value, float) for value in numbers.values()) > len(numbers) / 2:
            values = numbers
    return list(map(values.get, texts))


def whole_numbers(ids: Sequence[str]) -> list[str] | None:
    """The ids as plain integers, if all are whole and some were saved as floats, such as 1.0 or 1e+00."""
    floats = [text for text in ids if not _PLAIN_INTEGER.fullmatch(text)]
    if not floats or not all(
        re.fullmatch(r"[0-9]+[.,]0+|[0-9](\.[0-9]+)?e\+[01][0-9]", text) for text in floats
    ):
        return None
    values = {text: float(text.replace(",", ".")) for text in floats}
    if not all(value.is_integer() and value < 2**53 for value in values.values()):
        return None
    return [str(int(values[text])) if text in values else text for text in ids]


def are_unix_times(texts: Sequence[str]) -> bool:
    """Seconds since 1970 have had nine digits since 1973."""
    return all(map(_UNIX_TIME.fullmatch, texts))


def is_date(text: str) -> bool:
    """Whether it is a date or a time of day."""
    return bool(_DATE.fullmatch(text))


def are_calendar_numbers(texts: Sequence[str]) -> bool:
    """Whether they are years, or dates such as 20040415."""
    return len(texts) > 1 and all(map(_CALENDAR.fullmatch, texts))


def alike(labels: Iterable[Any]) -> tuple[str, str] | None:
    """The first two texts that differ only in case or in their spaces."""
    seen: dict[str, str] = {}
    for label in labels:
        if (
            isinstance(label, str)
            and (first := seen.setdefault(" ".join(label.casefold().split()), label)) != label
        ):
            return first, label
    return None


def counts_rows(column: Sequence[str]) -> bool:
    """Whether the column is 0, 1, 2, ... or 1, 2, 3, ..."""
    start = int(column[0] == "1") if column else 0
    return all(text == str(number) for number, text in enumerate(column, start))


def plain_name(name: str) -> str:
    """A heading without its case, spaces and signs: `From_Node` and `from node` are alike."""
    return re.sub(r"[\W_]+", "", name.casefold())


def cell_text(value: Any) -> str:
    """Spreadsheets and DataFrames hold whole numbers as floats, which would not match ids."""
    if isinstance(value, float):
        text = "" if math.isnan(value) else str(int(value)) if value.is_integer() else repr(float(value))
        # A fourth digit keeps 1.125 from being taken for thousands beside texts with decimal commas.
        return text + "0" * (text[-4:-3] == "." and "e" not in text)
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _number_or_text(text: str, mark: str | None) -> float | str:
    try:
        return to_number(text, mark) if is_number(text) else text
    except ValueError:
        return text

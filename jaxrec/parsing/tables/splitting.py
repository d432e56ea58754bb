"""Lines of text as lists of fields, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrec.parsing.limits import FIELD_BYTES, check_memory
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import SPREADSHEET_ERROR, is_number

Record = tuple[str, ...]

_SAMPLE, _MOST_TITLES = 200, 5
_DELIMITERS = "\t;,|"
_STATED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_ESCAPED = re.compile(r'\\(["\\])')
_QUOTED = re.compile(r'"[^"]*"')
_OPENING_BRACE = re.compile(r"(?<=[\s,;|])\{")
_TUPLE = re.compile(r"\([^()]*\)")
_REMARK = re.compile(r"(?<=\s)[#%](\s.*)?$")
_REMARK_AFTER_NUMBER = re.compile(r"(?<=[0-9]) ++#(\s.*)?$")
_TAG = re.compile(r"[#%][^\s#%]")
_ROW_NUMBER_HEADING = re.compile(r"#[,;\t|]\s*\"?[^\s,;|]")


class Records(NamedTuple):
    """Rows of any lengths, and their line numbers.

    Attributes:
        delimiter: a space for any white space; None unless they are from a text.
        commented: whether the first is a header that stood in a comment.
    """

    rows: list[Record]
    lines: list[int]
    delimiter: str | None = None
    commented: bool = False


def split_lines(source: Source, text: str, is_header: Callable[[Sequence[str]], bool]) -> Records:
    """The rows that are neither comments nor empty. A comment just above them may be their header."""
    check_memory(FIELD_BYTES * (4 * text.count("\n") + sum(map(text.count, " " + _DELIMITERS))), source.path)
    # NetworkX writes the nodes of a grid as (0, 1).
    texts = [_TUPLE.sub(r'"\g<0>"', line) if line.startswith("(") else line for line in text.split("\n")]
    starts = [line.lstrip(' \t,;|\xa0"') for line in texts]
    lines = [number for number, start in enumerate(starts, 1) if start and not start.startswith("```")]
    stated = _STATED.fullmatch(texts[lines[0] - 1].strip()) if lines else None
    lines = lines[1:] if stated else lines
    remarks = {number for number in lines if starts[number - 1][0] in "#%" and _is_remark(texts[number - 1])}
    sample = [texts[number - 1] for number in lines[: _SAMPLE + len(remarks)] if number not in remarks]
    tagged = {number: texts[number - 1] for number in sorted(remarks) if _TAG.match(starts[number - 1])}
    delimiter = stated[1] if stated else _sniff(sample or list(tagged.values())[:_SAMPLE])
    remarks -= _tags_that_are_ids(source, tagged, sample, delimiter)
    lines = [number for number in lines if number not in remarks] if remarks else lines
    if not lines:
        raise source.error("there are no rows of data. Check that it is the right file.")
    above, header = (
        _commented_header(texts, remarks, lines, delimiter, is_header)
        if source.keys.header is not False
        else (0, ())
    )
    if header and '\\"' in text:
        # Netzschleuder, which writes such headers, escapes quotation marks as C does.
        texts = [_ESCAPED.sub(lambda found: '""' if found[1] == '"' else found[1], line) for line in texts]
    rows, lines = _records(source, [texts[number - 1] for number in lines], lines, delimiter)
    titles = sum(line < above for line in lines[:_MOST_TITLES])
    if (
        not header
        or titles == len(rows)
        or len(header) != len(rows[titles])
        or is_header(_filled(rows[titles]))
    ):
        return Records(rows, lines, delimiter)
    if titles:
        source.note(f"skipped the title above line {above}.")
    return Records([header, *rows[titles:]], [above, *lines[titles:]], delimiter, True)


def _commented_header(
    texts: list[str],
    remarks: set[int],
    lines: list[int],
    delimiter: str,
    is_header: Callable[[Sequence[str]], bool],
) -> tuple[int, Record]:
    """The line and the fields of a header in the last comment above the data. A title has one field."""
    start = next(
        (line for line in lines[:_MOST_TITLES] if len(_filled(_fields(texts[line - 1], delimiter))) > 1),
        lines[0],
    )
    above = max((number for number in remarks if number < start), default=0)
    header = _fields(texts[above - 1].lstrip("#% \t"), delimiter) if above else []
    if len(header) == 1 or (delimiter == " " and any("," in name for name in header)):
        header = re.split(r"[\s,]+", " ".join(header).strip())
    return (above, tuple(header)) if is_header(_filled(header)) else (0, ())


def _filled(fields: Sequence[str]) -> list[str]:
    return [field.strip() for field in fields if field.strip()]


def _is_remark(text: str) -> bool:
    start = text.lstrip()
    return start[0] in "#%" and not (_ROW_NUMBER_HEADING.match(start) or SPREADSHEET_ERROR.match(start))


def _fields(text: str, delimiter: str) -> list[str]:
    """Roughly the fields of a line, for telling delimiters apart."""
    text = _QUOTED.sub("q", _without_dictionary(text)[0])
    return _REMARK.sub("", text).split() if delimiter == " " else text.split(delimiter)


def _without_dictionary(text: str) -> tuple[str, str]:
    """The line with {} for a NetworkX dictionary, which has delimiters of its own, and the dictionary."""
    brace = _OPENING_BRACE.search(text) if text.rstrip().endswith("}") else None
    return (text[: brace.start()] + "{}", text[brace.start() :]) if brace else (text, "")


def _regularity(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines have the commonest number of fields above one, and that number."""
    widths = Counter(len(_fields(text, delimiter)) for text in sample)
    return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))


def _sniff(sample: list[str]) -> str:
    # The last lines decide, since a title may stand above.
    body = sample[min(len(sample) // 2, 10) :]
    spaced = [_fields(text, " ") for text in body]
    for delimiter in _DELIMITERS:
        if _regularity(body, delimiter)[0] <= len(body) / 2 and not _regular(sample, delimiter):
            continue
        if delimiter == "," and all(map(_commas_are_decimal, spaced)):
            break
        if delimiter in ";|" and _only_within_cells(sample, delimiter):
            continue
        if (
            delimiter == "\t"
            and _regularity(sample, " ")[0] > _regularity(sample, "\t")[0]
            and _evenly_spaced(sample)
        ):
            break
        return delimiter
    return " "


def _only_within_cells(sample: list[str], mark: str) -> bool:
    """As in `ann,bo;cy`, below a header that has only commas."""
    if mark in sample[0] or _regularity(sample, ",")[0] < len(sample):
        return False
    uneven = _regularity(sample[1:], mark)[0] < len(sample) - 1
    return uneven or any(
        re.search(r"\D,|,\D", _QUOTED.sub("q", text)) and ", " not in text for text in sample[1:]
    )


def _regular(sample: list[str], delimiter: str) -> bool:
    """Whether every line has the delimiter, even if a faulty one has it too often."""
    return bool(sample) and all(len(_fields(text, delimiter)) > 1 for text in sample)


def _evenly_spaced(sample: list[str]) -> bool:
    """Whether tabs and spaces are mixed, or repeated to align columns, rather than names having spaces."""
    return all(
        " " not in field.strip() for text in sample[1:] if "\t" in text for field in text.split("\t")
    ) or all(is_number(field) for text in sample[1:] for field in text.split())


def _commas_are_decimal(fields: list[str]) -> bool:
    """As in `a b 0,5`."""
    return len(fields) > 2 and "," not in fields[0] + fields[1] and all(map(is_number, fields[2:]))


def _tags_that_are_ids(source: Source, tagged: dict[int, str], sample: list[str], delimiter: str) -> set[int]:
    """Hashtags look like comments. They are taken for ids if they also stand in later columns."""
    fields = {number: _fields(text, delimiter) for number, text in tagged.items()}
    rows = [_fields(text, delimiter) for text in sample]
    width = _regularity(sample or list(tagged.values()), delimiter)[1]
    fitting = [number for number, row in fields.items() if len(row) == width]
    if any(
        _TAG.match(field.strip()) for row in [*rows, *map(fields.__getitem__, fitting)] for field in row[1:]
    ):
        return set(fitting)
    if fitting:
        source.note(
            f"skipped {len(fitting):,} comments that look like rows, from line {fitting[0]} on. "
            "Put an id that starts with # or % in quotation marks."
        )
    return set()


def _records(
    source: Source, texts: list[str], lines: list[int], delimiter: str
) -> tuple[list[Record], list[int]]:
    if not _without_dictionary(texts[-1])[1]:
        return _plain_records(source, texts, lines, delimiter)
    bare, dictionaries = zip(*map(_without_dictionary, texts), strict=True)
    records, kept = _plain_records(source, list(bare), lines, delimiter)
    on_line = dict(zip(lines, dictionaries, strict=True))
    return [
        (*record[:-1], on_line[line] or record[-1]) for record, line in zip(records, kept, strict=True)
    ], kept


def _plain_records(
    source: Source, texts: list[str], lines: list[int], delimiter: str
) -> tuple[list[Record], list[int]]:
    remark = _REMARK if delimiter == " " else _REMARK_AFTER_NUMBER
    texts = [
        remark.sub("", text) if ("#" in text or "%" in text) and '"' not in text else text for text in texts
    ]
    if not any('"' in text for text in texts):
        return [tuple(text.split(delimiter.strip(" ") or None)) for text in texts], lines
    if delimiter == " ":
        texts = [text.strip().replace("\t", " ") for text in texts]
    # Spaces after a closing quotation mark would be an error.
    padded = re.compile(rf'(?<=")[ \xa0]++(?=[{re.escape(delimiter)}]|$)' if delimiter != " " else "$^")
    reader = csv.reader(
        (padded.sub("", text) + "\n" for text in texts),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    records: list[Record] = []
    starts, start = [], 0
    try:
        for record in reader:
            records.append(tuple(record))
            starts.append(lines[start])
            start = reader.line_num
    except (csv.Error, ValueError) as error:
        raise source.error(f"{error}. Check the quotation marks.", lines[start]) from None
    return records, starts

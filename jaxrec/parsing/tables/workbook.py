"""A sheet of an xlsx workbook, as rows of text. Formulas give their saved values, and are never run."""

import io
import zipfile
from collections.abc import Collection
from typing import Any

from jaxrec._warnings import filtered
from jaxrec.parsing.limits import check_archive, check_cells, check_memory, check_spread
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import cell_text, plain_name
from jaxrec.parsing.tables.splitting import Record

_LAST_ROW = 2**20


def is_workbook(source: Source) -> bool:
    return source.data.startswith(b"PK") and b"xl/workbook." in source.data


def sheet_records(
    source: Source, name: str | None, key: str, usual: Collection[str]
) -> tuple[list[Record], list[int]]:
    """The rows that are not empty, and their numbers.

    Args:
        name: the sheet, if the user gave one under `key`. Otherwise the only one, or one with a `usual` name.
    """
    import openpyxl

    with source.parsed_by_library("xlsx workbook"), filtered():
        check_archive(archive := zipfile.ZipFile(io.BytesIO(source.data)), source.path)
        check_memory(15 * sum(member.file_size for member in archive.infolist()), source.path)
        book = openpyxl.load_workbook(
            io.BytesIO(source.data), read_only=True, data_only=True, keep_links=False
        )
        wanted = usual if name is None else [plain_name(name)]
        named = [sheet for sheet in book.worksheets if plain_name(sheet.title) in wanted]
        sheets = {sheet.title: _cells(source, sheet) for sheet in named or book.worksheets}
    filled = {title: rows for title, rows in sheets.items() if rows}
    if name is None and len(filled) > 1:
        # A sheet of one column holds remarks.
        filled = {title: rows for title, rows in filled.items() if max(map(len, rows.values())) > 1} or filled
    if not filled:
        raise source.error("there are no rows of data. Check that it is the right file and sheet.")
    if len(filled) > 1 or (name is not None and not named):
        raise source.error(f"it has the sheets {', '.join(map(repr, filled))}. Name one of them in {key}.")
    ((title, rows),) = filled.items()
    if len(book.worksheets) > 1 and name is None:
        source.note(f"read the sheet {title!r}. To read another, set {key}.")
    width = max(map(len, rows.values()))
    check_spread(width * len(rows), sum(map(len, rows.values())), source.path)
    return [row + ("",) * (width - len(row)) for row in rows.values()], list(rows)


def _cells(source: Source, sheet: Any) -> dict[int, Record]:
    sheet.reset_dimensions()  # the declared size is often wrong
    rows, cells = {}, 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        check_cells(cells, source.path)
        if number > _LAST_ROW:
            raise source.error(f"it has a row beyond {_LAST_ROW:,}, which is a sheet's last. Save it again.")
        # Formatting alone makes cells too.
        if row.count(None) < len(row) and any(texts := [cell_text(value) for value in row]):
            while not texts[-1]:
                texts.pop()
            rows[number] = tuple(texts)
    return rows

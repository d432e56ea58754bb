"""Adjacency matrices written as tables, with or without labels, and telling them from edge lists."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxrec.errors import InputError
from jaxrec.parsing.formats.headers import is_row_number_heading, names_its_ends
from jaxrec.parsing.graph import Graph, graph_of_matrix, is_no_tie
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, TOTALS, TRUTH, counts_rows, is_number, plain_name
from jaxrec.parsing.tables.rows import Rows

# A table with more columns than this is taken for a matrix if it could be one.
_WIDEST_EDGE_LIST, _WIDEST_TABLE = 4, 12
_SAMPLE = 50


class _Square(NamedTuple):
    """The numbers of a table, without the header and the row labels that it may have."""

    cells: Rows
    header: list[str] | None
    labels: list[str] | None

    def matrix(self) -> np.ndarray:
        """Blanks are zeros, and so are the dashes and NAs that people put on the diagonal."""
        columns = [
            ["" if row == place and text.lower() in MISSING else text for row, text in enumerate(column)]
            for place, column in enumerate(self.cells.columns)
        ]
        cells = dataclasses.replace(self.cells, columns=columns)
        return np.column_stack([cells.weights(column, blank=0.0) for column in range(len(columns))])


def with_truth_as_numbers(rows: Rows) -> Rows:
    """A table that is mostly True and False, as pandas and R write one, with ones and zeros instead."""
    sample = [text.lower() for column in rows.columns[1:] for text in column[1:_SAMPLE]]
    if len(rows.columns) < 3 or sum(text in TRUTH for text in sample) <= 0.8 * len(sample):
        return rows
    return dataclasses.replace(
        rows, columns=[[TRUTH.get(text.lower(), text) for text in column] for column in rows.columns]
    )


def is_adjacency(rows: Rows) -> bool:
    """Raises where the table could be either. A damaged matrix counts as one, so that it is not misread."""
    width = len(rows.columns)
    if width < 2 or names_its_ends(rows):
        return False
    if _label_column(rows) is not None:
        return True
    square = _square(rows)
    if width > _WIDEST_EDGE_LIST:
        body = [text for column in rows.columns[1:] for text in column[1:_SAMPLE]]
        zeros = sum(bool(text) and not text.strip("0.,") for text in body)
        if _share_of_numbers(body) <= 0.9 or (square is None and zeros <= len(body) / 4):
            return False
        # Five agents with five columns of data make a square too.
        if (
            square
            and square.header
            and not square.labels
            and width <= _WIDEST_TABLE
            and zeros <= len(body) / 4
        ):
            matrix = square.matrix()
            return bool(_looks_like_matrix(matrix) or (matrix[:, :2] % 1).any() or _ask(rows))
        return True
    if square is None or _share_of_numbers([text for column in square.cells.columns for text in column]) < 1:
        return False
    matrix = square.matrix()
    if square.header and square.labels:
        numbered = is_row_number_heading(rows.columns[0][0]) and _looks_like_matrix(matrix)
        return set(square.header) == set(square.labels) or (numbered and _ask(rows))
    # Ids are neither blank nor fractions.
    if square.labels or not all(is_number(text) for column in square.cells.columns[:2] for text in column):
        return _looks_like_matrix(matrix)
    if (matrix[:, :2] % 1).any() and (
        width > 2 or np.count_nonzero(matrix % 1) > 1 or not matrix.diagonal().any()
    ):
        return True
    if width == _WIDEST_EDGE_LIST:
        return _looks_like_matrix(matrix) or (matrix[:, -1].min() < 1e8 and _ask(rows))
    # As edges, "0 1 / 1 0" is the same network.
    return _looks_like_matrix(matrix) and (width > 2 or square.header is not None) and _ask(rows)


def read_adjacency(rows: Rows) -> Graph:
    if (place := _label_column(rows)) is not None:
        rows = _labels_first(rows, place)
    square = _square(rows)
    if square is None or (place is not None and len(rows) != len(rows.columns)):
        raise _not_square(rows)
    header, labels, matrix = square.header, square.labels, square.matrix()
    for names in filter(None, (header, labels)):
        for name, count in Counter(names).items():
            if count > 1 or not name:
                raise rows.error(0, f"the label {name!r} is blank or repeated. Give each agent its own.")
    if header and labels:
        spell = str if set(header) == set(labels) else plain_name
        column_of = {spell(name): column for column, name in enumerate(header)}
        unmatched = [name for name in labels if spell(name) not in column_of]
        if not unmatched and len(column_of) == len(header):
            matrix = matrix[:, [column_of[spell(name)] for name in labels]]
        elif counts_rows(labels):
            labels = header
        # R turns the heading 7 into X7, and no heading into V7.
        elif (bare := [name.lstrip("XV") for name in header]) != labels and not counts_rows(bare):
            odd = (unmatched or labels)[0]
            raise rows.error(
                labels.index(odd) + 1,
                f"the row {odd!r} has no column. Label rows and columns with the same agents.",
            )
    rows.source.note("read as an adjacency matrix, with an edge from each row to each of its columns.")
    return graph_of_matrix(rows.source, _without_codes(rows.source, matrix), labels or header or 0)


def _label_column(rows: Rows) -> int | None:
    """The column, among numbers, that repeats most of the names in the first row."""
    names = {plain_name(name) for name in rows.row(0) if not is_number(name)} - {""}
    for place, column in enumerate(rows.columns if len(names) > 2 else []):
        if len(names.intersection(map(plain_name, column[1 : 2 * len(names)]))) > max(2, len(names) / 2):
            others = [text for other in rows.columns if other is not column for text in other[1:_SAMPLE]]
            return place if _share_of_numbers(others) > 0.6 else None
    return None


def _labels_first(rows: Rows, place: int) -> Rows:
    """The table without its totals, and without any row numbers before the labels."""
    labels = rows.columns[place]
    columns = [labels] + [
        column
        for position, column in enumerate(rows.columns)
        if position != place
        and not (position < place and is_row_number_heading(column[0]) and counts_rows(column[1:]))
    ]
    tidy = dataclasses.replace(
        rows, columns=columns[:-1] if plain_name(columns[-1][0]) in TOTALS else columns
    )
    tidy = tidy.without({len(rows) - 1}) if plain_name(labels[-1]) in TOTALS else tidy
    if (len(tidy), len(tidy.columns)) != (len(rows), len(columns)):
        rows.source.note("skipped the totals in the last row or column.")
    return tidy


def _square(rows: Rows) -> _Square | None:
    """The table as a square of cells, if its shape allows that."""
    first, left, extra = rows.row(0), rows.columns[0], len(rows) - len(rows.columns)
    corner = (
        extra == 0 and len(rows) > 2 and not is_number(first[0]) and first[0].lower() not in MISSING - {""}
    )
    if extra == 0 and len(rows) > 3 and not corner and first[1:] == left[1:] and counts_rows(first):
        if rows.source.keys.header is None:
            raise rows.error(
                0,
                "this row and the first column could be labels or weights. "
                "Set network.header to true or false.",
            )
        corner = rows.source.keys.header
    has_header, has_labels = corner or extra == 1, corner or extra == -1
    if (
        abs(extra) > 1
        or (extra == 1 and len(set(first)) < len(first))
        or (extra == -1 and any(map(is_number, left)))
    ):
        return None
    columns = [column[has_header:] for column in rows.columns[has_labels:]]
    cells = dataclasses.replace(rows, columns=columns, lines=rows.lines[has_header:])
    return _Square(
        cells, first[has_labels:] if has_header else None, left[has_header:] if has_labels else None
    )


def _share_of_numbers(texts: list[str]) -> float:
    return sum(is_number(text) or text.lower() in MISSING for text in texts) / max(len(texts), 1)


def _looks_like_matrix(matrix: np.ndarray) -> bool:
    symmetric = len(matrix) > 2 and (matrix == matrix.T).all()
    return bool(symmetric or not matrix.diagonal().any() or np.isin(matrix, (0, 1)).all())


def _ask(rows: Rows) -> bool:
    raise rows.source.error(
        "this table could be an adjacency matrix or an edge list. Say which: "
        'network.format = "adjacency" or "edge-list".'
    )


def _not_square(rows: Rows) -> InputError:
    return rows.source.error(
        f"this looks like an adjacency matrix, but has {len(rows):,} rows and {len(rows.columns):,} columns. "
        'Give each agent a row and a column and nothing else, or set network.format to "edge-list" or '
        '"adjacency-list".'
    )


def _without_codes(source: Source, matrix: np.ndarray) -> np.ndarray:
    """RSiena writes 6 or 9 for an unknown tie, 10 for an impossible one and 11 for a certain one."""
    codes = set(np.unique(matrix).tolist()) - {0, 1}
    if not codes or not codes <= {6, 9, 10, 11, 99} or codes == {6} or not (matrix == 1).any():
        return matrix
    if source.keys.no_tie is None:
        found = sorted(map(int, codes))
        raise source.error(
            f"besides 0 and 1 the matrix holds only {found}, which could be codes, as in RSiena. If so, "
            f"list those for no tie: network.no_tie = {[code for code in found if code != 11] or [10]}. "
            "If they are weights, set network.no_tie = []."
        )
    if 11 in codes and source.keys.no_tie and not is_no_tie(source, np.array([11.0]))[0]:
        source.note("took 11, which is RSiena's code for a tie that is certain, as 1.")
        return np.where(matrix == 11, 1, matrix)
    return matrix

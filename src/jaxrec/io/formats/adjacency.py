"""Adjacency matrices written as tables, with or without labels, and telling them from edge lists."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxrec.io.formats.headers import counts_rows, is_row_number_heading, names_its_ends
from jaxrec.io.graph import Graph, graph_of_matrix
from jaxrec.io.tables.cells import MISSING, is_number
from jaxrec.io.tables.rows import Rows

# A table with more columns than this is no edge list, unless its header says so.
_WIDEST_EDGE_LIST = 4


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
        cells = Rows(self.cells.source, columns, self.cells.lines, self.cells.delimiter)
        return np.column_stack([cells.numbers(column, blank=0.0) for column in range(len(columns))])


def is_adjacency(rows: Rows) -> bool:
    """Raises where the table could be a matrix or an edge list."""
    if len(rows.columns) < 2 or names_its_ends(rows):
        return False
    square, width = _square(rows), len(rows.columns)
    if square is None:
        body = [text for column in rows.columns[1:] for text in column[1:50]]
        if (
            width > _WIDEST_EDGE_LIST
            and len(rows) > 2
            and all(map(is_number, body))
            and body.count("0") > len(body) / 4
        ):
            raise _not_square(rows)
        return False
    if width > _WIDEST_EDGE_LIST or (
        square.header and square.labels and set(square.header) == set(square.labels)
    ):
        return True
    matrix = square.matrix()
    if square.labels:
        return _looks_like_matrix(matrix) and (square.header is None or _ask(rows))
    # Ids are neither blank nor fractions.
    if not all(is_number(text) for column in square.cells.columns[:2] for text in column):
        return _looks_like_matrix(matrix)
    if (matrix[:, :2] % 1).any() and (width > 2 or not matrix.diagonal().any()):
        return True
    if width == _WIDEST_EDGE_LIST:
        return _looks_like_matrix(matrix) or (matrix[:, -1].min() < 1e8 and _ask(rows))
    # As edges, "0 1 / 1 0" is the same network.
    return _looks_like_matrix(matrix) and (width > 2 or square.header is not None) and _ask(rows)


def read_adjacency(rows: Rows) -> Graph:
    square = _square(rows, certain=True)
    if square is None:
        raise _not_square(rows)
    header, labels, matrix = square.header, square.labels, square.matrix()
    for names in filter(None, (header, labels)):
        for name, count in Counter(names).items():
            if count > 1 or not name:
                raise rows.error(0, f"the label {name!r} is blank or repeated. Give each agent its own.")
    if header and labels:
        if set(header) == set(labels):
            place = {name: column for column, name in enumerate(header)}
            matrix = matrix[:, [place[name] for name in labels]]
        elif counts_rows(labels):
            labels = header
        elif [_digits(name) for name in header] != labels and not counts_rows(
            [_digits(name) for name in header]
        ):
            odd = next(name for name in labels if name not in header)
            raise rows.error(
                labels.index(odd) + 1,
                f"the row {odd!r} has no column. Label rows and columns with the same agents.",
            )
    rows.source.note("read as an adjacency matrix, with an edge from each row to each of its columns.")
    return graph_of_matrix(rows.source, matrix, labels or header or 0)


def _square(rows: Rows, certain: bool = False) -> _Square | None:
    first, left, extra = rows.row(0), rows.columns[0], len(rows) - len(rows.columns)
    distinct = len(set(first)) == len(first)
    if (
        extra == 0
        and len(rows) > 2
        and not is_number(first[0])
        and first[0].lower() not in MISSING - {""}
        and distinct
    ):
        has_header = has_labels = True
        plausible = (
            set(first[1:]) == set(left[1:])
            or is_row_number_heading(first[0])
            or len(rows) > _WIDEST_EDGE_LIST
        )
    else:
        has_header, has_labels = extra == 1, extra == -1
        plausible = extra == 0 or (has_header and distinct) or (has_labels and not any(map(is_number, left)))
    if abs(extra) > 1 or not (plausible or certain):
        return None
    columns = [column[has_header:] for column in rows.columns[has_labels:]]
    numeric = all(is_number(text) or text.lower() in MISSING for column in columns for text in set(column))
    if not columns or not columns[0] or not (numeric or certain or len(columns) > 2 * _WIDEST_EDGE_LIST):
        return None
    cells = Rows(rows.source, columns, rows.lines[has_header:], rows.delimiter)
    return _Square(
        cells, first[has_labels:] if has_header else None, left[has_header:] if has_labels else None
    )


def _looks_like_matrix(matrix: np.ndarray) -> bool:
    symmetric = len(matrix) > 2 and (matrix == matrix.T).all()
    return bool(symmetric or not matrix.diagonal().any() or np.isin(matrix, (0, 1)).all())


def _digits(name: str) -> str:
    """R turns the heading 7 into X7, and no heading into V7."""
    return name.lstrip("XV")


def _ask(rows: Rows) -> bool:
    raise rows.source.error(
        "this table could be an adjacency matrix or an edge list. Say which: "
        'network.format = "adjacency" or "edge-list".'
    )


def _not_square(rows: Rows) -> Exception:
    return rows.source.error(
        f"this looks like an adjacency matrix, but has {len(rows):,} rows and {len(rows.columns):,} columns. "
        'Give each agent a row and a column, or set network.format = "edge-list".'
    )

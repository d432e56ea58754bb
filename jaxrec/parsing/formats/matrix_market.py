"""Matrix Market. SciPy reads the entries once they are known to be what the first lines declare."""

import dataclasses
import io
import re

import numpy as np
import scipy.io

from jaxrec.parsing.graph import Graph, graph_of_matrix, numbered
from jaxrec.parsing.limits import FIELD_BYTES, check_agents
from jaxrec.parsing.source import Source

_BANNER = re.compile(
    r"\s*%+\s*MatrixMarket\s+matrix\s+(coordinate|array)\s+"
    r"(real|double|(?:unsigned-)?integer|pattern)\s+(general|symmetric)\b",
    re.IGNORECASE,
)
_INDEX, _VALUE = r"[0-9]{1,18}", r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def read_matrix_market(source: Source) -> Graph:
    banner = _BANNER.match(source.text)
    if banner is None:
        raise source.error(
            "expected a line such as '%%MatrixMarket matrix coordinate real general', "
            "of a real matrix that is "
            'general or symmetric. Correct it, or for a list of edges set network.format = "edge-list".',
            1,
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    source.check_pieces("\n", 4 * FIELD_BYTES)
    numbered_texts = enumerate(map(str.strip, source.text.split("\n")), 1)
    rows = {line: text for line, text in numbered_texts if text and text[0] not in "%#"}
    size = _size(source, rows, layout, symmetry)
    (_, *lines), (head, *texts) = rows.keys(), rows.values()
    weighted = field != "pattern" or (bool(texts) and len(texts[0].split()) > 2)
    if weighted and field == "pattern":
        source.note("it declares a pattern but has a third column, which was taken as the weights.")
    entry = re.compile(r"[ \t]+".join([_INDEX] * 2 * (layout == "coordinate") + [_VALUE] * weighted))
    for line, text in rows.items():
        if line != next(iter(rows)) and not entry.fullmatch(text):
            raise source.error(
                f"{text[:60]!r} is not an entry of a {field} {layout} matrix. Correct it.", line
            )
    kind = f"{'real' if weighted else 'pattern'} {symmetry if layout == 'array' else 'general'}"
    cleaned = "\n".join([f"%%MatrixMarket matrix {layout} {kind}", head, *texts, ""]).replace("+", "")
    try:
        matrix = scipy.io.mmread(io.BytesIO(cleaned.encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        place = re.match(r"Line (\d+): (.*)", str(error))
        at = lines[min(max(int(place[1]) - 3, 0), len(lines) - 1)] if place and lines else None
        raise source.error(
            f"{(place[2] if place else str(error)).rstrip('.')}. Rows and columns count from 1 to {size}.",
            at,
        ) from None
    if layout == "array":
        return graph_of_matrix(source, matrix, 1)
    ends = matrix.row.astype(np.int64), matrix.col.astype(np.int64)
    graph = Graph(source, numbered(size, 1), *ends, matrix.data, np.array(lines, int), directed=True)
    if symmetry == "symmetric":
        return dataclasses.replace(graph, directed=False, mutual=np.ones(len(lines), bool))
    whole = graph_of_matrix(source, matrix, graph.ids)
    kept = np.array(lines, int)[whole.directed | (ends[0] <= ends[1])]
    return dataclasses.replace(whole, lines=None if source.keys.no_tie else kept)


def _size(source: Source, rows: dict[int, str], layout: str, symmetry: str) -> int:
    """The number of agents. Counting the entries keeps the first of them from passing for the size line."""
    line, text = next(iter(rows.items()), (1, ""))
    fields, names = (
        text.split(),
        "rows, columns and entries" if layout == "coordinate" else "rows and columns",
    )
    remedy = "If the size line is commented out, remove its %."
    if len(fields) != 2 + (layout == "coordinate") or not all(
        re.fullmatch(_INDEX, field) for field in fields
    ):
        raise source.error(f"expected the numbers of {names}, not {text[:60]!r}. {remedy}", line)
    size, columns, *stated = map(int, fields)
    check_agents(size, f"{source.path}, line {line},")
    if size != columns or not size:
        raise source.error(f"the matrix is {size} × {columns}, and a network's is square. {remedy}", line)
    entries = stated[0] if stated else size * (size + 1) // 2 if symmetry == "symmetric" else size**2
    if entries != len(rows) - 1:
        raise source.error(
            f"this declares {entries:,} entries, but {len(rows) - 1:,} follow. The file may be cut short. "
            f"{remedy}",
            line,
        )
    return size

"""UCINET's DL: a header of keywords, and then matrices, node lists or edge lists."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import scipy.sparse

from jaxrec.parsing.formats.edge_data import choose, refuse_unused
from jaxrec.parsing.graph import Graph, graph_of_matrix, numbered
from jaxrec.parsing.limits import FIELD_BYTES, check_agents
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.rows import Rows

_DATA = re.compile(r"\bdata[ \t]*:", re.IGNORECASE)
_FIELD = re.compile(r'"([^"\n]*)"|([^\s,"]+)')
_KEYWORD = re.compile(
    r'"[^"\n]*"|\b(?:(?P<count>n[rcm]?)\s*=\s*|(?<![^\s,])(?P<bare>n[rcm]?)[ \t]+(?=[0-9]+\b)'
    r"|(?P<choice>format|diagonal)\b\s*[=:]?\s*"
    r"|(?:(?P<side>row|col|column|matrix|level)[ \t]+)?labels\s*(?P<how>embedded\s*:?|:))",
    re.IGNORECASE,
)
_MISSING = re.compile(r"1(?:\.0*)?[eE]\+?0*38")  # as UCINET stores one
_SHORT = {"fm": "fullmatrix", "uh": "upperhalf", "lh": "lowerhalf", "el1": "edgelist1", "el2": "edgelist2"}
_SHORT |= {"nl1": "nodelist1", "nl2": "nodelist2", "edgelist": "edgelist1", "nodelist": "nodelist1"}
_MATRICES = ("fullmatrix", "upperhalf", "lowerhalf")
_LISTS = ("edgelist1", "edgelist2", "nodelist1", "nodelist1b", "nodelist2")

Line = tuple[int, list[str]]
# The row, the column, the weight as typed, and the line.
Entry = tuple[int, int, str, int]


@dataclass
class _Side:
    """The rows or the columns. Labels that stand in the data get their places as they turn up."""

    source: Source
    count: int
    labels: list[str]
    embedded: bool
    places: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        self.places = {label.casefold(): place for place, label in enumerate(self.labels)}
        if self.labels and not len(self.places) == len(self.labels) == self.count:
            raise self.source.error(
                f"it has {len(self.places):,} distinct labels for {self.count:,} agents. Give each its own, "
                "in quotation marks if it has spaces."
            )

    def place(self, text: str, line: int) -> int:
        if not self.embedded and re.fullmatch("[0-9]{1,9}", text):
            place = int(text) - 1
        else:
            # UCINET ignores case.
            place = self.places.get(text.casefold(), len(self.labels) if self.embedded else -1)
            if place == len(self.labels):
                self.places[text.casefold()] = place
                self.labels.append(text)
        if not 0 <= place < self.count:
            raise self.source.error(
                f"{text[:40]!r} is none of its {self.count:,} agents. Correct n, or for names write: labels "
                "embedded",
                line,
            )
        return place

    def ids(self) -> list[str]:
        if 0 < len(self.labels) < self.count:
            self.source.note(
                f"kept the agents that it counts but never names ({self.count - len(self.labels):,})."
            )
            return self.labels + [
                f"unnamed {number}" for number in range(len(self.labels) + 1, self.count + 1)
            ]
        return self.labels or numbered(self.count, 1)


def read_dl(source: Source) -> Graph:
    refuse_unused(source, "weight", "no named weights")
    refuse_unused(source, "variable", "only one network")
    source.check_pieces(" ,\t\n", 2 * FIELD_BYTES)
    if (start := _DATA.search(source.text)) is None:
        raise source.error("there is no line 'data:'. Put one between the header and the ties.")
    header = _header(source.text[: start.start()])
    layout = (header.get("format") or ["fullmatrix"])[0].lower()
    if (layout := _SHORT.get(layout, layout)) not in (*_MATRICES, *_LISTS):
        raise source.error(
            f"the format {layout[:40]!r} is not read. Export it as one of {', '.join(_MATRICES + _LISTS)}."
        )
    rows, columns = _sides(source, header, layout)
    texts = enumerate(source.text[start.end() :].split("\n"), source.text.count("\n", 0, start.end()) + 1)
    lines = [(line, fields) for line, text in texts if (fields := _fields(text))]
    if layout in _MATRICES:
        diagonal = (header.get("diagonal") or ["present"])[0].lower() not in ("absent", "no")
        relations = _matrices(source, lines, rows, columns, layout, diagonal, _count(source, header, "nm", 1))
    else:
        relations = [list(_listed(source, part, rows, columns, layout)) for part in _parts(lines)]
    names = header.get("matrix labels", [])
    names = names if len(set(names)) == len(names) == len(relations) else numbered(len(relations), 1)
    chosen = choose(
        source, "relation", {name: f"{len(ties):,} ties" for name, ties in zip(names, relations, strict=True)}
    )
    return _graph(source, relations[names.index(chosen)], rows, columns, layout)


def _fields(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _FIELD.findall(text)]


def _header(text: str) -> dict[str, list[str]]:
    """The words after each keyword."""
    keywords = [found for found in _KEYWORD.finditer(text) if found.lastgroup]
    header = {}
    for found, following in zip(keywords, [*keywords[1:], None], strict=False):
        name = (found["count"] or found["bare"] or found["choice"] or "").lower()
        if found["how"]:
            side = {"col": "column", "level": "matrix"}.get(side := (found["side"] or "").lower(), side)
            name = f"{side} {'labels' if found['how'] == ':' else 'embedded'}".strip()
        header[name] = _fields(words := text[found.end() : following.start() if following else None])
        # Names with spaces may stand one to a line.
        lines = [line.strip(' \t,"') for line in words.split("\n") if line.strip()]
        if (
            found["how"] == ":"
            and name != "matrix labels"
            and [str(len(lines))] == header.get("n" + name[0], header.get("n"))
        ):
            header[name] = lines
    return header


def _count(source: Source, header: dict[str, list[str]], name: str, default: int | None = None) -> int:
    text = (header.get(name) or [str(default)])[0]
    if not re.fullmatch("[1-9][0-9]{0,30}", text):
        raise source.error(f"its header needs a count {name}, as in: dl {name}=5")
    check_agents(int(text), source.path)
    return int(text)


def _sides(source: Source, header: dict[str, list[str]], layout: str) -> tuple[_Side, _Side]:
    """The same object twice, unless rows and columns are two sets of agents."""
    counts = [_count(source, header, name if name in header else "n") for name in ("nr", "nc")]
    labels = [header.get(f"{side} labels") or header.get("labels", []) for side in ("row", "column")]
    rows, columns = (
        _Side(source, count, list(own), "embedded" in header or f"{side} embedded" in header)
        for side, count, own in zip(("row", "column"), counts, labels, strict=True)
    )
    apart = bool(rows.places and columns.places) and rows.places.keys() != columns.places.keys()
    if counts[0] != counts[1] or layout.endswith("2") or apart:
        return rows, columns
    if rows.embedded != columns.embedded or (all(labels) and rows.places != columns.places):
        raise source.error("its rows and columns are labelled differently. Export it with one set of labels.")
    return (one := rows if rows.labels else columns), one


def _matrices(
    source: Source, lines: list[Line], rows: _Side, columns: _Side, layout: str, diagonal: bool, count: int
) -> list[list[Entry]]:
    cells = iter([(text, line) for line, fields in lines for text in fields if text not in ("!", "|")])

    def take(number: int) -> list[tuple[str, int]]:
        if len(taken := list(islice(cells, number))) < number:
            raise source.error(
                "its data end before the matrix does. The file may be cut short: check n and nm."
            )
        return taken

    relations = []
    for _ in range(count):
        entries: list[Entry] = []
        order = (
            [columns.place(*label) for label in take(columns.count)]
            if columns.embedded
            else range(columns.count)
        )
        for number in range(rows.count):
            row = rows.place(*take(1)[0]) if rows.embedded else number
            span = range(
                number if layout == "upperhalf" else 0, number + 1 if layout == "lowerhalf" else columns.count
            )
            places = [order[place] for place in span if diagonal or place != number]
            entries += [
                (row, place, *cell)
                for place, cell in zip(places, take(len(places)), strict=True)
                if cell[0] != "0"
            ]
        relations.append(entries)
    for _, line in cells:
        raise source.error("its data go on after the matrix. Check n and nm.", line)
    return relations


def _parts(lines: list[Line]) -> list[list[Line]]:
    """A line with ! or | ends a relation."""
    parts: list[list[Line]] = [[]]
    for line in lines:
        if line[1] in (["!"], ["|"]):
            parts.append([])
        else:
            parts[-1].append(line)
    return parts if parts[-1] or len(parts) == 1 else parts[:-1]


def _listed(source: Source, lines: list[Line], rows: _Side, columns: _Side, layout: str) -> Iterator[Entry]:
    for number, (line, (first, *others)) in enumerate(lines, 1):
        if layout == "nodelist1b" and first != str(len(others)):
            raise source.error(
                f"this row counts {first[:20]} ties, but lists {len(others)}. Correct it.", line
            )
        row = rows.place(str(number) if layout == "nodelist1b" else first, line)
        if layout.startswith("nodelist"):
            yield from ((row, columns.place(other, line), "1", line) for other in others)
        elif len(others) > 2:
            raise source.error(
                "an edge has two ends and at most a weight. Put a name with spaces in quotation marks.", line
            )
        elif others:
            yield row, columns.place(others[0], line), (*others, "1")[1], line


def _graph(source: Source, entries: list[Entry], rows: _Side, columns: _Side, layout: str) -> Graph:
    a, b, texts, lines = (list(column) for column in zip(*entries, strict=True)) if entries else [[]] * 4
    texts = ["NA" if _MISSING.fullmatch(text) else text for text in texts]
    weights, ends = Rows(source, [texts], lines, " ").weights(0), np.array([a, b], np.int64)
    if rows is not columns:
        ids = [*rows.ids(), *columns.ids()]
        if len(set(ids)) < len(ids):
            ids = [f"{'row' if place < rows.count else 'column'} {agent}" for place, agent in enumerate(ids)]
        source.note("it has two modes, so its rows and its columns are separate agents.")
        return Graph(
            source, ids, ends[0], ends[1] + rows.count, weights, np.array(lines, int), directed=False
        )
    if layout.endswith("half"):
        return Graph(
            source,
            rows.ids(),
            ends[0],
            ends[1],
            weights,
            np.array(lines, int),
            False,
            np.ones(len(lines), bool),
        )
    return graph_of_matrix(
        source, scipy.sparse.coo_array((weights, tuple(ends)), (rows.count,) * 2), rows.ids()
    )

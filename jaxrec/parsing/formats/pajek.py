"""Pajek networks and projects. NetworkX's reader knows neither relations, lists nor partitions."""

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrec.parsing.formats.edge_data import choose, refuse_unused
from jaxrec.parsing.formats.records import columns_of, named_by_labels
from jaxrec.parsing.graph import Graph, numbered
from jaxrec.parsing.limits import FIELD_BYTES, check_agents
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import as_column, is_number
from jaxrec.parsing.tables.rows import Rows

_FIELD = re.compile(r'"([^"]*)"|(\S+)')
_HEADING = re.compile(r"\*\s*(\w*)\s*(.*)")
_RELATION = re.compile(r':\s*([0-9]+)\s*"?([^"]*)')
_TIES = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_COLUMNS = ("partition", "vector")
_SHAPES = ("ellipse", "box", "diamond", "triangle", "cross", "empty")

# The two vertices, the weight as typed, whether it is an arc, and the line.
Tie = tuple[int, int, str, bool, int]


@dataclass
class _Section:
    kind: str
    argument: str
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


def read_pajek(source: Source) -> Graph:
    refuse_unused(source, "weight", "no named weights")
    source.check_pieces(" \t\n", 2 * FIELD_BYTES)
    sections = _sections(source)
    vertices, tie_sections = _chosen_network(source, sections)
    count = _whole(source, (vertices.argument.split() or [""])[0], vertices.line, "the number of vertices")
    check_agents(count, f"{source.path}, line {vertices.line},")
    if not count:
        raise source.error("there are no vertices. Check that it is the right file.", vertices.line)
    modes = vertices.argument.split()[1:2]
    first_mode = int(modes[0]) if modes and re.fullmatch("[0-9]{1,9}", modes[0]) else 0
    relations = _relations(source, tie_sections, count, first_mode if first_mode < count else 0)
    ties = relations[
        choose(source, "relation", {name: f"{len(ties):,} ties" for name, ties in relations.items()})
    ]
    sources, targets, texts, arcs, lines = (
        (list(column) for column in zip(*ties, strict=True)) if ties else [[]] * 5
    )
    weights = Rows(source, [texts], lines, " ").weights(0)
    labels, attributes = _vertex_data(source, vertices, count)
    ends = np.array([sources, targets], np.int64) - 1
    graph = Graph(source, numbered(count, 1), ends[0], ends[1], weights, np.array(lines, int))
    graph = dataclasses.replace(graph, attributes=attributes | _columns(source, sections, count))
    return named_by_labels(graph.with_directions(arcs, False), labels)


def _sections(source: Source) -> list[_Section]:
    sections: list[_Section] = []
    for line, text in enumerate(map(str.strip, source.text.split("\n")), 1):
        if heading := _HEADING.match(text):
            # The count under a partition or vector belongs to it.
            if not (heading[1].lower() == "vertices" and sections and _awaits_count(sections[-1])):
                sections.append(_Section(heading[1].lower(), heading[2], line))
        elif text and text[0] not in "%#" and sections:
            sections[-1].rows.append((line, [quoted or bare for quoted, bare in _FIELD.findall(text)]))
    return sections


def _awaits_count(section: _Section) -> bool:
    return section.kind in (*_COLUMNS, "permutation", "cluster", "hierarchy") and not section.rows


def _chosen_network(source: Source, sections: list[_Section]) -> tuple[_Section, list[_Section]]:
    networks: dict[str, tuple[_Section, list[_Section]]] = {}
    title = ""
    ties: list[_Section] | None = None
    for section in sections:
        if section.kind == "network":
            title = section.argument.strip('" ')
        elif section.kind == "vertices":
            ties = []
            networks[title if title and title not in networks else f"network {len(networks) + 1}"] = (
                section,
                ties,
            )
        elif section.kind in _TIES and ties is not None:
            ties.append(section)
        elif section.rows and section.kind not in (
            *_COLUMNS,
            "permutation",
            "cluster",
            "hierarchy",
            "description",
        ):
            raise source.error(
                f"*{section.kind} is not expected here. Start with *Vertices, then *Arcs or *Edges.",
                section.line,
            )
    if not networks:
        raise source.error("there is no *Vertices line. Start the network with one, as in *Vertices 4.")
    return networks[
        choose(source, "variable", {name: f"line {held[0].line}" for name, held in networks.items()})
    ]


def _relations(source: Source, sections: list[_Section], count: int, first_mode: int) -> dict[str, list[Tie]]:
    """Sections without a number are one relation, until a kind of section comes again."""
    by_number: dict[str, list[Tie]] = {}
    names = {}
    seen: Counter[str] = Counter()
    for section in sections:
        stated = _RELATION.match(section.argument)
        seen[section.kind] += not stated and bool(section.rows)
        number = stated[1] if stated else str(max(seen[section.kind], 1))
        if stated and stated[2].strip():
            names[number] = stated[2].strip()
        # A matrix of two modes has the first as its rows, and the second as its columns.
        skipped = first_mode if section.kind == "matrix" and len(section.rows) == first_mode else 0
        for row, (line, fields) in enumerate(section.rows, 1):
            own = fields[0][:-1] if fields[0].endswith(":") else None
            ties = _ties(source, section.kind, fields[1:] if own else fields, row, line, count, skipped)
            by_number.setdefault(own or number, []).extend(ties)
        if section.kind == "matrix" and len(section.rows) != (skipped or count):
            raise source.error(
                f"this matrix needs {count} rows, one for each vertex. Write it as *Arcs.", section.line
            )
    if str(source.keys.relation) in by_number or len(set(names.values())) < len(names):
        return by_number
    return {names.get(number, number): ties for number, ties in by_number.items()} or {"1": []}


def _ties(
    source: Source, kind: str, fields: list[str], row: int, line: int, count: int, skipped: int
) -> list[Tie]:
    if kind == "matrix":
        if len(fields) != count - skipped:
            raise source.error(
                f"found {len(fields)} entries for {count - skipped} vertices. Give each row one each.", line
            )
        return [
            (row, column, text, not skipped, line)
            for column, text in enumerate(fields, skipped + 1)
            if text.strip("0.,")
        ]
    is_list = kind.endswith("list")
    ends = [_vertex(source, text, line, count) for text in (fields if is_list else fields[:2])]
    if len(ends) < (1 if is_list else 2):
        raise source.error("a tie needs two vertices. Write it as '1 2' or '1 2 0.5'.", line)
    # Words after the vertices say how to draw the tie.
    weighted = (
        not is_list
        and len(fields) > 2
        and not (fields[2].isalpha() and len(fields) > 3)
        and fields[2][:1] != "["
    )
    return [(ends[0], end, fields[2] if weighted else "1", kind.startswith("arcs"), line) for end in ends[1:]]


def _vertex_data(source: Source, vertices: _Section, count: int) -> tuple[list[str], dict[str, list[Any]]]:
    if not vertices.rows:
        return [], {}
    records: list[dict[str, str]] = [{}] * count
    for line, fields in vertices.rows:
        extra = [text for text in fields[2:5] if not is_number(text)] + fields[5:]
        extra = extra[1:] if extra and extra[0].lower() in _SHAPES else extra
        record = dict(zip(extra[::2], extra[1::2], strict=False)) | {"label": (fields[1:] or [""])[0]}
        records[_vertex(source, fields[0], line, count) - 1] = record
    columns = columns_of(source, records)
    return columns["label"], {name: as_column(column) for name, column in columns.items()}


def _columns(source: Source, sections: list[_Section], count: int) -> dict[str, list[Any]]:
    columns = {}
    for section in (section for section in sections if section.kind in _COLUMNS):
        name, texts = (
            section.argument.strip('" ') or section.kind,
            [text for _, row in section.rows for text in row],
        )
        if len(texts) == count:
            columns[name] = as_column(texts)
        else:
            source.note(
                f"skipped the {section.kind} {name!r}, which has {len(texts)} values for {count} vertices."
            )
    return columns


def _vertex(source: Source, text: str, line: int, count: int) -> int:
    vertex = _whole(source, text, line, "a vertex")
    if not 1 <= vertex <= count:
        raise source.error(
            f"there is no vertex {vertex}. Number them from 1 to {count}, as *Vertices says.", line
        )
    return vertex


def _whole(source: Source, text: str, line: int, what: str) -> int:
    if not re.fullmatch("[0-9]{1,100}", text):
        raise source.error(f"{what} must be a whole number, not {text[:40]!r}. Correct it.", line)
    return int(text)

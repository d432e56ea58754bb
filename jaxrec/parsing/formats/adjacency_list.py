"""Rows of an agent and those whom it names: adjacency lists, and the nominations of surveys."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxrec.parsing.formats.edge_data import choose, listed, refuse_unused
from jaxrec.parsing.formats.headers import named_ends, numbered_series
from jaxrec.parsing.graph import Graph, graph_of_ends, with_whole_ids
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, counts_rows, is_number
from jaxrec.parsing.tables.rows import no_tie_words
from jaxrec.parsing.tables.splitting import Record, Records

# The share of a column's entries that must have rows of their own.
_KNOWN = 0.7
_SAMPLE = 2000
_CODE = re.compile(r"0|-[0-9]+|9{2,4}")
_SEPARATOR = re.compile(r"\s*[;,|]\s*")
_NOMINATING = re.compile("friend|^nom(?:in|$)|^name$|alter|peer|neighbo|partner|^choice$")
_OF_EDGES = re.compile("node|vertex|^id$")


class _Lists(NamedTuple):
    """The rows below any header; the column of the agents, and those of the others, or None for the rest."""

    header: Record | None
    rows: list[Record]
    lines: list[int]
    agent: int = 0
    named: list[int] | None = None

    def entries(self, row: Record) -> Iterable[str]:
        cells = row[1:] if self.named is None else [row[column] for column in self.named if column < len(row)]
        return filter(None, cells)


def adjacency_list(source: Source, table: Records, stated: bool) -> Graph | None:
    """None unless the table is one, or is stated to be. Raises if it could also be an edge list."""
    nominating = any(map(_NOMINATING.search, numbered_series(table.rows[0], ())))
    if not (stated or nominating) and _has_repeated_agents(table):
        return None
    lists = _split(source, table)
    series = numbered_series(lists.header or (), chain.from_iterable(lists.rows[:50]))
    if lists.header and not stated and named_ends(lists.header) and not series:
        return None
    runs = {stem: found for stem, columns in series.items() if (found := _by_series(lists, stem, columns))}
    if runs := {stem: found for stem, found in runs.items() if stated or _fits(found, stem)}:
        stem = choose(source, "relation", {stem: f"{len(series[stem])} columns" for stem in runs})
        found = runs[stem]
    else:
        stem, found = (
            "",
            (lists if stated and not lists.header else _by_content(lists)) or (lists if stated else None),
        )
        if found is None or not (stated or (_fits(found, stem) and not any(map(_OF_EDGES.search, series)))):
            return None
        refuse_unused(source, "relation", "only one")
    if not (stated or _is_certain(found, stem)):
        raise source.error(
            "each row could be an agent and those whom it names, or one edge with further data. Say which: "
            'network.format = "adjacency-list" or "edge-list".'
        )
    return _graph(source, found)


def _has_repeated_agents(table: Records) -> bool:
    """Most edge lists show at once that no column has a row for each agent."""
    top = table.rows[:_SAMPLE]
    return all(
        len({row[column : column + 1] for row in top}) < len(top) for column in range(min(len(top[0]), 4))
    )


def _split(source: Source, table: Records) -> _Lists:
    rows = [tuple(cell.strip() for cell in row) for row in table.rows]
    if all(row[0].endswith(":") for row in rows):
        rows = [(row[0][:-1], *(cell.rstrip(",") for cell in row[1:])) for row in rows]
    first, below = [cell for cell in rows[0] if cell], set(chain.from_iterable(rows[1:]))
    has_header = source.keys.header
    if has_header is None:
        unlike = (
            len(rows) > 1 and len(first) > 1 and not any(is_number(cell) or cell in below for cell in first)
        )
        has_header = unlike or source.frame is not None or table.commented
    lists = _Lists(rows[0] if has_header else None, rows[has_header:], table.lines[has_header:])
    return _with_cells_split(lists) if all(len(row) == 2 for row in lists.rows) else lists


def _with_cells_split(lists: _Lists) -> _Lists:
    """A survey tool may put all the names into one cell."""
    agents = {row[0] for row in lists.rows}
    rows = [
        (agent, cell)
        if cell in agents
        else (agent, *(part.strip("'\"") for part in _SEPARATOR.split(cell.strip("[]"))))
        for agent, cell in lists.rows
    ]
    if _share_known((entry for row in rows if len(row) > 2 for entry in row[1:]), agents) < _KNOWN:
        return lists
    return lists._replace(rows=rows, named=list(range(1, max(map(len, rows)))))


def _column(lists: _Lists, column: int) -> list[str]:
    return [row[column] for row in lists.rows if column < len(row) and row[column]]


def _agents(lists: _Lists, column: int) -> set[str] | None:
    """None unless every row has its own."""
    agents = set(_column(lists, column))
    return agents if len(agents) == len(lists.rows) > 1 else None


def _share_known(entries: Iterable[str], agents: set[str]) -> float:
    named = [
        entry
        for entry in entries
        if entry in agents or not (entry.lower() in MISSING or _CODE.fullmatch(entry))
    ]
    return sum(entry in agents or entry.removesuffix(".0") in agents for entry in named) / max(len(named), 1)


def _by_series(lists: _Lists, stem: str, series: list[int]) -> _Lists | None:
    """Headings such as `friend1, friend2` hold the nominations, if another column holds those people."""
    entries = [entry for column in series for entry in _column(lists, column)]
    shares = {}
    for column in (column for column in range(min(len(lists.header or ()), 20)) if column not in series):
        own = _column(lists, column)
        # A survey may have several waves.
        if _agents(lists, column) or (_NOMINATING.search(stem) and len(own) == len(lists.rows)):
            own_names = sum(
                agent in (row[at] for at in series if at < len(row))
                for agent, row in zip(own, lists.rows, strict=True)
            )
            shares[column] = _share_known(entries, set(own)), -own_names, not counts_rows(own), len(set(own))
    best = max(shares, key=shares.__getitem__, default=None)
    return None if best is None or shares[best][0] < _KNOWN / 2 else lists._replace(agent=best, named=series)


def _by_content(lists: _Lists) -> _Lists | None:
    if (agents := _agents(lists, 0)) is None:
        return None
    if lists.named is not None:
        return lists
    if _is_ragged(lists):
        # Edges that lack a weight are ragged too, but weights are no agents.
        later = [entry for row in lists.rows for entry in row[2:] if entry]
        known = min(_share_known(chain(*map(lists.entries, lists.rows)), agents), _share_known(later, agents))
        return lists if known >= _KNOWN else None
    named = [
        column
        for column in range(1, len(lists.rows[0]))
        if _share_known(_column(lists, column), agents) >= _KNOWN
    ]
    return lists._replace(named=named) if len(named) > 1 else None


def _is_ragged(lists: _Lists) -> bool:
    return len(set(map(len, lists.rows))) > 1


def _is_certain(lists: _Lists, stem: str) -> bool:
    """Names with rows of their own are nominations. Numbers can also be weights, answers or row numbers."""
    if not any(map(is_number, _column(lists, lists.agent))) or _NOMINATING.search(stem):
        return True
    widths = set(map(len, lists.rows))
    return len(widths) > 1 and (max(widths) > 3 or min(widths) == 1)


def _fits(lists: _Lists, stem: str) -> bool:
    """Whether hardly anyone names themselves or another twice, and many are named."""
    known = set(agents := _column(lists, lists.agent))
    rows = [
        [agent, *(entry for entry in lists.entries(row) if entry in known)]
        for agent, row in zip(agents, lists.rows, strict=True)
    ]
    faulty = sum(len(set(row)) < len(row) for row in rows) / len(rows)
    if _is_certain(lists, stem):
        return faulty < 0.5 or not stem
    if _OF_EDGES.search(stem) or faulty > 0.15 * bool(stem):
        return False
    # A tree's weights are small numbers too, but they are few.
    varied = _is_ragged(lists) or len({row[2] for row in rows if len(row) > 2}) > max(2, 0.4 * len(known))
    return varied and len({entry for row in rows for entry in row[1:]}) > len(known) / 2


def _graph(source: Source, lists: _Lists) -> Graph:
    for key, lack in (("weight", "no weights"), ("columns", "no columns of ends")):
        refuse_unused(source, key, lack)
    agents = [row[lists.agent] if lists.agent < len(row) else "" for row in lists.rows]
    if not agents:
        raise source.error("there are no rows of data. Check that it is the right file.")
    known, absent = set(agents), no_tie_words(source)
    ties = [
        (agent, entry, line)
        for agent, row, line in zip(agents, lists.rows, lists.lines, strict=True)
        for entry in lists.entries(row)
        if entry.lower() not in absent and (entry in known or entry.lower() not in MISSING)
    ]
    _check(source, lists, agents, ties)
    graph = graph_of_ends(
        source, [tie[0] for tie in ties], [tie[1] for tie in ties], np.ones(len(ties)), agents
    )
    graph = with_whole_ids(dataclasses.replace(graph, lines=np.array([tie[2] for tie in ties], int)))
    joined = [
        name for column, name in enumerate(lists.header or ()) if name and column in (lists.named or ())
    ]
    source.note(
        "read each row as an agent and those whom it names" + f", in {listed(joined)}" * bool(joined) + "."
    )
    if unlisted := len(graph.ids) - len(known):
        source.note(f"kept the agents that are named but have no row ({unlisted:,}).")
    if lists.named is not None:
        headings = lists.header or [f"column {column}" for column in range(1, len(lists.rows[0]) + 1)]
        if unused := [
            name for column, name in enumerate(headings) if name and column not in (lists.agent, *lists.named)
        ]:
            source.note(
                f"did not use {listed(unused)}. For data on the agents, name this file in network.nodes too."
            )
    # An adjacency list may give each undirected edge once, but a nomination goes one way.
    return dataclasses.replace(graph, directed=True if lists.header else None)


def _check(source: Source, lists: _Lists, agents: Sequence[str], ties: list[tuple[str, str, int]]) -> None:
    known = set(agents)
    if "" in known:
        raise source.error("the agent's id is blank. Start each row with one.", lists.lines[agents.index("")])
    for _, entry, line in ties:
        if entry.startswith("{"):
            raise source.error(
                "an adjacency list with data on its edges is not read. Write an edge list.", line
            )
        if entry not in known and _CODE.fullmatch(entry) and source.keys.no_tie is None:
            raise source.error(
                f"{entry} is named but has no row. If it stands for nobody, set network.no_tie = [{entry}]; "
                "if it is an agent, set network.no_tie = [].",
                line,
            )

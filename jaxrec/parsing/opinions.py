"""Opinions in long form, with a row for each agent and time, averaged into a column for each topic."""

import dataclasses

import numpy as np

from jaxrec.parsing.formats.headers import is_row_number_heading
from jaxrec.parsing.graph import Graph
from jaxrec.parsing.node_table import match_agents, plain_ids, table_rows
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import MISSING, TIMES, are_unix_times, is_number, plain_name
from jaxrec.parsing.tables.rows import Rows

_AGENT_NAMES = ("agent", "agentid", "user", "userid", "node", "nodeid", "person", "id")


def join_opinions(graph: Graph, source: Source) -> tuple[Graph, list[str]]:
    """The graph with each agent's mean opinions, and the names of their columns."""
    body, key, names = _layout(table_rows(source))
    agents = plain_ids(body.columns[key])
    position = {agent: place for place, agent in enumerate(dict.fromkeys(agents))}
    order = list(match_agents(graph, source, position, "agent"))
    if len(position) > len(order):
        source.note(f"left out the agents that are not in the network ({len(position) - len(order):,}).")
    owner = np.array([position[agent] for agent in agents])
    topic = next((column for column, name in names.items() if plain_name(name) == "topic"), None)
    columns = {column: name for column, name in names.items() if column != topic}
    topics = np.array([""] * len(body) if topic is None else body.columns[topic])
    means = {}
    for column, name in columns.items():
        values = _numbers(body, column)
        for label in dict.fromkeys(topics.tolist()):
            chosen = (topics == label) & ~np.isnan(values)
            sums, counts = (
                np.bincount(owner[chosen], weights, len(position)) for weights in (values[chosen], None)
            )
            title = label if label and len(columns) == 1 else f"{label} {name}".strip()
            means[title] = [float(sums[place] / counts[place]) if counts[place] else None for place in order]
    source.note(
        f"averaged {len(body):,} rows into the column{'s' * (len(means) > 1)} {', '.join(map(repr, means))}."
    )
    return dataclasses.replace(graph, attributes={**graph.attributes, **means}), list(means)


def _layout(rows: Rows) -> tuple[Rows, int, dict[int, str]]:
    """The rows of data, the column of the agents, and those of values and topics with their names."""
    header = rows.row(0)
    if is_number(header[-1]):
        if len(header) not in (2, 3):
            raise rows.error(0, "expected an agent, a time and a value. For other columns, add a header.")
        return rows, 0, {len(header) - 1: "opinion"}
    body, plain = rows.body(), [plain_name(name) for name in header]
    usable = [
        column
        for column, name in enumerate(plain)
        if name not in TIMES and not (name != "id" and is_row_number_heading(name))
    ]
    named = [
        plain.index(name)
        for name in (plain_name(rows.source.keys.id or "agent"), *_AGENT_NAMES)
        if name in plain
    ]
    key = (named or usable or [0])[0]
    if not named:
        rows.source.note(f"took {header[key]!r} as the agents. To use another column, call it agent.")
    names = {
        column: header[column]
        for column in usable
        if column != key and plain[column] != "id" and not are_unix_times(body.columns[column])
        if plain[column] == "topic" or any(map(is_number, body.columns[column][:1000]))
    }
    if not any(plain_name(name) != "topic" for name in names.values()):
        raise rows.error(0, "no column holds opinions as numbers. Give the columns agent, time and value.")
    return body, key, names


def _numbers(body: Rows, column: int) -> np.ndarray:
    texts = ["" if text.lower() in MISSING else text for text in body.columns[column]]
    return dataclasses.replace(body, columns=[texts]).numbers(0, blank=np.nan)

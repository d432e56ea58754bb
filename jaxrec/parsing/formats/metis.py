"""METIS: the counts of agents and edges, and then a line of neighbours for each agent, counting from 1."""

import dataclasses
import re

import numpy as np

from jaxrec.parsing.graph import Graph, numbered
from jaxrec.parsing.limits import FIELD_BYTES
from jaxrec.parsing.source import Source

_OPENING = re.compile(
    r"(?:[ \t]*+(?:%.*+)?\n)*+[ \t]*([0-9]{1,9})[ \t]+([0-9]{1,10})"
    r"(?:[ \t]+([01]{1,3})(?:[ \t]+([0-9]))?)?[ \t]*\n"
)
_NUMBERS = re.compile(r"(?:[0-9]{1,15}+(?![0-9])|[ \t\n])*+")
_COMMENT = re.compile(r"^[ \t]*%.*\n?", re.MULTILINE)


def is_metis(source: Source) -> bool:
    """Whether every count and every pair's two mentions agree. Raises if it is a sound edge list too."""
    graph = _graph(source)
    if graph is None or not len(graph.sources):
        return False
    widths = {len(line.split()) for line in _COMMENT.sub("", source.text).split("\n")} - {0}
    if len(widths) == 1 and source.suffix not in (".graph", ".metis"):
        raise source.error(
            'this could be a METIS graph or an edge list. Say which: network.format = "metis" or "edge-list".'
        )
    return True


def read_metis(source: Source) -> Graph:
    if (graph := _graph(source)) is None:
        raise source.error(
            "this is not a sound METIS graph. It needs the counts of agents and edges, and then a line for "
            "each agent, with every edge listed at both its ends."
        )
    return graph


def _graph(source: Source) -> Graph | None:
    if (opening := _OPENING.match(source.text)) is None:
        return None
    agents, edges, (sizes, weights, weighted) = (
        int(opening[1]),
        int(opening[2]),
        map(int, (opening[3] or "").zfill(3)),
    )
    if not 0 < agents <= source.text.count("\n") or source.text.count("\n") > 2 * agents + 100:
        return None
    source.check_pieces(" \t\n", FIELD_BYTES)
    body = _COMMENT.sub("", source.text[opening.end() :])
    if not _NUMBERS.fullmatch(body):
        return None
    skipped, stride = sizes + weights * int(opening[4] or 1), 1 + weighted
    rows = [line.split()[skipped:] for line in body.split("\n")]
    if (
        any(rows[agents:])
        or any(len(row) % stride for row in rows)
        or sum(map(len, rows)) != 2 * edges * stride
    ):
        return None
    entries = np.array([int(field) for row in rows for field in row], np.int64).reshape(-1, stride)
    a, b = np.repeat(np.arange(len(rows)), [len(row) // stride for row in rows]), entries[:, 0] - 1
    if not np.all((b >= 0) & (b < agents)) or not np.array_equal(
        np.sort(a * agents + b), np.sort(b * agents + a)
    ):
        return None
    graph = Graph(
        source, numbered(agents, 1), a, b, entries[:, 1].astype(float) if weighted else np.ones(len(a))
    )
    return dataclasses.replace(graph, directed=False, mutual=np.ones(len(a), bool)).only(a <= b)

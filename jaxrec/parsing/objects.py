"""Graphs that are Python objects, as sparse matrices with ids. Tables follow the rules of files."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

from jaxrec.errors import InputError, JaxrecWarning
from jaxrec.parsing.tables.cells import cell_text

_KINDS = "a square array, a sparse matrix, a NetworkX or igraph graph, a DataFrame or a list of pairs"


class Options(NamedTuple):
    """As for `Network`."""

    weight: str | None
    directed: bool | None
    repeats: str | None
    columns: Sequence[str | int] | None


class Converted(NamedTuple):
    """`agents` is None for a matrix without labels."""

    matrix: scipy.sparse.csr_array
    agents: Sequence[Hashable] | None = None
    attributes: Mapping[str, list[Any]] = {}


def converted(graph: Any, agents: Sequence[Hashable] | None, options: Options) -> Converted:
    """What had to be assumed comes as one warning."""
    notes: list[str] = []
    if options.repeats not in (None, "largest", "sum"):
        raise InputError(f"repeats must be 'largest' or 'sum', not {options.repeats!r}.")
    if (
        agents is not None
        and hasattr(graph, "columns")
        and list(graph.columns) == list(graph.index) == list(range(len(agents)))
    ):
        graph = graph.to_numpy()  # it has no labels
    if hasattr(graph, "get_edgelist"):
        graph = _from_igraph(graph)
    elif not isinstance(graph, nx.Graph) and (pairs := _pairs(graph, notes, options)) is not None:
        graph, options = _frame_of_pairs(pairs), options._replace(columns=options.columns or (1, 2))
    if hasattr(graph, "columns") and not _is_labelled_matrix(graph):
        found = _in_order(_from_table(graph, options, notes), agents, "ties")
    else:
        if options.columns is not None:
            raise InputError(
                "columns is for a table of edges, and this is a graph or a matrix. Leave it out."
            )
        if isinstance(graph, nx.Graph):
            found = _from_networkx(graph, list(graph if agents is None else agents), options, notes)
        else:
            found = (
                _in_order(_from_frame(graph), agents, "a row")
                if hasattr(graph, "columns")
                else Converted(_as_sparse(graph), agents)
            )
        if options.directed is False:
            found = found._replace(matrix=_undirected(found.matrix, options.repeats))
    if notes:
        warnings.warn("\n".join(notes), JaxrecWarning, stacklevel=5)
    return found


def _undirected(matrix: scipy.sparse.csr_array, repeats: str | None) -> scipy.sparse.csr_array:
    if (matrix != matrix.T).nnz == 0 or (matrix.data < 0).any():
        return matrix
    return scipy.sparse.csr_array(matrix + matrix.T if repeats == "sum" else matrix.maximum(matrix.T))


def _in_order(found: Converted, agents: Sequence[Hashable] | None, holding: str) -> Converted:
    """With the agents as listed. Any further ones have no ties."""
    if agents is None or found.agents is None:
        return found
    agents = list(agents)
    places = {str(agent): place for place, agent in enumerate(agents)}
    for agent in (agent for agent in found.agents if str(agent) not in places):
        raise InputError(
            f"lacks {agent!r}, who has {holding} in the table. List every agent.", argument="agents"
        )
    order, entries = np.array([places[str(agent)] for agent in found.agents]), found.matrix.tocoo()
    ends = order[entries.row], order[entries.col]
    return Converted(scipy.sparse.csr_array((entries.data, ends), (len(agents),) * 2), agents)


def _from_igraph(graph: Any) -> nx.Graph:
    """Vertices go by their names if each has its own."""
    names: list = next((graph.vs[key] for key in ("name", "_nx_name") if key in graph.vs.attributes()), [])
    ids = names if None not in names and len(set(names)) == graph.vcount() else range(graph.vcount())
    other = nx.MultiDiGraph() if graph.is_directed() else nx.MultiGraph()
    other.add_nodes_from(zip(ids, (vertex.attributes() for vertex in graph.vs), strict=True))
    other.add_edges_from(
        (
            ids[edge.source],
            ids[edge.target],
            {name: value for name, value in edge.attributes().items() if value is not None},
        )
        for edge in graph.es
    )
    return other


def _from_networkx(graph: nx.Graph, agents: list, options: Options, notes: list[str]) -> Converted:
    """Several times as fast as NetworkX's own conversion, which an ensemble would wait for."""
    if not agents:
        raise InputError("The graph has no nodes. A network needs at least one agent.")
    rows, place = dict(graph.adjacency()), {agent: row for row, agent in enumerate(agents)}
    if len(place) < len(agents) or not place.keys() <= rows.keys():
        raise InputError("must list nodes of the graph, each once.", argument="agents")
    if len(place) < len(rows):
        rows = {
            agent: {other: data for other, data in rows[agent].items() if other in place} for agent in place
        }
    ties = [data for agent in place for data in rows[agent].values()]
    if graph.is_multigraph():
        weights = _merged(
            _weights([data for tie in ties for data in tie.values()], options.weight, notes),
            ties,
            options.repeats,
            notes,
        )
    else:
        weights = _weights(ties, options.weight, notes)
    followed = np.array([place[other] for agent in place for other in rows[agent]], int)
    matrix = scipy.sparse.csr_array(
        (weights, followed, np.cumsum([0, *(len(rows[agent]) for agent in place)])), (len(place),) * 2
    )
    matrix.sort_indices()
    names = dict.fromkeys(name for _, data in graph.nodes(data=True) for name in data)
    return Converted(
        matrix, agents, {name: [graph.nodes[agent].get(name) for agent in agents] for name in names}
    )


def _weights(edges: list[dict], weight: str | None, notes: list[str]) -> np.ndarray:
    lacking = 0 if weight is None else sum(weight not in data for data in edges)
    if lacking and lacking == len(edges):
        values = {name: value for data in filter(None, edges) for name, value in data.items()}
        if weight != "weight":
            held = ", ".join(map(repr, values)) or "no attributes"
            raise InputError(
                f"is {weight!r}, but the edges have {held}. Name one of these, or None.", argument="weight"
            )
        if numeric := [repr(name) for name, value in values.items() if isinstance(value, Real)]:
            notes.append(
                f"Did not use the edges' {', '.join(numeric)}. To weight by one, name it in weight; for "
                "none, give None."
            )
    elif lacking:
        notes.append(f"Gave the weight 1 to the edges that have no {weight!r}.")
    try:
        return np.array([1.0 if weight is None else float(data.get(weight, 1)) for data in edges])
    except (TypeError, ValueError) as error:
        raise InputError(f"The edge attribute {weight!r} must hold numbers ({error}). Correct it.") from None


def _merged(weights: np.ndarray, ties: list[dict], repeats: str | None, notes: list[str]) -> np.ndarray:
    if len(weights) == len(ties):
        return weights
    if repeats is None:
        notes.append(
            "Merged repeated edges, adding their weights. To keep the largest, as for files, give "
            'repeats="largest".'
        )
    starts = np.cumsum([0, *map(len, ties[:-1])])
    # A negative weight stays, so that it is refused.
    least = np.minimum.reduceat(weights, starts)
    return np.where(
        least < 0, least, (np.maximum if repeats == "largest" else np.add).reduceat(weights, starts)
    )


def _pairs(graph: Any, notes: list[str], options: Options) -> list[Sequence[Any]] | None:
    """The edges in a list of pairs or triples. A square list of numbers is a matrix."""
    is_collection = isinstance(graph, list | tuple | set | frozenset) or type(graph).__name__.endswith(
        ("EdgeView", "EdgeDataView")
    )
    if not (is_collection or (isinstance(graph, np.ndarray) and graph.ndim == 2 and options.columns)):
        return None
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in graph]
    if type(graph).__name__.endswith("MultiEdgeView"):
        rows = [row[:2] for row in rows]  # the third is a key
    if not rows or not all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows):
        return None
    if options.columns:
        return rows
    if len(rows[0]) not in (2, 3) or any(
        isinstance(end, complex) or (isinstance(end, float) and not end.is_integer())
        for row in rows
        for end in row[:2]
    ):
        return None
    if (
        not isinstance(graph, list | tuple)
        or len(rows) != len(rows[0])
        or not all(isinstance(cell, Real) for row in rows for cell in row)
    ):
        return sorted(rows, key=repr) if isinstance(graph, set | frozenset) else rows
    if all(row[0] != row[1] and all(row[2:]) for row in rows) and (
        len(rows) > 2 or rows[0][0] or rows[1][1] or rows[0][1] != rows[1][0]
    ):
        notes.append(
            "Took this square list as an adjacency matrix. If it lists edges, give columns=(1, 2); if not, "
            "pass an array."
        )
    return None


def _frame_of_pairs(rows: list[Sequence[Any]]) -> Any:
    import pandas as pd

    names = (
        ["source", "target", "weight"]
        if len(rows[0]) <= 3
        else [f"column {place}" for place in range(1, len(rows[0]) + 1)]
    )
    records = [dict(zip(names, row, strict=False)) for row in rows]
    for record in records:
        if isinstance(record.get("weight"), Mapping):
            record |= {name: value for name, value in record.pop("weight").items() if name not in names[:2]}
    frame = pd.DataFrame(records, dtype=object)
    return (
        frame.assign(weight=[1 if pd.isna(value) else value for value in frame.weight])
        if "weight" in frame and isinstance(rows[0][-1], Mapping)
        else frame
    )


def _is_labelled_matrix(frame: Any) -> bool:
    if not hasattr(frame, "index"):
        raise InputError(
            f"A table must be a pandas DataFrame, not a {type(frame).__module__}. Use its to_pandas()."
        )
    rows, columns = (
        ([str(label) for label in labels] for labels in (frame.index, frame.columns))
        if len(frame) == len(frame.columns)
        else ([], [""])
    )
    return sorted(rows) == sorted(columns) and len(set(rows)) == len(rows)


def _from_frame(frame: Any) -> Converted:
    place = {str(label): column for column, label in enumerate(frame.columns)}
    values = frame.astype(object).where(frame.notna(), np.nan).to_numpy()
    return Converted(
        _as_sparse(values[:, [place[str(label)] for label in frame.index]]), frame.index.tolist()
    )


def _from_table(frame: Any, options: Options, notes: list[str]) -> Converted:
    # These take a while to import, and most graphs are no tables.
    from pydantic import ValidationError

    from jaxrec.parsing.formats.tabular import read_table
    from jaxrec.parsing.network_keys import NetworkKeys
    from jaxrec.parsing.source import Source
    from jaxrec.parsing.ties import distinct_ties

    given: dict[str, Any] = options._asdict() | {
        "weight": {"weight": None, None: False}.get(options.weight, options.weight)
    }
    try:
        keys = NetworkKeys(edges="", **{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise InputError(f"must be {NetworkKeys.model_fields[name].description}.", argument=name) from None
    source = Source(frame, keys, "the table")
    try:
        ties = distinct_ties(read_table(source)[1])
    except InputError as error:
        raise type(error)(_for_python(str(error))) from None
    notes += map(_for_python, source.notes)
    originals = _by_text([frame.columns, frame.index, *(column for _, column in frame.items())], ties.agents)
    return Converted(ties.adjacency, originals, ties.attributes)


def _by_text(columns: list[Iterable[Any]], ids: list[Any]) -> list[Any]:
    """The ids as the table held them, since the text "7" and the tuple (0, 1) went through as text."""
    held: dict[str, Any] = {}
    for column in columns:
        held |= {cell_text(value).strip(): value for value in column if isinstance(value, str | tuple)}
    return [held.get(str(agent), agent) for agent in ids]


def _for_python(message: str) -> str:
    for key in ("directed", "weight", "repeats", "columns"):
        message = message.replace(f"network.{key} = ", f"{key}=").replace(f"network.{key}", key)
    message = (
        message.replace("weight=false", "weight=None").replace("=false", "=False").replace("=true", "=True")
    )
    return message.replace(", line ", ", row ") + " That key is for jaxrec.read_network." * (
        "network." in message.rstrip(".")
    )


def _as_sparse(graph: Any) -> scipy.sparse.csr_array:
    try:
        matrix = graph if scipy.sparse.issparse(graph) else np.asarray(graph)
        matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        hint = " Read a file with jaxrec.read_network." * isinstance(graph, str)
        raise InputError(f"A network is {_KINDS}, not {type(graph).__name__}.{hint}") from None
    if matrix.dtype.kind == "c":
        raise InputError("An adjacency matrix must hold real numbers, not complex ones.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        hint = " For an array of edges, give columns=(1, 2)." * (matrix.shape[1:] in ((2,), (3,)))
        raise InputError(
            f"An adjacency matrix must be square and not empty, but its shape is {matrix.shape}.{hint}"
        )
    if np.ma.is_masked(graph):
        matrix = np.where(graph.mask, np.nan, matrix)
    return scipy.sparse.csr_array(matrix, dtype=float)

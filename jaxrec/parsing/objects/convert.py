"""Choosing the conversion, and that of a matrix."""

from collections.abc import Hashable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse

from jaxrec._warnings import warn
from jaxrec.errors import InputError
from jaxrec.parsing.objects.graphs import from_igraph, from_networkx
from jaxrec.parsing.objects.record import Converted, Options, check_one_sign
from jaxrec.parsing.objects.tables import frame_of_pairs, from_table, pairs_in

_KINDS = "a square array, a sparse matrix, a NetworkX or igraph graph, a DataFrame or a list of pairs"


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
        graph = from_igraph(graph)
    elif not isinstance(graph, nx.Graph) and (pairs := pairs_in(graph, notes, options)) is not None:
        graph, options = frame_of_pairs(pairs), options._replace(columns=options.columns or (1, 2))
    if hasattr(graph, "columns") and not _is_labelled_matrix(graph):
        found = _in_order(from_table(graph, options, notes), agents, "ties")
    else:
        if options.columns is not None:
            raise InputError(
                "columns is for a table of edges, and this is a graph or a matrix. Leave it out."
            )
        if isinstance(graph, nx.Graph):
            found = from_networkx(graph, list(graph if agents is None else agents), options, notes)
        elif hasattr(graph, "columns"):
            found = _in_order(_from_frame(graph), agents, "a row")
        else:
            found = Converted(_as_sparse(graph), agents)
        if options.negative == "drop":
            found = found._replace(matrix=found.matrix.maximum(0))
        if options.directed is False:
            found = found._replace(matrix=_undirected(found.matrix, options))
    if notes:
        warn("\n".join(notes), 5)
    return found


def _undirected(matrix: scipy.sparse.csr_array, options: Options) -> scipy.sparse.csr_array:
    if (matrix != matrix.T).nnz == 0 or (options.negative == "refuse" and (matrix.data < 0).any()):
        return matrix
    if options.repeats == "sum":
        return scipy.sparse.csr_array(matrix + matrix.T)
    check_one_sign(matrix.multiply(matrix.T).data, options)
    return scipy.sparse.csr_array(matrix.maximum(matrix.T).maximum(0) + matrix.minimum(matrix.T).minimum(0))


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

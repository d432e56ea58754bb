"""Files of named arrays: MATLAB's .mat, and NumPy's and SciPy's .npz and .npy. Nothing is unpickled."""

import dataclasses
import io
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxrec.parsing.formats.edge_data import choose, listed
from jaxrec.parsing.graph import Graph, graph_of_matrix
from jaxrec.parsing.limits import check_archive, check_bytes
from jaxrec.parsing.source import Source

_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15
# A wider matrix with a row for each agent is more likely features or a time series than a few opinions.
_MOST_COLUMNS = 32


def read_matlab(source: Source) -> Graph:
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("this is a version 7.3 file, which is HDF5. In MATLAB, save it again with '-v7'.")
    with source.parsed_by_library("MATLAB file"), warnings.catch_warnings(action="ignore"):
        _check_unpacked_size(source)
        content = scipy.io.loadmat(io.BytesIO(source.data), simplify_cells=True, spmatrix=False)
        arrays = dict(_leaves({name: value for name, value in content.items() if not name.startswith("__")}))
    return _graph_of_arrays(source, arrays, 1)


def read_numpy(source: Source) -> Graph:
    with source.parsed_by_library("NumPy file of numbers"):
        if source.data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(source.data))
            check_archive(archive, source.path)
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise source.error(
                    f"this is an archive of {listed(archive.namelist())}. Unpack it, and name one file."
                )
            sparse = {"format.npy", "shape.npy"} <= set(archive.namelist())
            stream = io.BytesIO(source.data)
            arrays = (
                {"matrix": scipy.sparse.load_npz(stream)}
                if sparse
                else dict(np.load(stream, allow_pickle=False))
            )
        else:
            arrays = {"matrix": np.lib.format.read_array(io.BytesIO(source.data), allow_pickle=False)}
    return _graph_of_arrays(source, arrays, 0)


def _graph_of_arrays(source: Source, arrays: Mapping[str, Any], first_id: int) -> Graph:
    square = {
        name: array
        for name, array in arrays.items()
        if array.ndim == 2 and array.shape[0] == array.shape[1] > 1 and array.dtype.kind in "fiubc"
    }
    if not square:
        held = listed([f"{name}: {' × '.join(map(str, array.shape))}" for name, array in arrays.items()])
        raise source.error(
            f"it has no square matrix, only {held or 'other data'}. Save the adjacency matrix in it."
        )
    name = choose(source, "variable", {name: f"{array.shape[0]:,} agents" for name, array in square.items()})
    matrix = square[name]
    if len(arrays) > 1 and source.keys.variable is None:
        source.note(f"took {name!r} as the adjacency matrix.")
    if hasattr(matrix, "check_format"):
        with source.parsed_by_library("sparse matrix"):
            matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    graph = graph_of_matrix(source, matrix, first_id)
    others = {other: array for other, array in arrays.items() if other not in square}
    return dataclasses.replace(graph, attributes=dict(_columns(others, len(graph.ids))))


def _columns(arrays: Mapping[str, Any], agents: int) -> Iterator[tuple[str, list[Any]]]:
    """The arrays with a row for each agent, by the last part of their names where that is enough."""
    short = [name.rpartition(".")[2] for name in arrays]
    for (name, array), last in zip(arrays.items(), short, strict=True):
        if array.shape[:1] == (agents,) and array.ndim <= 2 and array.dtype.kind in "fiubU":
            name = last if short.count(last) == 1 else name
            if array.ndim == 1 or array.shape[1] <= _MOST_COLUMNS:
                table = (array.toarray() if scipy.sparse.issparse(array) else array).reshape(agents, -1)
                for number, column in enumerate(table.T.tolist(), 1):
                    values = [value.strip() if isinstance(value, str) else value for value in column]
                    yield name if table.shape[1] == 1 else f"{name}_{number}", values


def _leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays within structs and cells, by dotted names."""
    is_cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)
    cells = list(value.ravel() if isinstance(value, np.ndarray) else value) if is_cell else []
    if cells and all(isinstance(cell, str) for cell in cells):
        yield name, np.array(cells)
    elif is_cell or isinstance(value, dict):
        for key, part in enumerate(cells, 1) if is_cell else value.items():
            yield from _leaves(part, f"{name}.{key}" if name else str(key))
    elif isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
        yield name, value


def _check_unpacked_size(source: Source) -> None:
    """Each variable may be compressed by itself."""
    data, position, total = source.data, _MATLAB_HEADER, 0
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    while data.startswith(b"MATLAB") and position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        content = data[position + tag.size : position + tag.size + size]
        position += tag.size + size
        unpacker = zlib.decompressobj()
        while kind == _MATLAB_COMPRESSED and content and not unpacker.eof:
            total += len(unpacker.decompress(content, 1 << 24))
            content = unpacker.unconsumed_tail
            check_bytes(total, source.path)

"""Files of named arrays: MATLAB's .mat, and NumPy's and SciPy's .npz and .npy. Nothing is unpickled."""

import dataclasses
import io
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxrec.parsing.formats.edge_data import choose, listed
from jaxrec.parsing.graph import Graph, graph_of_matrix
from jaxrec.parsing.limits import MAX_AGENTS, check_archive, check_bytes, check_memory
from jaxrec.parsing.source import Source

_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15
# What the reader of a .mat file may take, besides what grows with its size.
_SPARE_BYTES, _SECONDS = 300_000_000, 30
# A wider matrix with a row for each agent is more likely features or a time series than a few opinions.
_MOST_COLUMNS = 32


def read_matlab(source: Source) -> Graph:
    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("this is a version 7.3 file, which is HDF5. In MATLAB, save it again with '-v7'.")
    with source.parsed_by_library("MATLAB file"):
        arrays = _in_another_process(source, _unpacked_size(source))
    return _graph_of_arrays(source, arrays, 1)


def _in_another_process(source: Source, size: int) -> dict[str, Any]:
    # -P keeps the folder of the script off its path, where our modules would hide others.
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("matlab_worker.py")),
        str(_SPARE_BYTES + 30 * size),
    ]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, input=source.data, capture_output=True, env=environment, timeout=_SECONDS + size / 1e6
        )
    except subprocess.TimeoutExpired:
        raise ValueError("reading it does not end") from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last if done.returncode == 1 else "it crashes SciPy's reader")
    saved = np.load(io.BytesIO(done.stdout), allow_pickle=False)
    return {
        name: saved[number]
        if shape is None
        else scipy.sparse.coo_array((saved[number], tuple(saved[f"{number}_ends"])), tuple(shape))
        for number, (name, shape) in json.loads(str(saved["contents"])).items()
    }


def read_numpy(source: Source) -> Graph:
    with source.parsed_by_library("NumPy file of numbers"):
        if source.data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(source.data))
            check_archive(archive, source.path)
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
    if scipy.sparse.issparse(matrix) and matrix.shape[0] <= MAX_AGENTS:
        with source.parsed_by_library("sparse matrix"):
            (matrix := scipy.sparse.coo_array(matrix)).sum_duplicates()  # which is what they mean to SciPy
    graph = graph_of_matrix(source, matrix, first_id)
    others = {other: array for other, array in arrays.items() if other not in square}
    return dataclasses.replace(graph, attributes=dict(_columns(source, others, len(graph.ids))))


def _columns(source: Source, arrays: Mapping[str, Any], agents: int) -> Iterator[tuple[str, list[Any]]]:
    """The arrays with a row for each agent, by the last part of their names where that is enough."""
    short = [name.rpartition(".")[2] for name in arrays]
    for (name, array), last in zip(arrays.items(), short, strict=True):
        if array.shape[:1] == (agents,) and array.ndim <= 2 and array.dtype.kind in "fiubU":
            name = last if short.count(last) == 1 else name
            if array.ndim == 1 or array.shape[1] <= _MOST_COLUMNS:
                check_memory(100 * np.prod(array.shape), source.path)
                table = (array.toarray() if scipy.sparse.issparse(array) else array).reshape(agents, -1)
                for number, column in enumerate(table.T.tolist(), 1):
                    values = [value.strip() if isinstance(value, str) else value for value in column]
                    yield name if table.shape[1] == 1 else f"{name}_{number}", values


def _unpacked_size(source: Source) -> int:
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
    return total + len(data)

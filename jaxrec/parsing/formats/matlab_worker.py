"""A script that turns a .mat file on standard input into plain arrays, as .npz on standard output.

SciPy's reader trusts the file, and a damaged one can kill its process. So it runs in this one.
"""

import io
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse


def _leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays within structs and cells, by dotted names."""
    is_cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)
    cells = list(value.ravel() if isinstance(value, np.ndarray) else value) if is_cell else []
    if cells and all(isinstance(cell, str) for cell in cells):
        yield name, np.array(cells)
    elif is_cell or isinstance(value, dict):
        for key, part in enumerate(cells, 1) if is_cell else value.items():
            yield from _leaves(part, f"{name}.{key}" if name else str(key))
    elif scipy.sparse.issparse(value) or (isinstance(value, np.ndarray) and not value.dtype.hasobject):
        yield name, value


def _limit_memory(more: int) -> None:
    """A few damaged bytes can declare billions of cells."""
    with suppress(ImportError, OSError, ValueError), open("/proc/self/statm") as sizes:
        import resource

        limit = int(sizes.read().split()[0]) * resource.getpagesize() + more
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))


def main() -> None:
    data = sys.stdin.buffer.read()
    _limit_memory(int(sys.argv[1]))
    with warnings.catch_warnings(action="ignore"):
        content = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True, spmatrix=False)
    arrays: dict[str, Any] = {}
    shapes = {}
    for number, (name, array) in enumerate(
        _leaves({key: content[key] for key in content if key[:2] != "__"})
    ):
        if scipy.sparse.issparse(array):
            if hasattr(array, "check_format"):
                array.check_format(full_check=True)
            entries = array.tocoo()
            arrays[f"{number}_ends"], array = np.array(entries.coords), entries.data
        arrays[str(number)] = array
        shapes[number] = name, entries.shape if f"{number}_ends" in arrays else None
    np.savez(output := io.BytesIO(), contents=json.dumps(shapes), **arrays)
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    main()

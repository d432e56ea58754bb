"""Sparsity patterns: host data that says where a matrix may have entries."""

from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from jaxrec._tracing import is_concrete
from jaxrec.programs.frozen import Frozen, planned
from jaxrec.programs.padding import padded_size, resized

# A small pattern has room for this many entries a row, so that all sparse graphs on its nodes share a size.
_ROOM_IN_A_ROW, _MOST_SPARE_ROOM = 16, 1024
# Sorting this many keys is quicker than making SciPy's matrices.
_SORTED_AT_ONCE = 10_000


class Pattern(Frozen):
    """The positions of a square matrix that may be non-zero, each once, in row-major order."""

    def __init__(self, size: int, rows: np.ndarray, cols: np.ndarray) -> None:
        self.size = size
        rows, cols = np.ravel(rows), np.ravel(cols)
        keys = _keys(size, rows, cols)
        if not np.all(keys[1:] > keys[:-1]):
            keys = distinct(keys)
            rows, cols = np.divmod(keys, size)
        self.rows, self.cols = rows.astype(np.int32), cols.astype(np.int32)
        super().__init__(size, keys)

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray) -> "Pattern":
        if matrix.format == "csr":
            rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
            return cls(matrix.shape[0], rows, matrix.indices)
        entries = matrix.tocoo(copy=False)
        return cls(matrix.shape[0], entries.row, entries.col)

    @classmethod
    @lru_cache(maxsize=2)
    def identity(cls, size: int) -> "Pattern":
        return cls(size, np.arange(size), np.arange(size))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries of {self.size} × {self.size})"

    def __or__(self, other: "Pattern") -> "Pattern":
        return self if other == self else _union(self, other)

    def transposed(self) -> "Pattern":
        if len(self) < _SORTED_AT_ONCE:
            return Pattern(self.size, self.cols, self.rows)
        return Pattern.of(self.matrix(np.ones(len(self), bool)).T.tocsr())

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each row begins, and then the number of entries."""
        return np.searchsorted(self.rows, np.arange(self.size + 1, dtype=np.int32)).astype(np.int32)

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The index of each position; `len(self)` where it is absent or is padding, beyond `size`."""
        keys = np.where((rows < self.size) & (cols < self.size), rows.astype(np.int64) * self.size + cols, -1)
        own = _keys(self.size, self.rows, self.cols)
        found = np.searchsorted(own, keys)
        return np.where(np.append(own, -2)[found] == keys, found, len(self)).astype(np.int32)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The index of each diagonal position."""
        return self.locate(np.arange(self.size), np.arange(self.size))

    @cached_property
    def is_identity(self) -> bool:
        return len(self) == self.size and np.array_equal(self.rows, self.cols)

    @cached_property
    def capacity(self) -> int:
        """How many entries a matrix on it stores: its own, and then zeros."""
        if self.is_identity:
            return self.size
        least = min(_ROOM_IN_A_ROW * self.size, _MOST_SPARE_ROOM)
        return min(padded_size(len(self), least), self.size**2)

    @property
    def ends(self) -> tuple[Any, Any]:
        """The row and the column of each stored entry. Padding stands in the last place of the diagonal."""
        return _ends(self)  # type: ignore[return-value]

    @property
    def filled(self) -> np.ndarray:
        """For each stored entry, whether it is no padding."""
        return np.arange(self.capacity) < len(self)

    @property
    def on_diagonal(self) -> np.ndarray:
        """For each stored entry, whether it is on the diagonal and no padding."""
        return resized(self.rows == self.cols, self.capacity)

    def indicator(self) -> scipy.sparse.csr_array:
        """The pattern as a matrix of ones."""
        return self.matrix(np.ones(len(self)))

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """SciPy's matrix with these entries. It has its own indices, since SciPy may change them."""
        return scipy.sparse.csr_array((values, self.cols.copy(), self.starts.copy()), (self.size, self.size))


def _keys(size: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    keys = np.multiply(rows, size, dtype=np.int64, casting="unsafe")
    return np.add(keys, cols, out=keys, casting="unsafe")


@planned
def _ends(pattern: Pattern) -> tuple[np.ndarray, ...]:
    return tuple(resized(end, pattern.capacity, pattern.size - 1) for end in (pattern.rows, pattern.cols))


@planned
def _union(first: Pattern, second: Pattern) -> Pattern:
    if len(first) + len(second) < _SORTED_AT_ONCE:
        return Pattern(first.size, np.append(first.rows, second.rows), np.append(first.cols, second.cols))
    return Pattern.of(first.matrix(np.ones(len(first), bool)) + second.matrix(np.ones(len(second), bool)))


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, by sorting: its hash table is many times slower on millions of keys."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def on_device(index: Any) -> Int[Array, "..."]:
    """An index array that the compiler treats as data: folding large constants takes it seconds."""
    return jax.lax.optimization_barrier(jnp.asarray(index)) if is_concrete(index) else index


def take(values: Array, index: Array | np.ndarray, fill: float = 0.0) -> Array:
    """`values[index]`, in which the index one past the end gives `fill`."""
    padded = jnp.concatenate([values, jnp.full((1, *values.shape[1:]), fill, values.dtype)])
    return padded.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

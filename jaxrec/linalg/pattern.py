"""Sparsity patterns: host data that decides shapes, and so keys compiled programs."""

import hashlib
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int


class Frozen:
    """Host data that compares by content, cheaply, so that it can be a static field of any size."""

    def __init__(self, *content: Any) -> None:
        digest = hashlib.blake2b(type(self).__name__.encode(), digest_size=16)
        for part in content:
            if isinstance(part, Frozen):
                digest.update(part.digest)
            elif isinstance(part, np.ndarray) and part.dtype != object:
                digest.update(repr((part.shape, part.dtype.str)).encode())
                digest.update(np.ascontiguousarray(part).data)
            else:
                digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
        self.digest: bytes = digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest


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
        entries = matrix.tocoo(copy=False)
        return cls(matrix.shape[0], entries.row, entries.col)

    @classmethod
    def identity(cls, size: int) -> "Pattern":
        return cls(size, np.arange(size), np.arange(size))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries of {self.size} × {self.size})"

    def __or__(self, other: "Pattern") -> "Pattern":
        return self if other == self else _union(self, other)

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

    def indicator(self) -> scipy.sparse.csr_array:
        """The pattern as a matrix of ones."""
        return self.matrix(np.ones(len(self)))

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """SciPy's matrix with these entries. It has its own indices, since SciPy may change them."""
        return scipy.sparse.csr_array((values, self.cols.copy(), self.starts.copy()), (self.size, self.size))


def _keys(size: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    keys = np.multiply(rows, size, dtype=np.int64, casting="unsafe")
    return np.add(keys, cols, out=keys, casting="unsafe")


@lru_cache(maxsize=8)
def _union(first: Pattern, second: Pattern) -> Pattern:
    return Pattern.of(first.matrix(np.ones(len(first), bool)) + second.matrix(np.ones(len(second), bool)))


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, by sorting: its hash table is many times slower on millions of keys."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def on_device(index: np.ndarray) -> Int[Array, "..."]:
    """An index array that the compiler treats as data: folding large constants takes it seconds."""
    return jax.lax.optimization_barrier(jnp.asarray(index))


def take(values: Array, index: Array | np.ndarray, fill: float = 0.0) -> Array:
    """`values[index]`, in which the index one past the end gives `fill`."""
    padded = jnp.concatenate([values, jnp.full((1, *values.shape[1:]), fill, values.dtype)])
    return padded.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

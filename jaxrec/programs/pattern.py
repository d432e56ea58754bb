"""Sparsity patterns: where a matrix may have entries."""

from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Int

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError
from jaxrec.programs.frozen import Frozen, Withheld, digest_of, memoized, placed
from jaxrec.programs.padding import padded_size, resized

# A small pattern has room for this many entries a row, so that all sparse graphs on its nodes share a size.
_ROOM_IN_A_ROW, _MOST_SPARE_ROOM = 16, 1024
# Sorting this many keys is quicker than making SciPy's matrices.
_SORTED_AT_ONCE = 10_000
# Up to here a table of all positions is quicker to make than a search among the entries.
TABULATED_NODES = 128
# Options of `array.at[index]` that skip the checks of an index which is known to be valid.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_pytree_node_class
class Pattern(Frozen):
    """The positions of a square matrix that may be non-zero, each once, in row-major order.

    Its leaves are its rows and columns, padded to its `capacity`, and their number beside a 1. Only the size
    and the capacity are static. `rows`, `cols`, `len` and `==` are for the host: a trace that uses them
    serves this pattern alone.
    """

    def __init__(self, size: int, rows: np.ndarray, cols: np.ndarray) -> None:
        rows, cols = np.ravel(rows), np.ravel(cols)
        keys = _keys(size, rows, cols)
        if not np.all(keys[1:] > keys[:-1]):
            rows, cols = np.divmod(distinct(keys), size)
        self.size, self.rows, self.cols = size, rows.astype(np.int32), cols.astype(np.int32)
        self.is_identity = len(rows) == size and np.array_equal(rows, cols)
        least = min(_ROOM_IN_A_ROW * size, _MOST_SPARE_ROOM)
        self.capacity = size if self.is_identity else min(padded_size(len(rows), least), size**2)
        self._origin: Withheld | None = None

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

    def __repr__(self) -> str:
        return f"Pattern(up to {self.capacity} entries of {self.size} × {self.size})"

    # As a pytree.

    @cached_property
    def _leaves(self) -> tuple:
        ends = (placed(resized(end, self.capacity, self.size - 1)) for end in (self.rows, self.cols))
        return *ends, np.array([len(self), 1], np.int32)

    def tree_flatten(self) -> tuple[tuple, Any]:
        if self.is_identity:
            return (), self.size
        return self._leaves, Withheld(self, (self.size, self.capacity)) if self._has_values else self._origin

    @classmethod
    def tree_unflatten(cls, origin: Any, leaves: tuple) -> "Pattern":
        if not leaves:
            return cls.identity(origin)
        known = origin.peek()
        if known is not None and all(new is old for new, old in zip(leaves, known._leaves, strict=True)):
            return known
        if known is not None and _was_computed_with(leaves, known.capacity):
            return origin.read()
        pattern = object.__new__(cls)
        (pattern.size, pattern.capacity), pattern.is_identity = origin._outline, False
        vars(pattern).update(_leaves=tuple(leaves), _origin=origin)
        return pattern

    @classmethod
    def _computed(cls, size: int, rows: Array, cols: Array, count: Array) -> "Pattern":
        counts = jnp.stack([count, 1]).astype(np.int32)
        return cls.tree_unflatten(Withheld(None, (size, len(rows))), (rows, cols, counts))

    @cached_property
    def _has_values(self) -> bool:
        return self._origin is None or (all(map(eqx.is_array, self._leaves)) and is_concrete(self._leaves))

    def as_data(self) -> "Pattern":
        """With leaves that the compiler does not treat as constants."""
        return jax.tree.map(on_device, self)

    def is_known_to_be(self, other: "Pattern") -> bool:
        """Whether the two are stored alike, as far as that shows without reading the device."""
        on_host = self._origin is None and other._origin is None
        return self is other or (on_host and len(self) == len(other) and self == other)

    # On the host.

    @cached_property
    def host(self) -> "Pattern":
        """The same positions, as NumPy arrays."""
        if self._origin is None:
            return self
        if not self._has_values:
            if (known := self._origin.read()) is None:
                raise InputError("This sparsity pattern was computed under jit, so read it outside.")
            return known.host
        rows, cols, counts = (np.asarray(leaf) for leaf in self._leaves)
        ends, count = [end.reshape(-1, self.capacity) for end in (rows, cols)], int(counts.flat[0])
        if (counts[..., 0] != count).any() or any((end != end[0]).any() for end in ends):
            raise InputError("This is a batch of different graphs, and the host can take only one at a time.")
        return Pattern(self.size, ends[0][0, :count], ends[1][0, :count])

    @cached_property
    def rows(self) -> np.ndarray:
        return self.host.rows

    @cached_property
    def cols(self) -> np.ndarray:
        return self.host.cols

    @cached_property
    def digest(self) -> bytes:  # type: ignore[override]
        if self._has_values and self._origin is not None and self._leaves[0].ndim > 1:
            with suppress(InputError):
                return self.host.digest
            return digest_of("different patterns", *map(np.asarray, self._leaves))
        return digest_of("Pattern", self.size, _keys(self.size, self.rows, self.cols))

    def __len__(self) -> int:
        return len(self.rows)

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

    def transposed(self) -> "Pattern":
        if len(self) < _SORTED_AT_ONCE:
            return Pattern(self.size, self.cols, self.rows)
        return Pattern.of(self.matrix(np.ones(len(self), bool)).T.tocsr())

    def indicator(self) -> scipy.sparse.csr_array:
        """The pattern as a matrix of ones."""
        return self.matrix(np.ones(len(self)))

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """SciPy's matrix with these entries. It has its own indices, since SciPy may change them."""
        return scipy.sparse.csr_array((values, self.cols.copy(), self.starts.copy()), (self.size, self.size))

    def __or__(self, other: "Pattern") -> "Pattern":
        """The union: on the device if either is traced, and then with room for both."""
        if self.is_known_to_be(other):
            return self
        if self._has_values and other._has_values:
            return _union(self.host, other.host)
        rows, cols = (jnp.concatenate(pair) for pair in zip(self.ends, other.ends, strict=True))
        spare = ~jnp.concatenate([self.filled, other.filled])
        rows, cols, spare = jax.lax.sort((rows, cols, spare), num_keys=3)
        new = ~spare & ((jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(cols, prepend=-1) != 0))
        capacity = min(len(rows), self.size**2)
        return self._scattered(capacity, jnp.where(new, jnp.cumsum(new) - 1, capacity), rows, cols, new.sum())

    # On the device. Each array has an entry for each stored position, padding included.

    @property
    def ends(self) -> tuple[Int[Array, " entries"], Int[Array, " entries"]]:
        """The row and the column of each entry. Padding stands in the last place of the diagonal."""
        if self.is_identity:
            return (jnp.arange(self.size, dtype=np.int32),) * 2
        return on_device(self._leaves[0]), on_device(self._leaves[1])

    @property
    def filled(self) -> Bool[Array, " entries"]:
        """Whether each entry is no padding."""
        return jnp.arange(self.capacity) < (self.size if self.is_identity else on_device(self._leaves[2])[0])

    @property
    def on_diagonal(self) -> Bool[Array, " entries"]:
        return jnp.equal(*self.ends) & self.filled

    @property
    def diagonal(self) -> Int[Array, " n"]:
        """The index of each diagonal position; `capacity` where it is absent."""
        return self._numbered(jnp.where(self.on_diagonal, self.ends[0], self.size), self.size)

    def table(self) -> Int[Array, "n n"]:
        """Likewise for every position."""
        (rows, cols), n = self.ends, self.size
        return self._numbered(jnp.where(self.filled, rows * n + cols, n * n), n * n).reshape(n, n)

    def find(self, rows: Any, cols: Any) -> Int[Array, "..."]:
        """`locate` on the device, with `capacity` for what is absent."""
        if self.size <= TABULATED_NODES:
            return self.table().at[rows, cols].get(mode="fill", fill_value=self.capacity)
        own_rows, own_cols = self.ends

        def halve(step: Array, before: Array) -> Array:
            trial = before + (1 << (bits - 1 - step)).astype(np.int32)
            row, col = (end.at[trial - 1].get(mode="clip") for end in (own_rows, own_cols))
            earlier = (row < rows) | ((row == rows) & (col < cols))
            return jnp.where((trial <= self.capacity) & earlier, trial, before)

        bits, shape = self.capacity.bit_length(), jnp.broadcast_shapes(rows.shape, cols.shape)
        at = jax.lax.fori_loop(0, bits, halve, jnp.zeros(shape, np.int32))
        found = take(self.filled, at, False) & (take(own_rows, at) == rows) & (take(own_cols, at) == cols)
        return jnp.where(found, at, self.capacity)

    def positions_of(self, other: "Pattern") -> Int[Array, " entries"]:
        """Where each entry of the other stands among these."""
        if other.is_identity:
            return self.diagonal
        if self.is_identity:
            return jnp.where(other.on_diagonal, other.ends[0], self.capacity)
        return jnp.where(other.filled, self.find(*other.ends), self.capacity)

    def mirrored(self) -> tuple["Pattern", Int[Array, " entries"]]:
        """`transposed`, and where each of its entries stands among these."""
        (rows, cols), numbers = self.ends, jnp.arange(self.capacity, dtype=np.int32)
        if self.is_identity:
            return self, numbers
        cols, rows, order = jax.lax.sort((cols, rows, numbers), num_keys=3)
        return self._computed(self.size, cols, rows, self.filled.sum(dtype=np.int32)), order

    def with_diagonal(self) -> tuple["Pattern", Int[Array, " entries"]]:
        """For a pattern with no diagonal: the one that adds it, and where each of its entries stands here."""
        (rows, cols), n, filled = self.ends, self.size, self.filled
        capacity, nodes = min(self.capacity + n, n * n), jnp.arange(n, dtype=np.int32)
        own = jnp.where(filled, jnp.arange(self.capacity) + rows + (cols > rows), capacity)
        earlier = jax.ops.segment_sum(filled.astype(np.int32), rows + (cols > rows), n)
        places = jnp.concatenate([own, nodes + jnp.cumsum(earlier)])
        ends = jnp.append(rows, nodes), jnp.append(cols, nodes)
        return self._scattered(capacity, places, *ends, filled.sum() + n), self._numbered(own, capacity)

    def _numbered(self, places: Array, length: int) -> Array:
        numbers = jnp.arange(self.capacity, dtype=np.int32)
        return jnp.full(length, self.capacity, np.int32).at[places].set(numbers, mode="drop")

    def _scattered(self, capacity: int, places: Array, rows: Array, cols: Array, count: Array) -> "Pattern":
        ends = jnp.full((capacity, 2), self.size - 1, np.int32)
        ends = ends.at[places].set(jnp.stack([rows, cols], 1), mode="drop")
        return self._computed(self.size, ends[:, 0], ends[:, 1], count.astype(np.int32))


def _was_computed_with(leaves: tuple, capacity: int) -> bool:
    """Whether arithmetic on all leaves of a tree, as in `tree.map(lambda x: 2 * x, ...)`, has hit these."""
    if not all(map(eqx.is_array, leaves)) or leaves[0].shape != (capacity,) or leaves[2].shape != (2,):
        return False
    if jnp.issubdtype(leaves[2].dtype, jnp.floating):
        return True
    return leaves[2].dtype == np.int32 and is_concrete(leaves[2]) and np.asarray(leaves[2])[1] != 1


def _keys(size: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    keys = np.multiply(rows, size, dtype=np.int64, casting="unsafe")
    return np.add(keys, cols, out=keys, casting="unsafe")


@memoized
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
    return padded.at[index].get(**IN_BOUNDS)

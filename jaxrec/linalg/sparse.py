"""Square operators on n nodes with m states each, stored as sparse m × m tiles or densely.

Vectors have the shape (n, m). In a matrix, each node's states stand together.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrec._memory import require_memory
from jaxrec._tracing import untraced_arrays
from jaxrec.linalg.batched import product
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import TABULATED_NODES, Pattern, take

# The entries of a diagonal matrix, or one number for all.
Factors = Float[Array, "n m"] | float


class TiledMatrix(eqx.Module):
    """A tile at each position of `pattern`. Diagonal tiles may be stored as their diagonals.

    Tiles of zeros follow, up to the pattern's `capacity`.
    """

    pattern: Pattern
    values: Float[Array, "entries m m"] | Float[Array, "entries m"]

    @property
    def tiles(self) -> Float[Array, "entries m m"]:
        if self.values.ndim == 3:
            return self.values
        return self.values[:, :, None] * jnp.eye(self.values.shape[1], dtype=self.values.dtype)

    @property
    def entries(self) -> np.ndarray:
        """The values on the host, without their padding."""
        return np.asarray(self.values)[: len(self.pattern)]

    @property
    def T(self) -> "TiledMatrix":
        pattern, order = self.pattern.mirrored()
        values = self.values[order]
        return TiledMatrix(pattern, values.mT if values.ndim == 3 else values)

    def __matmul__(self, vector: Float[Array, "n m"]) -> Float[Array, "n m"]:
        alone = self.pattern.is_identity
        sources = vector if alone else vector[self.pattern.ends[1]]
        if self.values.ndim == 3:
            products = product(self.values, sources[:, :, None])[:, :, 0]
        else:
            products = self.values * sources
        if alone:
            return products
        rows = self.pattern.ends[0]
        return jax.ops.segment_sum(products, rows, self.pattern.size, indices_are_sorted=True)

    def diagonal(self) -> Float[Array, "n m"]:
        own = self.values
        if not self.pattern.is_identity:
            own = take(own, self.pattern.diagonal)
        return jnp.diagonal(own, axis1=1, axis2=2) if own.ndim == 3 else own

    def on(self, pattern: Pattern) -> "TiledMatrix":
        """The same entries on another pattern: zero where they are new, dropped where it has none."""
        if pattern.is_known_to_be(self.pattern):
            return self
        return TiledMatrix(pattern, take(self.values, self.pattern.positions_of(pattern)))

    def with_values(self, values: Any) -> "TiledMatrix":
        return TiledMatrix(self.pattern, values)

    def scaled(self, rows: Factors, cols: Factors = 1.0) -> "TiledMatrix":
        """diag(rows) · this · diag(cols)."""
        values = self.values
        for factors, side in ((rows, 0), (cols, 1)):
            if jnp.ndim(factors):
                factors = jnp.asarray(factors)[self.pattern.ends[side]]
                factors = jnp.expand_dims(factors, 2 - side) if values.ndim == 3 else factors
            values = values if isinstance(factors, float) and factors == 1 else values * factors
        return TiledMatrix(self.pattern, values)

    def dense(self) -> Float[Array, "nm nm"]:
        n, m = self.pattern.size, self.values.shape[1]
        require_memory(8 * (n * m) ** 2, f"A dense matrix of size {n * m:,}", "Use its sparse form.")
        if self.pattern.is_identity:
            return join_tiles(jnp.where(jnp.eye(n, dtype=bool)[:, :, None, None], self.tiles, 0))
        if n <= TABULATED_NODES:
            return join_tiles(take(self.tiles, self.pattern.table()))
        grid = jnp.zeros((n, n, m, m), self.values.dtype)
        return join_tiles(grid.at[self.pattern.ends].add(self.tiles))

    def to_numpy(self) -> np.ndarray:
        """`dense` on the host, which has nothing to compile."""
        pattern, tiles = self.pattern, host_tiles(self.entries)
        grid = np.zeros((pattern.size, pattern.size, *tiles.shape[1:]), tiles.dtype)
        grid[pattern.rows, pattern.cols] = tiles
        return join_tiles(grid)  # type: ignore[arg-type,return-value]

    def to_scipy(self) -> scipy.sparse.csr_array:
        tiles, size = host_tiles(self.entries), self.pattern.size * self.values.shape[1]
        tiled = scipy.sparse.bsr_array((tiles, self.pattern.cols, self.pattern.starts), (size, size))
        matrix = tiled.tocsr(copy=True)
        matrix.eliminate_zeros()
        return matrix

    @classmethod
    def from_diagonal(cls, diagonal: Float[Array, "n m"]) -> "TiledMatrix":
        return cls(Pattern.identity(len(diagonal)), diagonal)

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.sparray, states: int) -> "TiledMatrix":
        tiled = scipy.sparse.csr_array(matrix).tobsr((states, states))
        tiled.sum_duplicates()
        size = matrix.shape[0] // states
        rows = np.repeat(np.arange(size), np.diff(tiled.indptr))
        pattern = Pattern(size, rows, tiled.indices)
        return cls(pattern, untraced_arrays(resized(tiled.data.astype(float, copy=False), pattern.capacity)))

    @classmethod
    def ones(cls, pattern: Pattern, states: int) -> "TiledMatrix":
        return cls(pattern, pattern.filled[:, None, None] * jnp.ones((states, states)))


class DenseMatrix(eqx.Module):
    """A full matrix, with the methods of `TiledMatrix`."""

    values: Float[Array, "nm nm"]
    states: int = eqx.field(static=True)

    def __matmul__(self, vector: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return (self.values @ vector.ravel()).reshape(vector.shape)

    def diagonal(self) -> Float[Array, "n m"]:
        return jnp.diagonal(self.values).reshape(-1, self.states)

    def on(self, pattern: Pattern) -> TiledMatrix:
        tiles = cut_tiles(self.values, self.states)[pattern.ends]
        return TiledMatrix(pattern, jnp.where(pattern.filled[:, None, None], tiles, 0))

    def scaled(self, rows: Factors, cols: Factors = 1.0) -> "DenseMatrix":
        return DenseMatrix(jnp.ravel(rows)[:, None] * self.values * jnp.ravel(cols), self.states)

    def with_values(self, values: Any) -> "DenseMatrix":
        return DenseMatrix(values, self.states)

    def dense(self) -> Float[Array, "nm nm"]:
        return self.values

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self.values))


Matrix = TiledMatrix | DenseMatrix


def absolute(matrix: Matrix) -> Matrix:
    return matrix.with_values(jnp.abs(matrix.values))


def join_tiles(grid: Float[Array, "*batch rows cols m m"]) -> Array:
    *batch, rows, cols, m, _ = grid.shape
    return grid.swapaxes(-3, -2).reshape(*batch, rows * m, cols * m)


def cut_tiles(matrix: Float[Array, "*batch nm nm"], states: int) -> Float[Array, "*batch n n m m"]:
    n = matrix.shape[-1] // states
    return matrix.reshape(*matrix.shape[:-2], n, states, n, states).swapaxes(-3, -2)


def host_tiles(entries: np.ndarray) -> np.ndarray:
    """`TiledMatrix.entries` as whole tiles."""
    return (
        entries if entries.ndim == 3 else entries[:, :, None] * np.eye(entries.shape[1], dtype=entries.dtype)
    )

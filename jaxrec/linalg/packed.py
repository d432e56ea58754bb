"""A constant Laplacian, for loops that apply it and its transpose very many times.

XLA gathers far faster than it scatters. So rows are cut into pieces of a fixed length, each of which is
summed as it is gathered, and the transpose is stored too.
"""

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxrec._tracing import untraced_arrays
from jaxrec.programs.padding import padded_size, resized

_PIECE = 8


class _Pieces(eqx.Module):
    rows: Int[Array, " pieces"]
    columns: Int[Array, "8 pieces"]
    values: Float[Array, "8 pieces"]

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        counts, rows = -(-lengths // _PIECE), np.repeat(np.arange(len(lengths)), lengths)
        size = padded_size(int(counts.sum()))
        piece, place = np.divmod(np.arange(len(rows)) - matrix.indptr[rows], _PIECE)
        piece += (np.cumsum(counts) - counts)[rows]
        columns, values = np.zeros((_PIECE, size), np.int32), np.zeros((_PIECE, size))
        columns[place, piece], values[place, piece] = matrix.indices, matrix.data
        owners = resized(np.repeat(np.arange(len(lengths), dtype=np.int32), counts), size, len(lengths) - 1)
        self.rows, self.columns, self.values = untraced_arrays((owners, columns, values))

    def __matmul__(self, vectors: Float[Array, "n m"]) -> Float[Array, "n m"]:
        sums = sum(
            values[:, None] * vectors.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for columns, values in zip(self.columns, self.values, strict=True)
        )
        return jax.ops.segment_sum(sums, self.rows, len(vectors), indices_are_sorted=True)


class PackedLaplacian(eqx.Module):
    """Derivatives reach what it is applied to, and not its weights."""

    degrees: Float[Array, " n"]
    ties: _Pieces
    transposed: _Pieces

    def __init__(self, adjacency: scipy.sparse.csr_array) -> None:
        self.degrees = untraced_arrays(adjacency.sum(1))
        self.ties, self.transposed = _Pieces(adjacency), _Pieces(adjacency.T.tocsr())

    def laplacian(self, vectors: Float[Array, "n m"]) -> Float[Array, "n m"]:
        # This is JAX's one linear map that can be given its transpose and still be batched.
        followed = jax.lax.custom_linear_solve(
            lambda x: x, vectors, lambda _, x: self.ties @ x, lambda _, x: self.transposed @ x
        )
        return self.degrees[:, None] * vectors - followed

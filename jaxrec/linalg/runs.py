"""Sparse matrices that are stored for very many products.

Adding into scattered places is what makes a product slow. So rows are cut into runs of a few entries,
which are summed side by side and then added once.
"""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxrec._tracing import untraced_arrays
from jaxrec.linalg.subsets import pairs_within
from jaxrec.programs.padding import padded_size, resized
from jaxrec.programs.pattern import IN_BOUNDS, Pattern


class Runs(eqx.Module):
    """A pattern in runs of one length. Its values are stored in the shape of `columns`."""

    rows: Int[Array | np.ndarray, " runs"]
    columns: Int[Array | np.ndarray, "length runs"]

    @classmethod
    def of(cls, pattern: Pattern, length: int) -> tuple["Runs", np.ndarray]:
        """Also where each entry stands in the flattened values."""
        size, starts = pattern.size, pattern.starts
        runs = -(-np.diff(starts) // length)
        total, rank = padded_size(int(runs.sum())), np.arange(len(pattern)) - starts[pattern.rows]
        places = rank % length * total + (np.cumsum(runs) - runs)[pattern.rows] + rank // length
        columns = np.zeros(length * total, np.int32)
        columns[places] = pattern.cols
        rows = resized(np.repeat(np.arange(size, dtype=np.int32), runs), total, size - 1)
        return cls(rows, columns.reshape(length, -1)), places

    def product(self, values: Sequence[Array] | Array, vector: Array) -> Array:
        pairs = zip(values, self.columns, strict=True)
        first, *others = (value * vector.at[column].get(**IN_BOUNDS) for value, column in pairs)
        return (
            jnp.zeros_like(vector).at[self.rows].add(sum(others, first), indices_are_sorted=True, **IN_BOUNDS)
        )


class Assembly(eqx.Module):
    """The sum of many tiny dense matrices.

    Args:
        indices: for each batch of parts, the rows that each part stands on; `size` on padding.
    """

    runs: Runs
    places: tuple[Int[Array | np.ndarray, "parts count count"], ...]

    def __init__(self, indices: Sequence[np.ndarray], size: int) -> None:
        pattern, positions = pairs_within(indices, size)
        self.runs, places = Runs.of(pattern, 4)
        places = np.append(places, self.runs.columns.size).astype(np.int32)
        self.places = tuple(places[position] for position in positions)

    def operator(self, parts: Sequence[Float[Array, "parts count count"]]) -> Callable[[Array], Array]:
        """Multiplication by the sum of these parts."""
        values = jnp.zeros(self.runs.columns.size, parts[0].dtype)
        for places, part in zip(self.places, parts, strict=True):
            values = values.at[places].add(part, mode="drop", wrap_negative_indices=False)
        return partial(self.runs.product, list(values.reshape(self.runs.columns.shape)))


class PackedLaplacian(eqx.Module):
    """A constant Laplacian and its transpose. Derivatives reach what it is applied to, not its weights."""

    degrees: Float[Array, " n"]
    products: tuple[Callable[[Array], Array], ...]

    def __init__(self, adjacency: scipy.sparse.csr_array) -> None:
        self.degrees = untraced_arrays(adjacency.sum(1))
        self.products = _product_with(adjacency.sorted_indices()), _product_with(adjacency.T.tocsr())

    def laplacian(self, vectors: Float[Array, "n m"]) -> Float[Array, "n m"]:
        # This is JAX's one linear map that can be given its transpose and still be batched.
        ahead, behind = self.products
        followed = jax.lax.custom_linear_solve(
            lambda x: x, vectors, lambda _, x: ahead(x), lambda _, x: behind(x)
        )
        return self.degrees[:, None] * vectors - followed


def _product_with(matrix: scipy.sparse.csr_array) -> Callable[[Array], Array]:
    runs, places = Runs.of(Pattern.of(matrix), 8)
    values = np.bincount(places, matrix.data, runs.columns.size).reshape(*runs.columns.shape, 1)
    return untraced_arrays(eqx.Partial(Runs.product, runs, values))

"""Principal submatrices on many subsets of nodes, batched by size.

Subsets of similar size are padded to one shape, so that a compiled program grows with the
logarithm of the largest size and not with the number of subsets.
"""

import copy
from collections.abc import Sequence
from functools import cached_property, partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxrec.linalg.sparse import cut_tiles, join_tiles
from jaxrec.programs.frozen import Frozen, memoized
from jaxrec.programs.padding import padded_size, resized
from jaxrec.programs.pattern import Pattern, take

# A batch accepts smaller subsets while padding at most doubles its work, or adds next to none.
_PADDING_FACTOR = 2.0
_NEGLIGIBLE_WORK = 5e4


class Subsets(Frozen):
    """Subsets of n nodes, one for each row of a sparse incidence matrix.

    Attributes:
        pattern: the pairs of nodes that share a subset.
        batches: for each batch, which subsets it holds.
        nodes: for each batch, the nodes of its subsets, padded with n.
        pairs: for each batch, where its submatrices stand in `pattern`, padded with its length.
    """

    def __init__(self, incidence: scipy.sparse.csr_array) -> None:
        incidence = incidence if incidence.has_sorted_indices else incidence.sorted_indices()
        n = incidence.shape[1]
        self.sizes = np.diff(incidence.indptr)
        self.batches = _batch_by_size(self.sizes)
        self.nodes = []
        for batch in self.batches:
            within = np.arange(self.sizes[batch].max())
            places = np.minimum(incidence.indptr[batch, None] + within, incidence.nnz - 1)
            self.nodes.append(np.where(within < self.sizes[batch, None], incidence.indices[places], n))
        self.pattern, self.pairs = pairs_within(self.nodes, n)
        everywhere = np.concatenate([pairs.ravel() for pairs in self.pairs])
        self.multiplicity = np.bincount(everywhere, minlength=len(self.pattern))[: len(self.pattern)]
        super().__init__(n, incidence.indptr, incidence.indices)

    @cached_property
    def with_spares(self) -> "Subsets":
        """The same, with empty subsets that fill each batch of pairs up to one of a few counts."""
        counts = [padded_size(len(nodes)) if nodes.shape[1] <= 2 else len(nodes) for nodes in self.nodes]
        other = copy.copy(self)
        other.batches = list(map(resized, self.batches, counts))
        other.nodes = list(map(partial(resized, fill=self.pattern.size), self.nodes, counts))
        other.pairs = list(map(partial(resized, fill=len(self.pattern)), self.pairs, counts))
        Frozen.__init__(other, self)
        return other

    def index(self) -> "SubsetIndex":
        """The index arrays, as a pytree to hand to compiled code."""
        return _index(self)


@memoized
def _index(subsets: Subsets) -> "SubsetIndex":
    count, capacity = len(subsets.pattern), subsets.pattern.capacity
    pairs = tuple(np.where(pairs < count, pairs, np.int32(capacity)) for pairs in subsets.pairs)
    everywhere = np.concatenate([batch.ravel() for batch in pairs])
    source = np.full(capacity + 1, len(everywhere), np.int32)
    source[everywhere] = np.arange(len(everywhere))
    return SubsetIndex(pairs, source[:-1], resized(subsets.multiplicity.astype(np.int32), capacity, 1))


class SubsetIndex(eqx.Module):
    """Moves tiles between the pattern of some `Subsets` and their dense submatrices."""

    pairs: tuple[Int[Array | np.ndarray, "count size size"], ...]
    source: Int[Array | np.ndarray, " entries"]
    multiplicity: Int[Array | np.ndarray, " entries"]

    def split(self, tiles: Float[Array, "entries m m"]) -> tuple[Float[Array, "count d d"], ...]:
        """The submatrices of each batch, with zeros as padding."""
        return tuple(join_tiles(take(tiles, pairs)) for pairs in self.pairs)

    def padding(self, states: int) -> tuple[Float[Array, "count d d"], ...]:
        """Ones on the padded part of each diagonal: added to a submatrix, they keep it invertible."""
        padded = [jnp.diagonal(pairs, axis1=1, axis2=2) == len(self.source) for pairs in self.pairs]
        return tuple(
            jnp.repeat(row, states, axis=1)[:, :, None] * jnp.eye(row.shape[1] * states) for row in padded
        )

    def merge(self, matrices: Sequence[Float[Array, "count d d"]]) -> Float[Array, "entries m m"]:
        """The inverse of `split`, for submatrices that agree where they overlap."""
        return take(self._tiles(matrices), self.source)

    def lifted_sum(self, matrices: Sequence[Float[Array, "count d d"]]) -> Float[Array, "entries m m"]:
        """Σ E M Eᵀ: each submatrix added in its place."""
        tiles = self._tiles(matrices)
        places = jnp.concatenate([pairs.ravel() for pairs in self.pairs])
        return jnp.zeros((len(self.source), *tiles.shape[1:]), tiles.dtype).at[places].add(tiles, mode="drop")

    def _tiles(self, matrices: Sequence[Array]) -> Float[Array, "places m m"]:
        m = matrices[0].shape[-1] // self.pairs[0].shape[-1]
        return jnp.concatenate([cut_tiles(matrix, m).reshape(-1, m, m) for matrix in matrices])


def pairs_within(batches: Sequence[np.ndarray], n: int) -> tuple[Pattern, list[np.ndarray]]:
    """The pairs of nodes that share a row of some batch, and where each row's pairs stand among them."""
    grids = [np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]) for nodes in batches]
    rows, cols = (np.concatenate([grid[side].ravel() for grid in grids]) for side in range(2))
    pattern = Pattern(n, *(end[(rows < n) & (cols < n)] for end in (rows, cols)))
    return pattern, [pattern.locate(nodes[:, :, None], nodes[:, None, :]) for nodes in batches]


def _batch_by_size(sizes: np.ndarray) -> list[np.ndarray]:
    values, counts = np.unique(sizes, return_counts=True)
    ranges: list[list[int]] = []
    held, work = 0, 0.0
    for size, count in zip(values[::-1].tolist(), counts[::-1].tolist(), strict=True):
        held, work = held + count, work + count * size**3
        if ranges and held * ranges[-1][1] ** 3 <= _PADDING_FACTOR * work + _NEGLIGIBLE_WORK:
            ranges[-1][0] = size
        else:
            ranges.append([size, size])
            held, work = count, count * size**3
    return [np.flatnonzero((sizes >= low) & (sizes <= high)) for low, high in ranges]

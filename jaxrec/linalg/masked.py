"""Products of sparse matrices, taken only where a symmetric mask has entries.

Entry (a, b) of X Y is a sum over the triangles a, c, b, so the product is never formed, which a hub would
make dense. Where the mask has large cliques, nodes are gathered in cells, whose tiles multiply densely.
The graph is data, padded to a few sizes, so similar graphs share one compiled program.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxrec.linalg.batched import product
from jaxrec.linalg.sparse import join_tiles
from jaxrec.linalg.triangles import Wedges
from jaxrec.programs.padding import padded_size, resized
from jaxrec.programs.pattern import IN_BOUNDS, Pattern

_WIDTHS = (8, 32, 128)
# A dense product does about this many multiplications in the time that one number is fetched.
_DENSE_ADVANTAGE = 40
# Less work than this is not worth the search for better cells.
_LITTLE_WORK = 3e6
_SMALLEST_PIECE = 2**16
# Room for this many costs nothing, and lets all small graphs share a program.
_FEWEST_LINKS, _FEWEST_TRIANGLES = 256, 512


class Tiles(NamedTuple):
    """A batch of matrices: a tile for each cell, and two for each link a < b, or None if those are zero.

    `lower` holds the tile (b, a) transposed, so it equals `upper` in a symmetric matrix.
    """

    own: Float[Array, "cells batch d d"]
    upper: Float[Array, "links batch d d"] | Any = None
    lower: Float[Array, "links batch d d"] | Any = None

    @property
    def T(self) -> "Tiles":
        return Tiles(self.own.mT, self.lower, self.upper)


class CellGraph(eqx.Module):
    """Cells, links and triangles. Padding leads to the last cell and the last link, which hold nothing.

    Attributes:
        first, second: the ends of each link.
        triangles: in pieces that are summed one after another.
        vacant: the places in each cell that hold no node.
    """

    first: Int[Array, " links"]
    second: Int[Array, " links"]
    triangles: Int[Array, "pieces 3 count"]
    vacant: Bool[Array, "cells width"]

    def ends(self, own: Array) -> tuple[Array, Array]:
        """The entries of each link's two cells."""
        return _rows(own, self.first), _rows(own, self.second)

    def symmetrized_product(self, X: Tiles, Y: Tiles) -> Tiles:
        """X Y + Yᵀ Xᵀ."""
        own, upper = self._own(X, Y), self._upper((X, Y), (Y.T, X.T))
        return Tiles(own + own.mT, upper, upper)

    def product(self, X: Tiles, Y: Tiles) -> Tiles:
        """X Y, where X may be block diagonal."""
        if X.upper is None:
            first, second = self.ends(X.own)
            return Tiles(product(X.own, Y.own), product(first, Y.upper), product(Y.lower, second.mT))
        return Tiles(self._own(X, Y), self._upper((X, Y)), self._upper((Y.T, X.T)))

    def _own(self, X: Tiles, Y: Tiles) -> Array:
        own = product(X.own, Y.own).at[self.first].add(product(X.upper, Y.lower.mT), indices_are_sorted=True)
        return own.at[self.second].add(product(X.lower.mT, Y.upper))

    def _upper(self, *pairs: tuple[Tiles, Tiles]) -> Array:
        def add_piece(total: Array, piece: Array) -> tuple[Array, None]:
            xy, xz, yz = piece
            total = total.at[xy].add(sum(product(X.upper[xz], Y.lower[yz].mT) for X, Y in pairs))
            total = total.at[xz].add(sum(product(X.upper[xy], Y.upper[yz]) for X, Y in pairs))
            return total.at[yz].add(sum(product(X.lower[xy].mT, Y.upper[xz]) for X, Y in pairs)), None

        def at_ends(X: Tiles, Y: Tiles) -> Array:
            # Otherwise the compiler works a cell's tile out anew, from scattered memory, for each link.
            left, right = map(jax.lax.optimization_barrier, (X.own, Y.own))
            return product(_rows(left, self.first), Y.upper) + product(X.upper, _rows(right, self.second))

        ends = reduce(jnp.add, (at_ends(X, Y) for X, Y in pairs))
        return jax.lax.scan(add_piece, ends, self.triangles)[0]


class Places(eqx.Module):
    """Where the entries of a pattern stand among the tiles, counting own, upper and then lower ones."""

    index: Int[Array, " entries"]
    linked: bool = eqx.field(static=True)

    def tiles(self, graph: CellGraph, values: Float[Array, "entries batch m m"], vacancy: float = 0) -> Tiles:
        """The matrices with these entries, and `vacancy` on the diagonal where a cell has no node."""
        (cells, width), links, (batch, m) = graph.vacant.shape, len(graph.first), values.shape[1:3]
        flat = jnp.zeros(((cells + 2 * links * self.linked) * width**2, *values.shape[1:]), values.dtype)
        flat = flat.at[self.index].set(self._turned(graph, values), mode="drop")
        tiles = join_tiles(jnp.moveaxis(flat.reshape(-1, width, width, batch, m, m), 3, 1))
        own = tiles[:cells] + vacancy * jnp.repeat(graph.vacant, m, 1)[:, None, None] * jnp.eye(width * m)
        return Tiles(own, *jnp.split(tiles[cells:], 2)) if self.linked else Tiles(own)

    def values(self, graph: CellGraph, tiles: Tiles) -> Float[Array, "entries batch m m"]:
        """The inverse of `tiles`."""
        (_, batch, d, _), width = tiles.own.shape, graph.vacant.shape[1]
        grid = jnp.concatenate(tiles).reshape(-1, batch, width, d // width, width, d // width)
        flat = grid.transpose(0, 2, 4, 1, 3, 5).reshape(-1, batch, d // width, d // width)
        return self._turned(graph, flat.at[self.index].get(mode="fill", fill_value=0))

    def _turned(self, graph: CellGraph, values: Array) -> Array:
        cells, width = graph.vacant.shape
        is_lower = self.index >= (cells + len(graph.first)) * width**2
        return jnp.where(is_lower[:, None, None, None], values.mT, values)


class Cells:
    """The nodes in cells of one width, and the links between cells that a mask or a matrix makes.

    Args:
        mask, other: square, with positive entries. The products hold one matrix that keeps to the mask.
        cell, place: of each node.
    """

    def __init__(self, mask: Pattern, other: Pattern, cell: np.ndarray, place: np.ndarray) -> None:
        self.width, self.count, self._place = int(place.max()) + 1, int(cell.max()) + 1, place
        wanted = self._ties(mask, cell)
        ties = wanted if other == mask else wanted + self._ties(other, cell)
        degrees = np.diff(ties.indptr) + np.bincount(ties.indices, minlength=self.count)
        rank = np.empty(self.count, np.int32)
        rank[np.argsort(degrees, kind="stable")] = np.arange(self.count)
        self._cell = rank[cell]
        wanted = self._ties(mask, self._cell).astype(np.int8)
        self._links = 2 * wanted if other == mask else wanted + (wanted + self._ties(other, self._cell) > 0)
        self._wedges = Wedges(self._links)
        self.triangles = self._wedges.estimated_triangles()

    def _ties(self, pattern: Pattern, cell: np.ndarray) -> scipy.sparse.csr_array:
        a, b = cell[pattern.rows], cell[pattern.cols]
        ends = np.minimum(a, b)[a != b], np.maximum(a, b)[a != b]
        return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), (self.count, self.count))

    def numbers(self, states: int) -> float:
        """How many a symmetric matrix has, with this many states a node."""
        return (self.count + self._links.nnz) * (self.width * states) ** 2

    def work(self, states: int) -> float:
        """Roughly the numbers that a product fetches."""
        d = self.width * states
        return (self.numbers(states) + 3 * self.triangles * d**2) * (1 + d / _DENSE_ADVANTAGE)

    def _stored(self) -> tuple[int, int]:
        fewest = max(min(_FEWEST_LINKS // self.width**2, self.count**2 // 2 + 1), 4)
        return padded_size(self.count + 1), padded_size(self._links.nnz + 1, fewest)

    def graph(self) -> CellGraph:
        cells, links = self._stored()
        first = np.repeat(np.arange(self.count, dtype=np.int32), np.diff(self._links.indptr))
        ends = [_padded(end, links, cells - 1) for end in (first, self._links.indices)]
        triangles = self._wedges.triangles()
        # A piece's intermediate tiles take about as much memory as a matrix.
        piece = max(links // 2, _SMALLEST_PIECE // self.width**2)
        total = padded_size(
            triangles.shape[1] + 1, min(_FEWEST_TRIANGLES // self.width**2, self.count**3 // 6 + 1)
        )
        pieces = -(-total // piece)
        triangles = _padded(triangles, pieces * -(-total // pieces), links - 1).reshape(3, pieces, -1)
        vacant = np.ones((cells, self.width), bool)
        vacant[self._cell, self._place] = False
        arrays: Any = *ends, triangles.swapaxes(0, 1), vacant
        return CellGraph(*arrays)

    def places(self, pattern: Pattern) -> Places:
        """The pattern must lie within those that the cells were made for, or their transposes."""
        cells, links = self._stored()
        a, b = self._cell[pattern.rows], self._cell[pattern.cols]
        tile, apart = a.astype(np.int64), np.flatnonzero(a != b)
        if len(apart):
            numbers = self._links.astype(np.int32)
            numbers.data = np.arange(numbers.nnz, dtype=np.int32)
            link = numbers[np.minimum(a, b)[apart], np.maximum(a, b)[apart]]
            tile[apart] = cells + link + links * (a > b)[apart]
        if self.width > 1:
            row, col = self._place[pattern.rows], self._place[pattern.cols]
            tile = tile * self.width**2 + np.where(a > b, col * self.width + row, row * self.width + col)
        beyond = (cells + 2 * links) * self.width**2
        index = resized(tile.astype(np.int32) if beyond < 2**31 else tile, pattern.capacity, beyond)
        return Places(index, linked=bool(len(apart)))


def cheapest_cells(mask: Pattern, other: Pattern, states: int) -> Cells:
    """Single nodes, unless wider cells make products cheaper."""
    nodes = np.arange(mask.size, dtype=np.int32)
    best = Cells(mask, other, nodes, np.zeros_like(nodes))
    if best.work(states) < max(_LITTLE_WORK, 30 * best.numbers(states)):
        return best
    position = _neighbors_together(mask)
    wider = (Cells(mask, other, *np.divmod(position, width)) for width in _WIDTHS if width < mask.size)
    return min(best, *wider, key=lambda cells: cells.work(states))


@lru_cache(maxsize=1)
def _neighbors_together(mask: Pattern) -> np.ndarray:
    """A position for each node. Nodes with the same row, as those of a block, stand side by side."""
    ties = mask.indicator()
    position = np.argsort(reverse_cuthill_mckee(ties))
    fingerprints = ties @ np.random.default_rng(0).random(mask.size)
    _, leader, kind = np.unique(fingerprints, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(position[leader[kind]], kind="stable")).astype(np.int32)


def _rows(values: Array, index: Array) -> Array:
    return values.at[index].get(**IN_BOUNDS)


def _padded(index: np.ndarray, size: int, fill: int) -> np.ndarray:
    return resized(index.astype(np.int32, copy=False).T, size, fill).T

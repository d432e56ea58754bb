"""Sparse matrices of CVXPY expressions, from which all cones of one shape are cut at once.

A matrix is the vector of its entries on the pairs of states that share a cluster. CVXPY's work grows
with the number of expressions, so there is one for each shape of cone and not for each cluster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrec.programs.pattern import Pattern
from jaxrec.structure.layout import Layout
from jaxrec.synthesis.inequalities.program import Point

# A stack of sets of states, all of one size: an integer array of the shape (sets, size).
Sets = np.ndarray


class Entries:
    """The positions that a structure's matrices may fill, state by state.

    Attributes:
        covered: the pairs of states that share a cluster.
        own, mask: the pairs within a base block, and those that the gain may use.
        blocks: the base blocks, stacked by size.
        links: the mask's pairs of blocks (reader, read), stacked by shape.
        clusters: the clusters, stacked by size.
        places: for each stack of clusters, its batch in the layout and its rows in that batch.
    """

    def __init__(self, layout: Layout, topics: int) -> None:
        structure, subsets = layout.structure, layout.structure.subsets
        self.layout, self.topics = layout, topics
        self.covered = self._by_state(layout.pattern)
        self.own = self._by_state(structure.blocks.subsets.pattern)
        self.mask = self._by_state(structure.agent_mask)
        self.identity = (self.covered.rows == self.covered.cols).astype(float)
        sizes, members = structure.blocks.sizes, np.argsort(structure.blocks.index, kind="stable")
        starts = np.cumsum(sizes) - sizes

        def states(blocks: np.ndarray) -> Sets:
            return self._states(members[starts[blocks, None] + np.arange(sizes[blocks[0]])])

        a, b = structure.mask.rows, structure.mask.cols
        self.blocks = [states(alike) for alike in _alike(sizes)]
        self.links = [(states(a[k]), states(b[k])) for k in _alike(sizes[a] * (sizes.max() + 1) + sizes[b])]
        self.places, self.clusters = [], []
        for batch, (clusters, agents) in enumerate(zip(subsets.batches, subsets.nodes, strict=True)):
            for rows in _alike(subsets.sizes[clusters]):
                self.places.append((batch, rows))
                self.clusters.append(self._states(agents[rows, : subsets.sizes[clusters[rows[0]]]]))

    def variable(self, support: Pattern, symmetric: bool = True) -> cp.Expression:
        """A matrix of unknowns, zero outside `support`."""
        unknowns = self.spread(support, symmetric)
        return unknowns @ cp.Variable(unknowns.shape[1])

    def spread(self, support: Pattern, symmetric: bool = True) -> scipy.sparse.csr_array:
        """The linear map from the unknowns of `variable` to its entries."""
        rows, cols = self.covered.rows, self.covered.cols
        index = support.locate(
            *((np.minimum(rows, cols), np.maximum(rows, cols)) if symmetric else (rows, cols))
        )
        unknowns = selection(index, len(support))
        return unknowns[:, np.unique(unknowns.indices)]

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """The one with these entries."""
        matrix = scipy.sparse.csr_array((values, (self.covered.rows, self.covered.cols)))
        matrix.eliminate_zeros()
        return matrix

    def product(self, left: np.ndarray, right: cp.Expression, support: Pattern) -> cp.Expression:
        """A constant matrix times one that is zero outside `support`."""
        terms = self.matrix(left).tocsc()[:, support.rows].tocoo()
        targets = self.covered.locate(terms.row, support.cols[terms.col])
        sources = self.covered.locate(support.rows, support.cols)[terms.col]
        return scipy.sparse.csr_array((terms.data, (targets, sources)), (len(self.covered),) * 2) @ right

    def transpose(self, matrix: Any) -> Any:
        return gather(matrix, self.covered.locate(self.covered.cols, self.covered.rows))

    def sym(self, matrix: Any) -> Any:
        return matrix + self.transpose(matrix)

    def positions(self, rows: Sets, cols: Sets | None = None) -> np.ndarray:
        return self.covered.locate(rows[:, :, None], (rows if cols is None else cols)[:, None, :])

    def cut(self, matrix: Any, rows: Sets, cols: Sets | None = None) -> Any:
        """A stack of submatrices, principal ones by default."""
        return gather(matrix, self.positions(rows, cols))

    def blockwise(self, function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
        """A function, applied to the eigenvalues of a symmetric block-diagonal matrix."""
        result = np.zeros_like(matrix)
        for index in map(self.positions, self.blocks):
            values, vectors = np.linalg.eigh(matrix[index])
            result[index] = vectors * function(values)[:, None, :] @ vectors.mT
        return result

    def unpad(self, batches: Sequence[Any], by_agent: bool = False) -> list[np.ndarray]:
        """From the layout's padded batches to one stack for each of `clusters`."""
        stacks = []
        for (batch, rows), states in zip(self.places, self.clusters, strict=True):
            padded, size = np.asarray(batches[batch])[rows], states.shape[1]
            within = np.arange(size) // (self.topics if by_agent else 1)
            stacks.append(padded[:, within[:, None], within])
        return stacks

    def pad(self, stacks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The inverse of `unpad`."""
        nodes = self.layout.structure.subsets.nodes
        batches = [np.zeros((len(agents), *(agents.shape[1] * self.topics,) * 2)) for agents in nodes]
        for (batch, rows), stack in zip(self.places, stacks, strict=True):
            batches[batch][rows, : stack.shape[1], : stack.shape[2]] = stack
        return batches

    def points(self, scale: float, **matrices: Any) -> tuple[Point, ...]:
        """The latest solution in the layout's batches. An unknown is a matrix, or a stack for each size."""
        batches = {}
        for name, unknown in matrices.items():
            stacks = (
                unknown if isinstance(unknown, list) else [self.cut(unknown, sets) for sets in self.clusters]
            )
            batches[name] = [jnp.asarray(scale * batch) for batch in self.pad(list(map(_value_of, stacks)))]
        return tuple(
            Point(**dict(zip(batches, parts, strict=True))) for parts in zip(*batches.values(), strict=True)
        )

    def merge(self, batches: Sequence[Any]) -> np.ndarray:
        """The matrix whose submatrices the layout's batches are."""
        matrix = np.zeros(len(self.covered))
        for states, stack in zip(self.clusters, self.unpad(batches), strict=True):
            matrix[self.positions(states)] = stack
        return matrix

    def _states(self, agents: np.ndarray) -> Sets:
        return (agents[:, :, None] * self.topics + np.arange(self.topics)).reshape(len(agents), -1)

    def _by_state(self, pattern: Pattern) -> Pattern:
        return Pattern.of(scipy.sparse.kron(pattern.indicator(), np.ones((self.topics,) * 2), "coo"))


def selection(index: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """The matrix that picks the flattened `index` from a vector; the index `size` picks zero."""
    flat = index.ravel()
    present = np.flatnonzero(flat < size)
    return scipy.sparse.csr_array((np.ones(len(present)), (present, flat[present])), (len(flat), size))


def gather(vector: Any, index: np.ndarray) -> Any:
    """`vector[index]` for an array or an expression, in which the index one past the end gives zero."""
    return (selection(index, vector.size) @ vector).reshape(index.shape, order="C")


def semidefinite(grid: Sequence[Sequence[Any]]) -> cp.Constraint:
    """The block matrices that a grid of stacks forms are all positive semidefinite."""
    return cp.PSD(cp.concatenate([cp.concatenate(list(row), axis=2) for row in grid], axis=1))


def _value_of(expression: cp.Expression) -> np.ndarray:
    """NaN where the solver left no answer."""
    value = expression.value
    return np.full(expression.shape, np.nan) if value is None else np.asarray(value)


def _alike(keys: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]

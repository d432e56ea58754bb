"""What the certificates share that rest on Sym((A − B K) X) + supply ≺ 0 with X ≻ 0, which shows stability.

The check starts from the gain that is really applied, and shares no formula with any solver.
"""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._tracing import with_fields
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.analysis.exact_cost import dense_bytes
from jaxrec.certificates.base import AbstractCertificate, Files, Stored
from jaxrec.certificates.transfers import batch_transfers, flatten_transfers
from jaxrec.linalg.batched import is_positive_definite
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.plant import Plant
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.layout import Batches, Layout, layout_of
from jaxrec.structure.weights import Weights, weight_arrays, weights_from_arrays

# An inequality must hold by this many roundings of the terms that it sums.
MARGIN = 100


class Submatrices(NamedTuple):
    """The matrices of an inequality, whole or for a batch of clusters. K and R are for the push B s."""

    A: Array
    Q: Array
    R: Array
    K: Array
    X: Array
    W: Array
    share: Array | float = 1.0
    padding: Array | float = 0.0


class AbstractLyapunovCertificate(AbstractCertificate):
    """The matrix X, and the split by which its inequality can be checked cluster by cluster.

    Attributes:
        excitation: B0 B0ᵀ; None stands for the identity.
        layout: the clusters. None if the inequality is only to be checked whole.
        transfers: what a free split moves between clusters, on top of `weights`.
    """

    X: TiledMatrix
    excitation: Matrix | None = None
    layout: Layout | None = None
    weights: Weights | None = None
    transfers: Batches | None = None

    @abc.abstractmethod
    def supply_and_bound(self, part: Submatrices, Y: Array) -> tuple[Array, Array]:
        """The inequality's last term, and this part's share of the bound. Y is K X."""

    @abc.abstractmethod
    def widest_gain(self, layout: Layout) -> Pattern:
        """Where K may be non-zero for the supply's submatrices to follow from the others'."""

    def check(self, problem: Problem, controller: Controller) -> tuple[Bool[Array, ""], Float[Array, ""]]:
        return self.check_gain(problem.reduced(), controller.feedback)

    def check_gain(self, plant: Plant, gain: Matrix, margin: float = MARGIN) -> tuple[Array, Array]:
        padded = self
        if self.layout is not None and self.weights is not None:
            padded = with_fields(self, weights=self.weights.resized(self.layout.sizes))
        return _check(padded, plant, gain, np.array(margin, plant.Q.values.dtype))

    def check_whole(self, plant: Plant, gain: Matrix, margin: Any = MARGIN) -> tuple[Array, Array]:
        require_memory(
            dense_bytes(plant.d.size),
            f"Checking this certificate for {plant.d.size:,} states",
            "Check it on a machine with more.",
        )
        whole = Submatrices(*(matrix.dense() for matrix in self._matrices(plant, gain)))
        inequality, size, bound = self._evaluate(whole)
        return _definite(whole.X) & _definite(-inequality - _rounding(size, margin)), bound

    def check_by_cluster(self, plant: Plant, gain: Matrix, margin: Any = MARGIN) -> tuple[Array, Array]:
        layout, m, matrices = self.layout, plant.d.shape[1], self._matrices(plant, gain)
        assert layout is not None
        shares = layout.shares(m)
        # Submatrices multiply like the whole only if X is block diagonal, and all lies within the clusters.
        holds = _lies_on(self.X, layout.blocks)
        holds &= _lies_on(matrices[-1], layout.pattern) & _lies_on(gain, self.widest_gain(layout))
        parts = list(map(Submatrices, *map(layout.split, matrices), shares, layout.index.padding(m)))
        inequalities, sizes, bounds = zip(*map(self._evaluate, parts), strict=True)
        weights = shares if self.weights is None else layout.weights(self.weights, m)
        pieces = [-weight * inequality for weight, inequality in zip(weights, inequalities, strict=True)]
        if self.transfers is not None:
            pieces = [
                piece + (moved + moved.mT) / 2 for piece, moved in zip(pieces, self.transfers, strict=True)
            ]
        # Neither weights nor transfers are trusted: whatever the pieces fail to add up to is charged to them.
        missing = layout.index.split(-layout.index.merge(inequalities) - layout.index.lifted_sum(pieces))
        for piece, charge, size, weight, part in zip(pieces, missing, sizes, weights, parts, strict=True):
            slack = piece + part.share * charge - _rounding(jnp.abs(weight) * size + jnp.abs(piece), margin)
            holds &= _definite(part.X + part.padding) & _definite(slack + part.padding)
        return holds, jnp.sum(jnp.array(bounds))

    def files(self) -> Files:
        if self.layout is None:
            return {"certificate": self.X.to_scipy()}
        structure, split = self.layout.structure, weight_arrays(self.weights)
        if self.transfers is not None:
            split["transfers"] = flatten_transfers(self.transfers, structure, self.X.values.shape[1])
        return {"certificate": self.X.to_scipy(), "clusters": structure.cover.incidence, "split": split}

    @classmethod
    def from_files(cls, stored: Stored) -> Self:
        problem, structure = stored.problem, stored.structure
        X = TiledMatrix.from_scipy(
            stored.sparse("certificate", problem.states, problem.states), problem.topics
        )
        excitation = excitation_of(problem, stored.disturbance)
        if not (stored.holds("clusters") or stored.holds("split")):
            return cls(X, excitation)
        structure = structure.with_clusters(stored.sparse("clusters", None, len(structure.blocks)))
        split = stored.arrays("split")
        transfers = (
            batch_transfers(split["transfers"], structure, problem.topics) if "transfers" in split else None
        )
        return cls(X, excitation, layout_of(structure), weights_from_arrays(split, structure), transfers)

    def _matrices(self, plant: Plant, gain: Matrix) -> tuple[Matrix, ...]:
        excitation = self.excitation
        if excitation is None:
            excitation = TiledMatrix.from_diagonal(jnp.ones_like(plant.d))
        return plant.A, plant.Q, plant.push_cost, gain.scaled(plant.b), self.X, excitation

    def _evaluate(self, part: Submatrices) -> tuple[Array, Array, Array]:
        """The inequality's matrix, the size of the terms in each of its entries, and a share of the bound."""
        drift, Y = part.A @ part.X, part.K @ part.X
        supply, bound = self.supply_and_bound(part, Y)
        half, size = drift - Y + supply / 2, jnp.abs(drift) + jnp.abs(Y) + jnp.abs(supply) / 2
        return half + half.mT, size + size.mT, bound


@compiled
def _check(
    certificate: AbstractLyapunovCertificate, plant: Plant, gain: Matrix, margin: Any
) -> tuple[Array, Array]:
    whole = certificate.layout is None or plant.d.size <= thresholds.DENSE_STATES
    return (certificate.check_whole if whole else certificate.check_by_cluster)(plant, gain, margin)


def _rounding(size: Array, margin: float) -> Array:
    return margin * jnp.finfo(size.dtype).eps * size.sum(-1, keepdims=True) * jnp.eye(size.shape[-1])


def _definite(matrix: Array) -> Bool[Array, ""]:
    """Whether the matrices are symmetric and positive definite."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    symmetric = (
        jnp.abs(matrix - matrix.mT)
        <= jnp.finfo(matrix.dtype).eps ** 0.75 * scale[..., None] * scale[..., None, :]
    )
    return jnp.all(symmetric) & is_positive_definite(matrix)


def _lies_on(matrix: Matrix, pattern: Pattern) -> Bool[Array, ""]:
    return jnp.count_nonzero(matrix.on(pattern).values) == jnp.count_nonzero(matrix.values)

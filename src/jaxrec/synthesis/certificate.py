"""Certificates, and a check of them that shares no formula with any solver.

The check starts from the gain K that is really applied and from X ≻ 0. With M = Q + KᵀRK,

    dissipativity   Sym((A − K) X) + X M X ≺ 0      gives  S(K) ≺ X⁻¹,   so tr S ≤ tr X⁻¹
    h2              Sym((A − K) X) + B0 B0ᵀ ≺ 0     gives  tr(B0ᵀ S B0) ≤ tr(M X)

and either shows that the closed loop is stable.
"""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec.linalg.batched import inverse, is_positive_definite
from jaxrec.linalg.pattern import Pattern
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.problem import Problem
from jaxrec.structure.layout import Batches, Layout
from jaxrec.structure.weights import Weights

# An inequality must hold by this many roundings of the terms that it sums.
MARGIN = 100


class Certificate(eqx.Module):
    """The matrix X, and the split by which its inequality can be checked cluster by cluster.

    Attributes:
        excitation: B0 B0ᵀ for `h2`; None stands for the identity.
        layout: the clusters. None if the inequality is only to be checked whole.
        transfers: what a free split moves between clusters, on top of `weights`.
    """

    kind: Literal["dissipativity", "h2"] = eqx.field(static=True)
    X: TiledMatrix
    excitation: Matrix | None = None
    layout: Layout | None = None
    weights: Weights | None = None
    transfers: Batches | None = None


@eqx.filter_jit
def check_certificate(
    problem: Problem, gain: Matrix, certificate: Certificate, margin: float = MARGIN
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether the certificate holds strictly for this gain, and the bound that it then gives."""
    layout = certificate.layout
    if layout is None or problem.states <= DENSE_STATES:
        return _check_whole(problem, gain, certificate, margin)
    return _check_by_cluster(problem, gain, certificate, layout, margin)


def _check_whole(
    problem: Problem, gain: Matrix, certificate: Certificate, margin: float
) -> tuple[Array, Array]:
    A, Q, R, K, X, W = (matrix.dense() for matrix in _matrices(problem, gain, certificate))
    inequality, size, bound = _evaluate(certificate.kind, A, Q, R, K, X, W, 1.0, 0.0)
    return _definite(X) & _definite(-inequality - _rounding(size, margin)), bound


def _check_by_cluster(
    problem: Problem, gain: Matrix, certificate: Certificate, layout: Layout, margin: float
) -> tuple[Array, Array]:
    m, structure = problem.topics, layout.structure
    shares, paddings = layout.shares(m), layout.index.padding(m)
    matrices = _matrices(problem, gain, certificate)
    # Submatrices multiply like the whole only if X is block diagonal and nothing lies outside the clusters.
    blocks = structure.blocks.subsets.pattern
    holds = _lies_on(certificate.X, blocks) & _lies_on(matrices[-1], layout.pattern)
    holds &= _lies_on(gain, blocks if certificate.kind == "dissipativity" else layout.pattern)
    batches = list(zip(*map(layout.split, matrices), shares, paddings, strict=True))
    inequalities, sizes, bounds = zip(
        *(_evaluate(certificate.kind, *batch) for batch in batches), strict=True
    )
    weights = shares if certificate.weights is None else layout.weights(certificate.weights, m)
    pieces = [-weight * inequality for weight, inequality in zip(weights, inequalities, strict=True)]
    if certificate.transfers is not None:
        pieces = [
            piece + (moved + moved.mT) / 2 for piece, moved in zip(pieces, certificate.transfers, strict=True)
        ]
    # Neither weights nor transfers are trusted: whatever the pieces fail to add up to is charged to them.
    missing = layout.index.split(-layout.index.merge(inequalities) - layout.index.lifted_sum(pieces))
    for piece, charge, size, weight, (*_, X, _, share, padding) in zip(
        pieces, missing, sizes, weights, batches, strict=True
    ):
        slack = piece + share * charge - _rounding(jnp.abs(weight) * size + jnp.abs(piece), margin)
        holds &= _definite(X + padding) & _definite(slack + padding)
    return holds, jnp.sum(jnp.array(bounds))


def _matrices(problem: Problem, gain: Matrix, certificate: Certificate) -> tuple[Matrix, ...]:
    reduced, excitation = problem.reduced(), certificate.excitation
    if excitation is None:
        excitation = TiledMatrix.from_diagonal(jnp.ones_like(problem.initial))
    return reduced.A, reduced.Q, reduced.R, gain, certificate.X, excitation


def _evaluate(
    kind: str,
    A: Array,
    Q: Array,
    R: Array,
    K: Array,
    X: Array,
    W: Array,
    share: Array | float,
    padding: Array | float,
) -> tuple[Array, Array, Array]:
    """The inequality's matrix, the size of the terms in each of its entries, and a share of the bound."""
    drift, Y = A @ X, K @ X
    if kind == "dissipativity":
        supply = X @ Q @ X + Y.mT @ R @ Y
        bound = jnp.sum(share * inverse(X + padding) * jnp.eye(X.shape[-1]))
    else:
        supply = W
        bound = jnp.sum(share * (Q * X + (R @ K) * Y))
    half, size = drift - Y + supply / 2, jnp.abs(drift) + jnp.abs(Y) + jnp.abs(supply) / 2
    return half + half.mT, size + size.mT, bound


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

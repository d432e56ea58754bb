"""A batch of clusters near one point: how its slack and objective respond to a move, and the reverse.

Both objectives contain a fraction tr(Ỹᵀ R Ỹ X⁻¹): for h2, Ỹ is the cluster's share of Y; for
dissipativity it is constant and R is I. Newton's method on 1/x gains only half of x a step, so the
ratio K = Ỹ X⁻¹ is an unknown of its own, and K X = Ỹ is linearized instead, just as S Z = μ I is.

These derivatives are written out because automatic ones reduce over tiny axes, which is slow.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.batched import Matrices, diagonal, inverse, outer, product, sym
from jaxrec.synthesis.inequalities.program import AbstractInequality, Point


class Linearization(eqx.Module):
    """The derivatives of a batch of clusters at a point.

    Attributes:
        drift: a move changes the slack by Sym(W ⊙ dY − drift · dX) + dΔ.
        P: X⁻¹.
        exact_ratio, ratio: Ỹ X⁻¹, and the iterate's estimate K of it.
    """

    clusters: AbstractInequality
    point: Point
    drift: Matrices
    P: Matrices
    root_share: Matrices
    exact_ratio: Matrices
    ratio: Matrices

    def __init__(self, clusters: AbstractInequality, point: Point, ratio: Matrices | None = None) -> None:
        self.clusters, self.point = clusters, point
        self.P, self.root_share = inverse(point.X + clusters.padding), jnp.sqrt(clusters.share)
        if point.Y is None:
            self.drift = clusters.weight * (clusters.A + product(point.X, clusters.Q))
            self.exact_ratio = self.root_share * self.P
        else:
            self.drift = clusters.weight * clusters.A
            self.exact_ratio = product(self.root_share * point.Y, self.P)
        self.ratio = self.exact_ratio if ratio is None else ratio

    @property
    def quadratic(self) -> bool:
        """Whether the slack has the term −X Q X, and no Y."""
        return self.point.Y is None

    def effort(self, matrix: Matrices) -> Matrices:
        """The fraction's R, times the matrix."""
        return matrix if self.quadratic else product(self.clusters.R, matrix)

    def objective(self) -> Float[Array, ""]:
        if self.point.Y is None:
            return jnp.sum(jnp.diagonal(self.clusters.share * self.P, axis1=1, axis2=2))
        fraction = self.effort(self.root_share * self.point.Y) * self.exact_ratio
        return jnp.sum(fraction + self.clusters.share * self.clusters.Q * self.point.X)

    def stiffness(self) -> dict[str, Matrices]:
        """Roughly the objective's second derivative in each entry of X and of Y: a scale for errors."""
        share, P = self.clusters.share, diagonal(self.P)
        force = diagonal(product(self.ratio.mT, self.effort(self.ratio)))
        force += 0 if self.quadratic else diagonal(share * self.clusters.Q)
        return {"X": sym(outer(force, P)), "Y": 2 * share * outer(diagonal(self.clusters.R), P)}

    def slack_change(self, move: Point) -> Matrices:
        half = -product(self.drift, move.X)
        change = sym(half if move.Y is None else half + self.clusters.weight * move.Y)
        return change if move.transfer is None else change + move.transfer

    def ratio_change(self, move: Point) -> Matrices:
        change = -product(self.ratio, move.X)
        change = change if move.Y is None else change + self.root_share * move.Y
        return self.exact_ratio - self.ratio + product(change, self.P)

    def descent(self, dual: Matrices) -> Point:
        """Minus the gradient of objective − ⟨dual, slack⟩; its X counts through its symmetric part."""
        X = product(self.effort(self.ratio).mT, 2 * self.exact_ratio - self.ratio) - 2 * product(
            dual, self.drift
        )
        Y = None
        if not self.quadratic:
            X -= self.clusters.share * self.clusters.Q
            Y = 2 * (self.clusters.weight * dual - self.root_share * self.effort(self.exact_ratio))
        return Point(X, Y, None if self.point.transfer is None else dual)

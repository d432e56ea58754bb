"""Minimise tr(Q X + R Y X⁻¹ Yᵀ) with F = Sym(A X − Y) + B0 B0ᵀ and Y on the mask. The gain is K = Y X⁻¹."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.certificates.h2 import H2Certificate
from jaxrec.linalg.batched import Matrices, diagonal, inverse, product, sym
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.plant import Plant
from jaxrec.synthesis.inequalities.program import AbstractInequality, Point


class H2Inequality(AbstractInequality):
    certificate = H2Certificate
    variables = ("X", "Y")

    @staticmethod
    def constant_term(plant: Plant, excitation: Matrix | None) -> Matrix:
        excitation = TiledMatrix.from_diagonal(jnp.ones_like(plant.d)) if excitation is None else excitation
        return excitation.with_values(-excitation.values)

    @staticmethod
    def nudged(gain: TiledMatrix, amount: Array, excitation: Matrix | None) -> tuple[Array, Array]:
        """X → ∞ is strictly feasible. That gains nothing where B0 does not excite, but more damping does."""
        if excitation is None:
            return gain.values, 1 + amount
        damping = amount * jnp.eye(gain.values.shape[-1])
        return gain.values.at[gain.pattern.diagonal].add(damping), 1 + amount

    def negated(self, point: Point) -> Matrices:
        assert point.Y is not None
        return self.constant - sym(product(self.A, point.X) - point.Y)

    def objective(self, point: Point) -> Float[Array, ""]:
        assert point.Y is not None
        return jnp.sum(self.share * (self.Q * point.X + product(self.R, point.Y) * self.gain(point)))

    def gain(self, point: Point) -> Matrices:
        assert point.Y is not None
        return product(point.Y, inverse(point.X + self.padding))

    def lone_optimum(self, q: Array, decay: Array, rate: Array) -> tuple[Array, Array]:
        excitation = -diagonal(self.constant)
        x = jnp.maximum(excitation, 0.1 * jnp.where(excitation.max() > 0, excitation.max(), 1)) / rate
        return x, (rate - decay) * x

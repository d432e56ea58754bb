"""Minimise tr X⁻¹ with F = Sym(A X) + X Q X − R⁻¹. The gain is K = R⁻¹ X⁻¹."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.certificates.dissipativity import DissipativityCertificate
from jaxrec.linalg.batched import Matrices, inverse, product, sym
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.plant import Plant
from jaxrec.synthesis.inequalities.program import AbstractInequality, Point


class DissipativityInequality(AbstractInequality):
    certificate = DissipativityCertificate
    variables = ("X",)

    @staticmethod
    def constant_term(plant: Plant, excitation: Matrix | None) -> Matrix:
        return plant.push_cost_inverse

    @staticmethod
    def nudged(gain: TiledMatrix, amount: Array, excitation: Matrix | None) -> tuple[Array, Array]:
        """X → 0 is strictly feasible."""
        return gain.values * (1 + amount), 1 / (1 + amount)

    def negated(self, point: Point) -> Matrices:
        return self.constant - sym(product(self.A, point.X)) - product(point.X, self.Q, point.X)

    def objective(self, point: Point) -> Float[Array, ""]:
        return jnp.sum(self.share * inverse(point.X + self.padding) * jnp.eye(point.X.shape[-1]))

    def gain(self, point: Point) -> Matrices:
        return product(self.constant, inverse(point.X + self.padding))

    def lone_optimum(self, q: Array, decay: Array, rate: Array) -> tuple[Array, Array]:
        return (decay + rate) / q / 2, jnp.zeros_like(q)

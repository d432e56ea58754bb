"""Sym((A − B K) X) + X M X ≺ 0, with M = Q + KᵀRK, gives S(K) ≺ X⁻¹, and so tr S ≤ tr X⁻¹."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate, Submatrices
from jaxrec.linalg.batched import inverse
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.layout import Layout


class DissipativityCertificate(AbstractLyapunovCertificate):
    kind = "dissipativity"

    def supply_and_bound(self, part: Submatrices, Y: Array) -> tuple[Array, Array]:
        bound = jnp.sum(part.share * inverse(part.X + part.padding) * jnp.eye(part.X.shape[-1]))
        return part.X @ part.Q @ part.X + Y.mT @ part.R @ Y, bound

    def widest_gain(self, layout: Layout) -> Pattern:
        return layout.blocks

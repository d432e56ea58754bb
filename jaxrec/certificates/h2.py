"""Sym((A − B K) X) + B0 B0ᵀ ≺ 0 gives tr(B0ᵀ S B0) ≤ tr(M X), with M = Q + KᵀRK."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate, Submatrices
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.layout import Layout


class H2Certificate(AbstractLyapunovCertificate):
    kind = "h2"

    def supply_and_bound(self, part: Submatrices, Y: Array) -> tuple[Array, Array]:
        return part.W, jnp.sum(part.share * (part.Q * part.X + (part.R @ part.K) * Y))

    def widest_gain(self, layout: Layout) -> Pattern:
        return layout.pattern

"""Free splits: the smallest cover that gives the same bound, and the fixed weights that resemble one."""

from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrec.linalg.batched import product
from jaxrec.linalg.sparse import Matrix, cut_tiles
from jaxrec.model.problem import Problem
from jaxrec.structure.layout import Layout
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights
from jaxrec.synthesis.certificate import Certificate
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.program import Point, build_program

_LEAST_SHARE = 1e-7


@lru_cache(maxsize=8)
def equivalent_cover(structure: Structure, scalar_dissipativity: bool) -> Structure:
    """A structure with smaller or fewer clusters, on which a free split has the same optimum.

    A cluster within another adds nothing. And where dissipativity has one state a block, −F has no
    positive entry off its diagonal. Such a matrix is positive definite only if some scaling makes it
    diagonally dominant, and then it splits over edges: they are as good as any cover.
    """
    incidence = structure.cover.incidence
    sizes = np.diff(incidence.indptr)
    if len(sizes) == 1 or (sizes.max() <= 2 and np.sum(sizes == 2) == len(structure.cover.links)):
        return structure
    if scalar_dissipativity and structure.blocks.sizes.max() == 1:
        return structure.with_clusters("edges")
    overlap = (incidence @ incidence.T).tocoo()
    inner, outer = overlap.row, overlap.col
    within = (overlap.data == sizes[inner]) & ((sizes[inner] < sizes[outer]) | (inner > outer))
    kept = np.setdiff1d(np.arange(len(sizes)), inner[within])
    return structure if len(kept) == len(sizes) else structure.with_clusters(incidence[kept])


def weights_like(problem: Problem, structure: Structure, design: Design) -> Weights:
    """The β and θ that come closest to a design's free split; `strength` if it was made on another cover."""
    certificate = design.certificate
    if certificate is None or certificate.layout is None or certificate.layout.structure != structure:
        return Weights.strength(problem, structure)
    if certificate.transfers is None:
        return Weights.neutral(structure)
    return _fit(problem, design.controller.feedback, certificate, certificate.layout)


@eqx.filter_jit
def _fit(problem: Problem, gain: Matrix, certificate: Certificate, layout: Layout) -> Weights:
    """Each weight is the least-squares ratio of its part of a cluster's piece to the same part of −F."""
    neutral = Weights.neutral(layout.structure)
    program = build_program(problem, layout, neutral, certificate.kind, certificate.excitation)
    sums = jnp.zeros((2, len(neutral.beta) + len(neutral.theta)))
    for clusters, X, K, transfer, index in zip(
        program.batches,
        layout.split(certificate.X),
        layout.split(gain),
        certificate.transfers or (),
        layout.weight_index,
        strict=True,
    ):
        share = clusters.slack(Point(X, product(K, X) if certificate.kind == "h2" else None))
        products = cut_tiles(jnp.stack([share * transfer, share * share]), problem.topics).sum((-2, -1))
        sums = sums.at[:, index].add(products, mode="drop")
    ratios = jnp.maximum(1 + sums[0] / jnp.where(sums[1] > 0, sums[1], 1), _LEAST_SHARE)
    return Weights(*jnp.split(ratios, [len(neutral.beta)])).normalized(layout.structure)

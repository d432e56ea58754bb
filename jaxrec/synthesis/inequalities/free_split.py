"""Free splits: the smallest cover that gives the same bound, and the fixed weights that resemble one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate
from jaxrec.linalg.batched import product
from jaxrec.linalg.sparse import Matrix, cut_tiles
from jaxrec.model.problem import Problem
from jaxrec.programs.frozen import memoized
from jaxrec.structure.layout import Layout
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.inequalities.program import Inequality, Point, build_program

_LEAST_SHARE = 1e-7


@memoized
def as_edges(structure: Structure) -> Structure:
    return structure if _is_least(structure) else structure.with_clusters("edges")


@memoized
def without_nested_clusters(structure: Structure) -> Structure:
    """A cluster within another adds nothing to a free split."""
    if _is_least(structure):
        return structure
    incidence = structure.cover.incidence
    sizes = np.diff(incidence.indptr)
    overlap = (incidence @ incidence.T).tocoo()
    inner, outer = overlap.row, overlap.col
    within = (overlap.data == sizes[inner]) & ((sizes[inner] < sizes[outer]) | (inner > outer))
    kept = np.setdiff1d(np.arange(len(sizes)), inner[within])
    return structure if len(kept) == len(sizes) else structure.with_clusters(incidence[kept])


def _is_least(structure: Structure) -> bool:
    """Whether the cover is one cluster, or the edges already."""
    sizes = np.diff(structure.cover.incidence.indptr)
    return len(sizes) == 1 or (sizes.max() <= 2 and np.sum(sizes == 2) == len(structure.cover.links))


def weights_like(problem: Problem, structure: Structure, inequality: Inequality, design: Design) -> Weights:
    """The β and θ that come closest to a design's free split; `strength` if it was made on another cover."""
    certificate = design.certificate
    assert isinstance(certificate, AbstractLyapunovCertificate)
    if certificate.layout is None or certificate.layout.structure != structure:
        return Weights.strength(problem, structure)
    if certificate.transfers is None:
        return Weights.neutral(structure)
    return _fit(problem, inequality, design.controller.feedback, certificate, certificate.layout)


@eqx.filter_jit
def _fit(
    problem: Problem,
    inequality: Inequality,
    gain: Matrix,
    certificate: AbstractLyapunovCertificate,
    layout: Layout,
) -> Weights:
    """Each weight is the least-squares ratio of its part of a cluster's piece to the same part of −F."""
    neutral = Weights.neutral(layout.structure)
    program = build_program(problem, layout, neutral, inequality, certificate.excitation)
    sums = jnp.zeros((2, sum(layout.sizes)))
    for clusters, X, K, transfer, index in zip(
        program.batches,
        layout.split(certificate.X),
        layout.split(gain.scaled(problem.dynamics.responsiveness)),
        certificate.transfers or (),
        layout.weight_index,
        strict=True,
    ):
        share = clusters.slack(Point(X, product(K, X)))
        products = cut_tiles(jnp.stack([share * transfer, share * share]), problem.topics).sum((-2, -1))
        sums = sums.at[:, index].add(products, mode="drop")
    ratios = jnp.maximum(1 + sums[0] / jnp.where(sums[1] > 0, sums[1], 1), _LEAST_SHARE)
    return Weights(ratios[: len(neutral.beta)], ratios[layout.sizes[0] :][: len(neutral.theta)]).normalized(
        layout.structure
    )

"""The sparsity of H_ss = 2 (Q + AᵀRA), the clusters that cover it, and their weights γ and ρ.

A steady-state cover is a `Structure` whose mask is the block pattern of H_ss, so that the
certificate's `Cover`, `Layout` and `Weights` serve it too, with γ as β and ρ as θ.
"""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxrec._memory import require_memory
from jaxrec.errors import InputError
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.cover import COVERS
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights

# Pair clusters count as few while their matrices have at most this many entries in all.
_FEW_ENTRIES = 2e6


def row_supports(problem: Problem) -> scipy.sparse.csr_array:
    """Groups × agents: whom each exposure group's rows of A read."""
    members = problem.groups.incidence
    return (members + members @ problem.network.edges.indicator()).tocsr().sorted_indices()


def hessian_pattern(problem: Problem, blocks: Partition) -> Pattern:
    """The pairs of blocks that some group's rows read together: neighbours, and two-hop links."""
    read = row_supports(problem) @ blocks.incidence.T
    return Pattern.of(read.T @ read)


def pairs_are_few(problem: Problem, blocks: Partition) -> bool:
    """Whether a cluster for each link is cheap. A hub with d neighbours alone makes d² / 2 links."""
    if _row_entries(problem) > _FEW_ENTRIES:
        return False
    pattern, states = hessian_pattern(problem, blocks), blocks.sizes * float(problem.topics)
    return bool(np.sum((states[pattern.rows] + states[pattern.cols]) ** 2) / 2 <= _FEW_ENTRIES)


def steady_cover(problem: Problem, blocks: Partition, clusters: Any) -> Structure:
    """The steady-state sparsity graph on these blocks, covered by `pairs` or as in `Structure`."""
    if isinstance(clusters, str):
        names = ("pairs", *COVERS)
        if clusters not in names:
            raise InputError(
                f"must be one of auto, rows, {', '.join(names)}, or lists of block labels, not {clusters!r}.",
                argument="clusters",
            )
        clusters = "edges" if clusters == "pairs" else clusters
    require_memory(
        100 * _row_entries(problem),
        "The steady state's Hessian, with its two-hop links,",
        "Use clusters = 'rows'.",
    )
    return Structure(problem, blocks=blocks, mask=hessian_pattern(problem, blocks), clusters=clusters)


def steady_weights(cover: Structure, gamma: ArrayLike | None, rho: ArrayLike | None) -> Weights:
    """γ and ρ, checked, in the order of `Weights`. Each is neutral unless it is given."""
    try:
        weights = Weights.given(cover, Weights.neutral(cover).beta if gamma is None else gamma, rho)
    except InputError as error:
        raise error.restated({"beta": "gamma", "theta": "rho"}) from None
    return weights.normalized(cover)


def _row_entries(problem: Problem) -> float:
    return float(np.sum((np.diff(row_supports(problem).indptr) * float(problem.topics)) ** 2))

"""Which blocks each block's gain may read. Every block reads itself."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxrec._guards import require_untraced
from jaxrec._memory import require_memory
from jaxrec.errors import InputError
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.cover import block_finder

MASKS = ("neighbors", "own", "two-hop")
# What a structure, with its cover, holds for each pair of blocks.
_PAIR_BYTES = 200
_SAMPLED_ROWS = 200


def block_mask(mask: Any, ties: Pattern, labels: tuple) -> Pattern:
    """The mask of this name, or with these pairs. `ties` has the blocks of which either follows the other."""
    own = Pattern.identity(len(labels))
    if isinstance(mask, str) and mask in MASKS:
        near = own if mask == "own" else own | ties
        return Pattern.of(_two_hops(near.matrix(np.ones(len(near), bool)))) if mask == "two-hop" else near
    if isinstance(mask, str) or not np.iterable(mask):
        raise InputError(
            f"must be {', '.join(MASKS)}, or pairs of block labels, not {mask!r}.", argument="mask"
        )
    find = block_finder(labels, "The mask")
    readers, read = np.array([[find(label) for label in _pair(pair)] for pair in mask], int).reshape(-1, 2).T
    return Pattern(len(labels), np.append(readers, own.rows), np.append(read, own.rows))


def limited(mask: Pattern, problem: Problem, blocks: Partition, max_read: Any) -> Pattern:
    """The mask, with only the `max_read` other blocks that are worth most to each."""
    if isinstance(max_read, bool) or not isinstance(max_read, Integral) or max_read < 0:
        raise InputError(
            f"must be a whole number of blocks, at least 0, not {max_read!r}.", argument="max_read"
        )
    kept = reading_order(mask, problem, blocks) <= max_read
    return Pattern(mask.size, mask.rows[kept], mask.cols[kept])


def reading_order(mask: Pattern, problem: Problem, blocks: Partition) -> np.ndarray:
    """For each entry of the mask: 0 on the diagonal, 1 for the block worth most to its row, and so on.

    To first order the best gain has P_ij = (p_i Γ_ij + Γ_ji p_j) / (d_i + d_j), where d is an agent's rate
    and p = q / 2d. Leaving that entry out costs about P_ij² / (r_i d_j).
    """
    require_untraced(problem, "max_read", "Make the structure outside jit and grad.")
    a, q, g = (np.asarray(part, float).mean(1) for part in _diagonals(problem))
    ties, rate = problem.dynamics.ties.to_scipy().astype(float), np.sqrt(a**2 + q * g)

    def spread(P: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        step = (P @ ties).tocoo()
        step.data /= rate[step.row] + rate[step.col]
        return scipy.sparse.csr_array(step + step.T)

    def worth(P: scipy.sparse.csr_array) -> np.ndarray:
        saved = scipy.sparse.diags_array(g) @ P.power(2) @ scipy.sparse.diags_array(1 / rate)
        by_block = scipy.sparse.csr_array(blocks.incidence @ saved @ blocks.incidence.T).sorted_indices()
        return by_block[mask.rows, mask.cols]

    near = spread(scipy.sparse.diags_array(q / (2 * rate), format="csr"))
    found, others = worth(near), mask.rows != mask.cols
    # Pairs that share no edge show only at second order, which a hub makes dense.
    if (others & (found == 0)).any() and np.sum(np.diff(near.indptr) ** 2.0) < 100 * len(mask) + 1e7:
        found = worth(near + spread(near))
    order = np.lexsort((-found, others, mask.rows))
    places = np.empty(len(mask), np.int32)
    places[order] = np.arange(len(mask)) - mask.starts[mask.rows]
    return places


@compiled
def _diagonals(problem: Problem) -> tuple[Array, Array, Array]:
    plant = problem.ideal.reduced()
    return plant.drift_diagonal(), plant.Q.diagonal(), plant.push_cost_inverse.diagonal()


def _two_hops(near: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    blocks, degrees = near.shape[0], np.diff(near.indptr)
    rows = np.random.default_rng(0).integers(blocks, size=_SAMPLED_ROWS)
    pairs = max(blocks * (near[rows] @ near).nnz / _SAMPLED_ROWS, float(degrees.max()) ** 2)
    require_memory(
        _PAIR_BYTES * pairs,
        f"The two-hop mask, in which about {pairs:.2g} pairs of blocks may read each other,",
        "Use mask = 'neighbors'.",
    )
    return near @ near


def _pair(pair: Any) -> Any:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(
            f"Each entry of a mask must be a pair of block labels (reader, read), unlike {pair!r}."
        )
    return pair

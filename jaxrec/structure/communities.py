"""Blocks for a bare graph: communities of bounded size that keep exposure groups whole."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxrec._guards import check_whole
from jaxrec.errors import InputError
from jaxrec.model.partition import Partition
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.louvain import louvain

MAX_BLOCK_SIZE = 8


def communities(edges: Pattern, groups: Partition, max_size: int | None = None) -> Partition:
    """Louvain communities, each split again until it has at most `max_size` agents.

    Edges count alike, whatever their weights. The labels are 1, 2, ... in order of first appearance.
    """
    max_size = MAX_BLOCK_SIZE if max_size is None else max_size
    check_whole(max_size, "max_block_size", 1)
    if groups.sizes.max() > max_size:
        raise InputError(
            f"is {max_size}, but the exposure group {groups.labels[groups.sizes.argmax()]!r} "
            f"has {groups.sizes.max()} agents, and no block may divide a group. "
            "Raise the limit, or use smaller groups.",
            argument="max_block_size",
        )
    ties = groups.incidence @ edges.indicator() @ groups.incidence.T
    ties = scipy.sparse.csr_array(ties + ties.T)
    part, unsettled = np.zeros(len(groups), int), np.arange(len(groups))
    while len(unsettled):
        among = ties[unsettled][:, unsettled]
        finer = _split(among, part[unsettled], groups.sizes[unsettled], max_size)
        part[unsettled] = part.max() + 1 + finer
        unsettled = np.flatnonzero(np.bincount(part, groups.sizes)[part] > max_size)
    _, first, block = np.unique(part[groups.index], return_index=True, return_inverse=True)
    return Partition((np.argsort(np.argsort(first))[block] + 1).tolist())


def _split(ties: scipy.sparse.csr_array, part: np.ndarray, sizes: np.ndarray, max_size: int) -> np.ndarray:
    """New labels, under which every part that exceeds the limit is divided."""
    part, entries = np.unique(part, return_inverse=True)[1], ties.tocoo()
    inside = part[entries.row] == part[entries.col]
    rows, cols, values = entries.row[inside], entries.col[inside], entries.data[inside]
    if not len(values):
        return np.arange(len(part))
    # With parts of equal weight and this resolution, one run maximizes the modularity of each.
    totals = np.bincount(part[rows], values)
    graph = scipy.sparse.csr_matrix((values / totals[part[rows]], (rows, cols)), ties.shape)
    found = louvain(graph, int(np.count_nonzero(totals)))
    finer = np.unique(part * len(part) + found, return_inverse=True)[1]
    # Cliques and stars have no communities. They are cut in an order that keeps neighbours near.
    whole = np.bincount(finer)[finer] == np.bincount(part)[part]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    order = order[whole[order]]
    label, current, held = finer.max(), -1, 0
    for group in order[np.argsort(part[order], kind="stable")].tolist():
        if part[group] != current or held + sizes[group] > max_size:
            label, current, held = label + 1, part[group], 0
        finer[group], held = label, held + sizes[group]
    return finer

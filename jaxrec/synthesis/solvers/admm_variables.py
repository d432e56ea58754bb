"""Each cluster's own copies of the unknowns that it sees, and which copies must agree."""

from functools import lru_cache, partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxrec._tracing import untraced_arrays
from jaxrec.programs.pattern import distinct
from jaxrec.structure.structure import Structure
from jaxrec.synthesis.inequalities.program import Inequality
from jaxrec.synthesis.solvers.interior.unknowns import (
    Element,
    Role,
    element_of,
    entries_of,
    hessian_entries,
    roles_of,
)


class Copies(eqx.Module):
    """A batch of clusters, each with a vector of its own. Every array has a row for each cluster.

    Attributes:
        original: the network-wide unknown that each entry is a copy of; their number, on padding.
        contested: whether another cluster has a copy too.
        transfer: whether the copies must sum to zero, rather than be equal.
    """

    element: Element
    original: Int[Array, "clusters count"]
    contested: Bool[Array, "clusters count"]
    transfer: Bool[Array, "clusters count"]


class Consensus(eqx.Module):
    batches: tuple[Copies, ...]
    originals: int = eqx.field(static=True)


@lru_cache(maxsize=8)
def consensus_of(structure: Structure, topics: int, inequality: Inequality, free: bool) -> Consensus:
    roles = [
        Role(role.matrix, role.pairs, True)
        for role in roles_of(structure, inequality, free)
        if role.matrix != "multiplier"
    ]
    hessian_entries(structure, roles, topics)
    entries = [[entries_of(pairs, role, topics) for role in roles] for pairs in structure.subsets.pairs]
    keys = [
        np.concatenate(
            [np.where(key < 0, -1, key * len(roles) + k) for k, (*_, key) in enumerate(batch)], axis=1
        )
        for batch in entries
    ]
    known = distinct(np.concatenate([key[key >= 0] for key in keys]))
    originals = [np.where(key < 0, len(known), np.searchsorted(known, key)) for key in keys]
    holders = np.bincount(
        np.concatenate([original[original < len(known)] for original in originals]), minlength=len(known) + 1
    )
    batches = []
    for pairs, batch, key, original in zip(structure.subsets.pairs, entries, keys, originals, strict=True):
        own = np.broadcast_to(np.arange(key.shape[1]), key.shape)
        positions = np.split(own, np.cumsum([part[2].shape[1] for part in batch])[:-1], axis=1)
        element = element_of(roles, batch, positions, pairs.shape[1] * topics, key.shape[1], key.shape[1])
        element = jax.tree.map(partial(_for_each, len(key)), element)
        transfer = free & (key >= 0) & (key % len(roles) == len(roles) - 1)
        batches.append(Copies(element, original, holders[original] > 1, transfer))  # type: ignore[arg-type]
    return untraced_arrays(Consensus(tuple(batches), len(known)))


def _for_each(clusters: int, rows: np.ndarray) -> np.ndarray:
    return np.broadcast_to(rows, (clusters, *rows.shape[1:]))

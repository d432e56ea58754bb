"""The unknowns of a program as one vector, and where each stands in the clusters' matrices.

The vector starts with the shared unknowns: X, the part of Y that several clusters may see, and, for
a free split, the multipliers Λ that make the transfers sum to zero. Each cluster's private unknowns
follow: the rest of its Y, and its transfers. Newton's method eliminates those cluster by cluster.
"""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec.linalg.runs import Assembly
from jaxrec.programs.frozen import memoized
from jaxrec.programs.pattern import distinct, take
from jaxrec.structure.structure import Structure
from jaxrec.synthesis.inequalities.program import Inequality, Point

_ASSEMBLED_UNKNOWNS = 4
# Roughly how many copies of the clusters' Hessians are alive at once.
_HESSIAN_COPIES = 6


class Family(eqx.Module):
    """The entries of one matrix that are unknowns, for each cluster of a batch.

    Attributes:
        factor: 0 on padding, ½ on the diagonal of a symmetric matrix, where an entry is its own mirror
            image, and 1 elsewhere. `rows` and `cols` have one row if the clusters are all alike.
        diagonal: whether the unknowns are the diagonal, in order, as where each block has one state.
    """

    matrix: str = eqx.field(static=True)
    rows: Int[Array, "clusters count"]
    cols: Int[Array, "clusters count"]
    factor: Float[Array, "clusters count"]
    diagonal: bool = eqx.field(static=True)

    @property
    def symmetric(self) -> bool:
        return self.matrix != "Y"


class Element(eqx.Module):
    """A batch of clusters' view of the vector.

    Attributes:
        slots: for each matrix, the position in the vector of each entry; one past the end for zeros.
        shared_index: the positions of the shared families' unknowns; `Unknowns.shared` on padding.
        private_start: where this batch's private unknowns begin, cluster after cluster.
    """

    shared: tuple[Family, ...]
    private: tuple[Family, ...]
    slots: dict[str, Int[Array, "clusters d d"]]
    shared_index: Int[Array, "clusters count"]
    private_start: int = eqx.field(static=True)

    def point(self, vector: Array) -> Point:
        Y, transfer = (
            self.matrix(vector, name) if name in self.slots else None for name in ("Y", "transfer")
        )
        return Point(self.matrix(vector, "X"), Y, transfer)

    def matrix(self, vector: Array, name: str) -> Float[Array, "clusters d d"]:
        return take(vector, self.slots[name])

    def private_part(self, vector: Array) -> Float[Array, "clusters count"]:
        clusters, count = len(self.shared_index), sum(family.rows.shape[1] for family in self.private)
        return vector[self.private_start : self.private_start + clusters * count].reshape(clusters, count)


class Unknowns(eqx.Module):
    """All the unknowns of a program.

    Attributes:
        patch: for iterative solves, the shared unknowns come in padded runs of this length, each
            belonging to one block or link and preconditioned together. None for direct solves.
        assembly: for iterative solves with tiny clusters, which are quicker on the assembled matrix.
    """

    elements: tuple[Element, ...]
    size: int = eqx.field(static=True)
    shared: int = eqx.field(static=True)
    patch: int | None = eqx.field(static=True)
    assembly: Assembly | None = None


@dataclass(frozen=True)
class Role:
    """Which pairs of agents carry one family of unknowns."""

    matrix: str
    pairs: np.ndarray
    shared: bool


@memoized
def unknowns_of(
    structure: Structure,
    topics: int,
    inequality: Inequality,
    free: bool,
    direct: bool | None,
    spare: bool = False,
) -> Unknowns:
    """Lays out the unknowns. `direct` says whether to factorize Newton systems; None lets size decide."""
    roles = roles_of(structure, inequality, free)
    work = hessian_entries(structure, roles, topics)
    subsets = structure.subsets.with_spares if spare else structure.subsets
    entries = [[entries_of(pairs, role, topics) for role in roles] for pairs in subsets.pairs]
    keys = {
        k: distinct(np.concatenate([batch[k][2][batch[k][2] >= 0] for batch in entries]))
        for k, role in enumerate(roles)
        if role.shared
    }
    count = sum(map(len, keys.values()))
    if direct is None:
        direct = count <= thresholds.DIRECT_UNKNOWNS or count**2 <= 4 * work
    places, shared, patch = np.arange(count), count, None
    if direct:
        # With room for as many of each kind as of X, it does not matter how many blocks have one cluster.
        shared = sum(max(len(found), len(keys[0]) * spare) for found in keys.values())
        require_memory(
            24 * count**2,
            f"Factorizing for {count:,} unknowns",
            f"Use NativeSolver(direct=False). {structure.smaller_clusters()}",
        )
    else:
        places, shared, patch = _patches(structure, np.concatenate(list(keys.values())) // topics**2, work)
    places_of = dict(
        zip(keys, np.split(places, np.cumsum([len(found) for found in keys.values()])[:-1]), strict=True)
    )
    size = shared + sum(
        batch[k][2].size for batch in entries for k, role in enumerate(roles) if not role.shared
    )
    elements, start = [], shared
    for pairs, batch in zip(subsets.pairs, entries, strict=True):
        widths = [0 if role.shared else key.shape[1] for role, (*_, key) in zip(roles, batch, strict=True)]
        own = start + np.arange(len(pairs) * sum(widths)).reshape(len(pairs), -1)
        positions = np.split(own, np.cumsum(widths)[:-1], axis=1)
        for k in keys:
            found = np.append(places_of[k], shared)[np.searchsorted(keys[k], batch[k][2])]
            positions[k] = np.where(batch[k][2] >= 0, found, shared)
        elements.append(element_of(roles, batch, positions, pairs.shape[1] * topics, start, size))
        start += own.size
    indices = [np.asarray(element.shared_index) for element in elements]
    assembled = not direct and max(index.shape[1] for index in indices) <= _ASSEMBLED_UNKNOWNS
    assembly = Assembly(indices, shared) if assembled else None
    return Unknowns(tuple(elements), size, shared, patch, assembly)


def roles_of(structure: Structure, inequality: Inequality, free: bool) -> list[Role]:
    pattern, blocks = structure.subsets.pattern, structure.blocks.index
    within = blocks[pattern.rows] == blocks[pattern.cols]
    overlapping = structure.subsets.multiplicity > 1
    roles = [Role("X", within, shared=True)]
    if "Y" in inequality.variables:
        allowed = structure.mask.locate(blocks[pattern.rows], blocks[pattern.cols]) < len(structure.mask)
        roles += [
            Role("Y", allowed & (within | overlapping), True),
            Role("Y", allowed & ~within & ~overlapping, False),
        ]
    if free:
        roles += [Role("multiplier", overlapping, shared=True), Role("transfer", overlapping, shared=False)]
    return roles


def hessian_entries(structure: Structure, roles: list[Role], topics: int) -> float:
    """About how many entries the clusters' Hessians have in all. Raises if they cannot fit."""
    total = 0.0
    for pairs in structure.subsets.pairs:
        tiles = [
            np.append(role.pairs, False)[pairs].sum((1, 2)).max() / (1 if role.matrix == "Y" else 2)
            for role in roles
        ]
        total += len(pairs) * (sum(tiles) * topics**2 + pairs.shape[1] * topics) ** 2
    require_memory(
        8 * _HESSIAN_COPIES * total,
        f"This design with clusters of up to {structure.cluster_sizes.max():,} agents",
        structure.smaller_clusters()
        + " Fixed weights, such as 'strength', need less." * (roles[-1].matrix == "transfer"),
    )
    return total


def entries_of(pairs: np.ndarray, role: Role, topics: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's rows and columns for this role, and a key for each entry; −1 on padding."""
    clusters = len(pairs)
    present = np.append(role.pairs, False)[pairs].repeat(topics, axis=1).repeat(topics, axis=2)
    present = present if role.matrix == "Y" else np.triu(present)
    cluster, row, col = np.nonzero(present)
    counts, anywhere = np.bincount(cluster, minlength=clusters), present.any(0)
    rows, cols = np.zeros((2, clusters, counts.max()), np.int32)
    keys = np.full(rows.shape, -1, np.int64)
    if anywhere.sum() == counts.max():
        # All clusters can list their entries like the fullest, and then share one table.
        rank = (np.cumsum(anywhere).reshape(anywhere.shape) - 1)[row, col]
        rows[:], cols[:] = np.nonzero(anywhere)
    else:
        rank = np.arange(len(cluster)) - np.repeat(np.cumsum(counts) - counts, counts)
        rows[cluster, rank], cols[cluster, rank] = row, col
    pair = pairs[cluster, row // topics, col // topics].astype(np.int64)
    keys[cluster, rank] = (pair * topics + row % topics) * topics + col % topics
    return rows, cols, keys


def _patches(structure: Structure, pairs: np.ndarray, work: float) -> tuple[np.ndarray, int, int]:
    """Orders the shared unknowns by the block or link that they belong to, in padded runs."""
    pattern, blocks = structure.subsets.pattern, structure.blocks.index.astype(np.int64)
    a, b = blocks[pattern.rows[pairs]], blocks[pattern.cols[pairs]]
    owner = np.minimum(a, b) * len(blocks) + np.maximum(a, b)
    order = np.argsort(owner, kind="stable")
    counts = np.diff(np.flatnonzero(np.diff(owner[order], prepend=-1, append=-1)))
    width = int(counts.max())
    while width > 1 and np.sum(-(-counts // width)) * width**2 > 2 * work:
        width = -(-width // 2)
    padded = -(-counts // width) * width
    places = np.empty(len(owner), int)
    places[order] = np.arange(len(owner)) + np.repeat(np.cumsum(padded - counts) - (padded - counts), counts)
    return places, int(padded.sum()), width


def element_of(roles: list[Role], batch: list, positions: list, d: int, start: int, size: int) -> Element:
    slots: dict[str, np.ndarray] = {}
    families: dict[bool, list[Family]] = {True: [], False: []}
    for role, (rows, cols, keys), position in zip(roles, batch, positions, strict=True):
        slot = slots.setdefault(role.matrix, np.full((len(keys), d, d), size, np.int32))
        cluster, rank = np.nonzero(keys >= 0)
        row, col = rows[cluster, rank], cols[cluster, rank]
        slot[cluster, row, col] = position[cluster, rank]
        if role.matrix != "Y":
            slot[cluster, col, row] = position[cluster, rank]
        factor = (keys >= 0) * np.where((rows == cols) & (role.matrix != "Y"), 0.5, 1.0)
        alike = all((array == array[:1]).all() for array in (rows, cols))
        if keys.size:
            kept = 1 if alike else len(rows)
            diagonal = (
                role.matrix == "X" and keys.shape[1] == d and bool(np.all((row == rank) & (col == rank)))
            )
            families[role.shared].append(Family(role.matrix, rows[:kept], cols[:kept], factor, diagonal))
    index = np.concatenate(
        [position for role, position in zip(roles, positions, strict=True) if role.shared], axis=1
    )
    return Element(tuple(families[True]), tuple(families[False]), slots, index.astype(np.int32), start)  # type: ignore[arg-type]

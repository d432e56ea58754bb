"""Cluster covers of a block graph: every block and every link lies within some cluster."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from jaxrec._guards import check_whole
from jaxrec._memory import require_memory
from jaxrec.errors import InputError
from jaxrec.programs.frozen import Frozen
from jaxrec.programs.pattern import Pattern

COVERS = ("edges", "neighborhoods", "capped-neighborhoods", "central")
MAX_CLUSTER_SIZE = 4


class Cover(Frozen):
    """Clusters of blocks, and the order in which weights on them are stored.

    Attributes:
        links: the block graph, each link {a, b} once with a < b.
        incidence: clusters × blocks.
        member_cluster, member_block: the pairs (ℓ, a) with a in cluster ℓ, one for each β.
        link_cluster, link_index: the pairs (ℓ, link) with the link in cluster ℓ, one for each θ.
    """

    def __init__(self, links: Pattern, clusters: Any, labels: tuple[Hashable, ...]) -> None:
        self.links, self.labels = links, labels
        self.incidence = _incidence(links, clusters, labels)
        self.incidence.sort_indices()
        self.member_block = self.incidence.indices
        self.member_cluster = np.repeat(
            np.arange(len(self), dtype=self.member_block.dtype), np.diff(self.incidence.indptr)
        )
        self.link_cluster, self.link_index = self._links_in_clusters()
        lacking = np.flatnonzero(np.bincount(self.member_block, minlength=links.size) == 0)
        if len(lacking):
            raise InputError(
                f"Block {labels[lacking[0]]!r} is in no cluster. Every block must be in at least one."
            )
        lacking = np.flatnonzero(np.bincount(self.link_index, minlength=len(links)) == 0)
        if len(lacking):
            a, b = labels[links.rows[lacking[0]]], labels[links.cols[lacking[0]]]
            raise InputError(
                f"Blocks {a!r} and {b!r} interact but share no cluster ({len(lacking)} such pairs in all). "
                f"Put both in one cluster, or add the cluster [{a!r}, {b!r}]."
            )
        super().__init__(links, self.incidence.indptr, self.incidence.indices)

    def __len__(self) -> int:
        return self.incidence.shape[0]

    @property
    def clusters(self) -> list[tuple[Hashable, ...]]:
        """Each cluster's block labels."""
        members = np.split(self.incidence.indices, self.incidence.indptr[1:-1])
        return [tuple(self.labels[block] for block in cluster) for cluster in members]

    def member_position(self, clusters: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Where each β_aℓ is stored."""
        return _position(self.member_cluster, self.member_block, self.links.size, clusters, blocks)

    def link_position(self, clusters: np.ndarray, links: np.ndarray) -> np.ndarray:
        """Where each θ_ab,ℓ is stored."""
        return _position(self.link_cluster, self.link_index, len(self.links) + 1, clusters, links)

    def _links_in_clusters(self) -> tuple[np.ndarray, np.ndarray]:
        # Going through the pairs of each cluster, not the links of each member, keeps hubs cheap.
        sizes = np.diff(self.incidence.indptr)
        require_memory(
            60 * np.sum(sizes.astype(float) ** 2),
            f"A cover whose largest cluster has {sizes.max(initial=0):,} blocks",
            "Use clusters = 'edges'.",
        )
        later = self.incidence.indptr[1:][self.member_cluster] - np.arange(self.incidence.nnz) - 1
        first = np.repeat(np.arange(self.incidence.nnz), later)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        link = self.links.locate(self.member_block[first], self.member_block[second])
        linked = link < len(self.links)
        return self.member_cluster[first[linked]], link[linked]


def capped_neighborhoods(links: Pattern, max_size: int = MAX_CLUSTER_SIZE) -> scipy.sparse.csr_array:
    """Clusters × blocks: the neighbourhoods of at most `max_size` blocks, and stars on the links left over.

    Those links join two hubs. The larger hub takes each, and divides its links among stars that fit.
    """
    check_whole(max_size, "max_cluster_size", 2)
    neighborhoods = _neighborhoods(links)
    sizes = np.diff(neighborhoods.indptr)
    left = (sizes[links.rows] > max_size) & (sizes[links.cols] > max_size)
    a, b = links.rows[left], links.cols[left]
    spokes = Pattern(links.size, *np.where(sizes[a] >= sizes[b], [a, b], [b, a]))
    opens = (np.arange(len(spokes)) - np.searchsorted(spokes.rows, spokes.rows)) % (max_size - 1) == 0
    star = np.cumsum(opens) - 1
    rows, cols = np.append(star, star[opens]), np.append(spokes.cols, spokes.rows[opens])
    stars = scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), (opens.sum(), links.size))
    return scipy.sparse.vstack([neighborhoods[np.flatnonzero(sizes <= max_size)], stars], format="csr")


def _neighborhoods(links: Pattern) -> scipy.sparse.csr_array:
    return (links.indicator() + links.indicator().T + scipy.sparse.eye_array(links.size)).tocsr()


def block_finder(labels: tuple[Hashable, ...], name: str) -> Callable[[Any], int]:
    """Looks blocks up by label. The number 1 also finds the text "1" that a file gave, and the reverse."""
    positions: dict[Hashable, int] = {str(label): block for block, label in enumerate(labels)}
    positions |= {label: block for block, label in enumerate(labels)}

    def find(label: Any) -> int:
        block = positions.get(label, positions.get(str(label))) if isinstance(label, Hashable) else None
        if block is None:
            known = ", ".join(map(repr, labels[:8])) + (", ..." if len(labels) > 8 else "")
            raise InputError(
                f"{name} names the block {label!r}, which does not exist. The blocks are {known}."
            )
        return block

    return find


def _position(
    clusters: np.ndarray, items: np.ndarray, count: int, cluster: np.ndarray, item: np.ndarray
) -> Any:
    return np.searchsorted(clusters.astype(np.int64) * count + items, cluster.astype(np.int64) * count + item)


def _incidence(links: Pattern, clusters: Any, labels: tuple[Hashable, ...]) -> scipy.sparse.csr_array:
    blocks = links.size
    if scipy.sparse.issparse(clusters):
        incidence = scipy.sparse.csr_array(clusters, copy=True)
        incidence.eliminate_zeros()
        return incidence
    if not isinstance(clusters, str) and isinstance(clusters, Iterable):
        find = block_finder(labels, "A cluster")
        members = [_explicit_cluster(cluster, find) for cluster in clusters]
        sizes = [len(cluster) for cluster in members]
        return _from_members(
            np.array([block for cluster in members for block in cluster], int), sizes, blocks
        )
    if clusters == "central":
        return _from_members(np.arange(blocks), [blocks], blocks)
    if clusters == "neighborhoods":
        return _neighborhoods(links)
    if clusters == "capped-neighborhoods":
        return capped_neighborhoods(links)
    if clusters == "edges":
        ends = np.stack([links.rows, links.cols], axis=1).ravel()
        isolated = np.flatnonzero(np.bincount(ends, minlength=blocks) == 0)
        return _from_members(
            np.append(ends, isolated), np.repeat([2, 1], [len(links), len(isolated)]), blocks
        )
    raise InputError(
        f"must be one of {', '.join(COVERS)}, or lists of block labels, not {clusters!r}.",
        argument="clusters",
    )


def _explicit_cluster(cluster: Any, find: Callable[[Any], int]) -> list[int]:
    members = (
        [find(label) for label in cluster] if np.iterable(cluster) and not isinstance(cluster, str) else []
    )
    if not members or len(set(members)) < len(members):
        raise InputError(f"A cluster must list one or more block labels, each once, unlike {cluster!r}.")
    return members


def _from_members(members: np.ndarray, sizes: Any, blocks: int) -> scipy.sparse.csr_array:
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
    return scipy.sparse.csr_array((np.ones(len(members)), members, starts), (len(sizes), blocks))

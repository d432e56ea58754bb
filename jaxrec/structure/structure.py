"""What a policy may read, and how its certificate is split."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxrec._memory import require_memory
from jaxrec.errors import InputError
from jaxrec.linalg.subsets import Subsets
from jaxrec.model.controller import Controller
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.programs.frozen import Frozen, revealed
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.communities import communities
from jaxrec.structure.cover import Cover, capped_neighborhoods
from jaxrec.structure.masks import block_mask, limited


@jax.tree_util.register_static
class Structure(Frozen):
    """Base blocks, a mask on the gain, and certificate clusters.

    A structure holds the problem's edges and exposure groups but none of its numbers, so
    it serves every `problem.replace(...)`. It is static under `jit`, `vmap` and `grad`.

    Args:
        problem: gives the edges and the exposure groups.
        blocks: each agent's block, as labels or an attribute's name. No block may divide an
            exposure group. By default the blocks are the groups. `communities` finds them in the
            graph, unless an attribute has that name.
        mask: which blocks each block's gain may read besides its own: `neighbors` (those that it
            shares an edge with, in either direction), `own` (none), `two-hop` (its neighbours and
            theirs), or pairs of labels (a, b) that each let a read b.
        clusters: `edges` (each link of the block graph), `neighborhoods` (each block with its
            neighbours), `capped-neighborhoods` (the same, but small also around hubs), `central` (one
            cluster), or lists of block labels.
        max_block_size: the most agents in one of the `communities`; 8 by default.
        max_cluster_size: the most blocks in one of the `capped-neighborhoods`; 4 by default.
        max_read: the most other blocks that a block may read. Of those that `mask` allows, each keeps the
            ones that lower the cost most, as judged from this problem's numbers.

    Attributes:
        blocks: the partition of the agents.
        mask: the pairs of blocks (a, b) for which K_ab may be non-zero.
        cover: the block graph and its clusters.

    Example:
        paired = jaxrec.Structure(problem, blocks=[0, 0, 1, 1, 2], mask="own")
    """

    def __init__(
        self,
        problem: Problem,
        *,
        blocks: Any = None,
        mask: Any = "neighbors",
        clusters: Any = "edges",
        max_block_size: int | None = None,
        max_cluster_size: int | None = None,
        max_read: int | None = None,
    ) -> None:
        mask, clusters = (list(part) if isinstance(part, Iterator) else part for part in (mask, clusters))
        self._choices = {"mask": mask, "clusters": clusters}
        self._choices |= {"max_cluster_size": max_cluster_size, "max_read": max_read}
        if _is(blocks, "communities") and blocks not in problem.network.roster.attributes:
            self._choices |= {"blocks": blocks, "max_block_size": max_block_size}
            blocks = communities(problem.network.edges, problem.groups, max_block_size)
        elif max_block_size is not None:
            raise InputError(
                "limits only blocks that are found in the graph. Leave it out, or set "
                "blocks = 'communities' and give no attribute that name.",
                argument="max_block_size",
            )
        if max_cluster_size is not None and not _is(clusters, "capped-neighborhoods"):
            raise InputError(
                "limits only clusters = 'capped-neighborhoods'. Set that, or leave it out.",
                argument="max_cluster_size",
            )
        if not isinstance(blocks, Partition):
            blocks = problem.groups if blocks is None else problem.network.roster.parts(blocks, "blocks")
        _check_groups_are_whole(problem, blocks)
        self.blocks: Partition = blocks
        self.edges, self._groups = problem.network.edges.host, revealed(problem.groups)
        ties = self._ties()
        mask = mask if isinstance(mask, Pattern) else block_mask(mask, ties, blocks.labels)
        self.mask: Pattern = mask if max_read is None else limited(mask, problem, blocks, max_read)
        if not (_is(self._choices["mask"], "neighbors") or _is(self._choices["mask"], "own")):
            ties = ties | self.mask | self.mask.transposed()
        links = Pattern(ties.size, *(end[ties.rows < ties.cols] for end in (ties.rows, ties.cols)))
        if max_cluster_size is not None:
            clusters = capped_neighborhoods(links, max_cluster_size)
        self._set_cover(Cover(links, clusters, blocks.labels))

    def __repr__(self) -> str:
        return (
            f"Structure({len(self.blocks)} blocks of at most {self.blocks.sizes.max()} agents, "
            f"{len(self.cover.links)} links, {len(self.cover)} clusters)"
        )

    @property
    def clusters(self) -> list[tuple[Hashable, ...]]:
        """Each cluster's block labels."""
        return self.cover.clusters

    @cached_property
    def agent_mask(self) -> Pattern:
        """The pairs of agents (i, j) for which the gain of i may read j."""
        if self._agents_are_blocks:
            return self.mask
        sizes = self.blocks.sizes.astype(float)
        entries = np.sum(sizes[self.mask.rows] * sizes[self.mask.cols])
        require_memory(100 * entries, "This mask", "Use smaller blocks, max_read, or mask = 'own'.")
        return Pattern.of(self.blocks.incidence.T @ self.mask.indicator() @ self.blocks.incidence)

    @cached_property
    def cluster_sizes(self) -> np.ndarray:
        """The number of agents in each cluster."""
        return (self.cover.incidence @ self.blocks.sizes).astype(int)

    @cached_property
    def subsets(self) -> Subsets:
        """The clusters as sets of agents, batched by size."""
        require_memory(
            100 * np.sum(self.cluster_sizes.astype(float) ** 2),
            f"A cover with clusters of up to {self.cluster_sizes.max():,} agents",
            self.smaller_clusters(),
        )
        if self._agents_are_blocks:
            return Subsets(self.cover.incidence)
        return Subsets(scipy.sparse.csr_array(self.cover.incidence @ self.blocks.incidence))

    def smaller_clusters(self) -> str:
        """What makes the clusters large, and the remedy."""
        groups, other = self._groups, "Or use sparse-riccati, which needs no clusters."
        if groups.sizes.max() > 1 and groups.sizes.max() == self.blocks.sizes.max():
            return (
                "The cause is the exposure groups, which no cluster may divide: "
                f"{groups.labels[groups.sizes.argmax()]!r} "
                f"has {groups.sizes.max():,} agents. Use smaller groups, or none. {other}"
            )
        if np.diff(self.cover.incidence.indptr).max() > 2:
            return f"Use smaller clusters, such as clusters = 'edges'. {other}"
        return (
            f"Use smaller blocks. {other}" if self.blocks.sizes.max() > 1 else other.replace("Or use", "Use")
        )

    @property
    def _agents_are_blocks(self) -> bool:
        return np.array_equal(self.blocks.index, np.arange(len(self.blocks.index)))

    def with_clusters(self, clusters: Any) -> "Structure":
        """The same blocks and mask under another cover."""
        other = object.__new__(Structure)
        vars(other).update(blocks=self.blocks, mask=self.mask, edges=self.edges, _groups=self._groups)
        other._choices = self._choices | {"clusters": clusters, "max_cluster_size": None}
        other._set_cover(Cover(self.cover.links, clusters, self.blocks.labels))
        return other

    def with_neighbors(self, problem: Problem) -> "Structure":
        """The same blocks, which also read all their neighbours."""
        mask = self.mask | block_mask("neighbors", self._ties(), self.blocks.labels)
        return self if mask == self.mask else Structure(problem, blocks=self.blocks, mask=mask)

    def for_other_edges(self, problem: Problem) -> "Structure":
        """The same choices, made for other edges among the same agents."""
        choices: dict[str, Any] = {"blocks": self.blocks} | self._choices
        return Structure(problem, **choices)

    @property
    def choices_by_name(self) -> dict[str, Any]:
        """The arguments that were given as a name or a number, and so mean something else on other edges."""
        return {name: value for name, value in self._choices.items() if isinstance(value, str | Integral)}

    def _ties(self) -> Pattern:
        """The pairs of blocks of which either follows the other."""
        follows = Pattern(
            len(self.blocks), self.blocks.index[self.edges.rows], self.blocks.index[self.edges.cols]
        )
        return follows | follows.transposed()

    def _set_cover(self, cover: Cover) -> None:
        self.cover = cover
        super().__init__(self.edges, self._groups, self.blocks, self.mask, cover)

    def breach(self, controller: Controller, agents: tuple) -> str | None:
        """The first pair of agents that the gain ties against the mask, in words; None if it keeps it."""
        readers, read = controller.signal_pattern().nonzero()
        found = self.mask.locate(self.blocks.index[readers], self.blocks.index[read])
        for at in np.flatnonzero(found == len(self.mask)):
            return f"agent {agents[readers[at]]!r} reads agent {agents[read[at]]!r}, which the mask forbids"
        return None

    def check_fits(self, problem: Problem) -> None:
        """Raises unless this structure was made for the problem's network and groups."""
        if problem.network.edges != self.edges or revealed(problem.groups) != self._groups:
            raise InputError(
                "This structure was made for a problem with other edges or exposure groups. "
                "Make one for this problem with jaxrec.Structure(problem, ...)."
            )


def _is(choice: Any, name: str) -> bool:
    return isinstance(choice, str) and choice == name


def _check_groups_are_whole(problem: Problem, blocks: Partition) -> None:
    groups = problem.groups
    representative = np.zeros(len(groups), int)
    representative[groups.index] = np.arange(len(groups.index))
    apart = np.flatnonzero(blocks.index != blocks.index[representative[groups.index]])
    if len(apart):
        group = groups.index[apart[0]]
        first, second = problem.agents[apart[0]], problem.agents[representative[group]]
        raise InputError(
            f"The blocks divide the exposure group {groups.labels[group]!r}: its agents {first!r} and "
            f"{second!r} are in different blocks. Make each block a union of whole groups."
        )

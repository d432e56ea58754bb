"""The index arrays that carry matrices and weights to the clusters.

For every design, cluster ℓ gets W_ℓ ⊙ (E_ℓᵀ F E_ℓ) of the central matrix F, where W_ℓ holds β on its
diagonal blocks and θ on the others. The lifted sum of these pieces is F.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec.linalg.sparse import Matrix
from jaxrec.linalg.subsets import SubsetIndex
from jaxrec.programs.frozen import memoized, revealed
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern, take
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, owners, stored_sizes, true_sizes

Batches = tuple[Float[Array, "clusters d d"], ...]


class Layout(eqx.Module):
    """A structure's clusters, on the device. Matrices come as one array for each batch of clusters.

    Attributes:
        spare: whether empty clusters and weights fill it up to sizes that similar graphs share.
        sizes: how many β and θ `weight_index` counts.
        overlaps: whether some block lies in two clusters.
        pattern, blocks, mask: the pairs of agents that share a cluster, that share a block, and that a gain
            may tie.
        owners: the block of each β and the link of each θ.
    """

    source: Structure
    spare: bool = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    overlaps: bool = eqx.field(static=True)
    pattern: Pattern
    blocks: Pattern
    mask: Pattern
    neutral: Weights
    owners: tuple[Int[Array | np.ndarray, " weights"], ...]
    index: SubsetIndex
    weight_index: tuple[Int[Array, "clusters size size"], ...]

    @property
    def structure(self) -> Structure:
        """For host work. A traced function that asks for it serves this structure alone."""
        return revealed(self.source)

    def is_free(self, weights: Weights | FreeWeights) -> bool:
        """Whether there is a split for the solver to choose: there is none if no clusters overlap."""
        return isinstance(weights, FreeWeights) and self.overlaps

    def normalized(self, weights: Weights) -> Weights:
        """With `sizes` entries."""
        return weights.resized(self.sizes).shared_among(*self.owners)

    def split(self, matrix: Matrix) -> Batches:
        """E_ℓᵀ M E_ℓ, with zeros as padding."""
        return self.index.split(matrix.on(self.pattern).tiles)

    def shares(self, topics: int) -> Batches:
        """W_ℓ for neutral weights."""
        share = 1 / jnp.asarray(self.index.multiplicity, float)
        return tuple(_by_state(take(share, pairs), topics) for pairs in self.index.pairs)

    def weights(self, weights: Weights, topics: int) -> Batches:
        """W_ℓ, from normalized weights. Blocks that are not linked share their entries equally."""
        values = jnp.concatenate(list(map(resized, (weights.beta, weights.theta), self.sizes)))
        return tuple(
            jnp.where(_by_state(index < len(values), topics), _by_state(take(values, index), topics), share)
            for index, share in zip(self.weight_index, self.shares(topics), strict=True)
        )


@memoized
def layout_of(structure: Structure, spare: bool = False) -> Layout:
    cover, subsets = structure.cover, structure.subsets.with_spares if spare else structure.subsets
    sizes = stored_sizes(cover) if spare else true_sizes(cover)
    memberships, absent = sizes[0], sum(sizes)
    block_of = np.append(structure.blocks.index, len(structure.blocks))
    weight_index: list = []
    for clusters, agents in zip(subsets.batches, subsets.nodes, strict=True):
        a, b = block_of[agents][:, :, None], block_of[agents][:, None, :]
        link = cover.links.locate(np.minimum(a, b), np.maximum(a, b))
        theta = memberships + cover.link_position(clusters[:, None, None], link)
        index = np.where(link < len(cover.links), theta, absent)
        beta = cover.member_position(clusters[:, None, None], a)
        weight_index.append(np.where((a == b) & (a < len(structure.blocks)), beta, index).astype(np.int32))
    return Layout(
        structure,
        spare,
        sizes,
        len(cover.member_block) > len(structure.blocks),
        subsets.pattern,
        structure.blocks.subsets.pattern,
        structure.agent_mask,
        Weights.neutral(structure).resized(sizes),
        owners(cover, sizes),
        subsets.index(),
        tuple(weight_index),
    )


def _by_state(by_agent: Array, topics: int) -> Array:
    return jnp.repeat(jnp.repeat(by_agent, topics, axis=1), topics, axis=2)

"""The index arrays that carry matrices and weights to the clusters.

For every design, cluster ℓ gets W_ℓ ⊙ (E_ℓᵀ F E_ℓ) of the central matrix F, where W_ℓ holds β on its
diagonal blocks and θ on the others. The lifted sum of these pieces is F.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec.linalg.pattern import Pattern, take
from jaxrec.linalg.sparse import Matrix
from jaxrec.linalg.subsets import SubsetIndex
from jaxrec.programs.frozen import planned
from jaxrec.programs.padding import resized
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights, stored_sizes

Batches = tuple[Float[Array, "clusters d d"], ...]


class Layout(eqx.Module):
    """A structure's clusters, on the device. Matrices come as one array for each batch of clusters.

    Attributes:
        spare: whether empty clusters and weights fill it up to sizes that similar graphs share.
        sizes: how many β and θ `weight_index` counts.
    """

    structure: Structure = eqx.field(static=True)
    spare: bool = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    index: SubsetIndex
    weight_index: tuple[Int[Array, "clusters size size"], ...]

    @property
    def pattern(self) -> Pattern:
        """The pairs of agents that share a cluster."""
        return self.structure.subsets.pattern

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


@planned
def layout_of(structure: Structure, spare: bool = False) -> Layout:
    cover, subsets = structure.cover, structure.subsets.with_spares if spare else structure.subsets
    sizes = len(cover.member_block), len(cover.link_index)
    sizes = stored_sizes(*sizes) if spare else sizes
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
    return Layout(structure, spare, sizes, subsets.index(), tuple(weight_index))


def _by_state(by_agent: Array, topics: int) -> Array:
    return jnp.repeat(jnp.repeat(by_agent, topics, axis=1), topics, axis=2)

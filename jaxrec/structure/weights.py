"""The certificate weights β and θ, which share each block and link among its clusters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrec._files import check_shape
from jaxrec._tracing import is_concrete, untraced_arrays
from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.frozen import memoized
from jaxrec.programs.padding import padded_size, resized, resized_on_device
from jaxrec.programs.pattern import on_device
from jaxrec.structure.cover import Cover
from jaxrec.structure.structure import Structure

SPLITS = ("neutral", "strength", "free")

# The share, relative to the block's total strength, of a cluster in which a block has no ties.
_STRENGTH_FLOOR = 1e-3
_SUM_TOLERANCE = 1e-6
_FEWEST_STORED = 512


class Weights(eqx.Module):
    """β > 0 for each block of each cluster, and θ ≥ 0 for each link within each cluster.

    Both run cluster by cluster; within one, by block, and by pairs of blocks. A synthesis divides
    them by their sums over each block and link, so every positive perturbation is valid and
    gradients are tangent to the simplices.

    Attributes:
        beta: β, each block's share in each of its clusters.
        theta: θ, each link's share in each of its clusters.

    Example:
        weights = jaxrec.Weights.strength(problem, structure)
    """

    beta: Float[Array, " memberships"]
    theta: Float[Array, " incidences"]

    @classmethod
    def neutral(cls, structure: Structure) -> "Weights":
        """The paper's equal shares.

        Args:
            structure: blocks, mask and clusters.
        """
        cover = structure.cover
        return cls(
            *untraced_arrays([1 / np.bincount(owner)[owner] for owner in owners(cover, true_sizes(cover))])
        )

    @classmethod
    def strength(cls, problem: Problem, structure: Structure) -> "Weights":
        """Neutral θ, and β_aℓ ∝ Σ_b θ_ab,ℓ (‖A_ab‖_F + ‖A_ba‖_F) over the cluster's other blocks.

        Args:
            problem: the network, its dynamics and the cost.
            structure: blocks, mask and clusters.
        """
        structure.check_fits(problem)
        return Strength.of(structure)(problem).resized(true_sizes(structure.cover))

    @classmethod
    def given(cls, structure: Structure, beta: ArrayLike, theta: ArrayLike | None = None) -> "Weights":
        """Your own weights, which must sum to one over each block and link; θ is neutral by default.

        Args:
            structure: blocks, mask and clusters.
            beta: β, in the order of the attribute.
            theta: θ, likewise.
        """
        theta = cls.neutral(structure).theta if theta is None else theta
        weights = cls(jnp.asarray(beta, float), jnp.asarray(theta, float))
        weights.check_fits(structure)
        if is_concrete(weights):
            for name, values, owner in weights._by_owner(structure.cover):
                sums = np.bincount(owner, values)
                for wrong in np.flatnonzero(np.abs(sums - 1) > _SUM_TOLERANCE).tolist():
                    culprit = _describe(structure.cover, name, wrong)
                    raise InputError(
                        f"must sum to 1 over the clusters of {culprit}, "
                        f"but sums to {sums[wrong]:.8g}. Divide its entries by that sum.",
                        argument=name,
                    )
        return weights

    def normalized(self, structure: Structure) -> "Weights":
        """The weights divided by their sums over each block and link."""
        return self.shared_among(structure.cover.member_block, structure.cover.link_index)

    def shared_among(self, blocks: Any, links: Any) -> "Weights":
        # `normalized`, given the block of each β and the link of each θ.
        return Weights(_shares(self.beta, blocks), _shares(self.theta, links))

    def resized(self, sizes: tuple[int, ...]) -> "Weights":
        # Padded with zeros, or cut, to so many β and θ.
        return Weights(*map(resized_on_device, (self.beta, self.theta), sizes))

    def check_fits(self, structure: Structure) -> None:
        """Raises unless the weights have this structure's shapes and, if they can be read, valid signs."""
        for name, given, owner in self._by_owner(structure.cover):
            if jnp.shape(given) != owner.shape:
                raise InputError(
                    f"must have the shape {owner.shape} for this structure, not {jnp.shape(given)}. Give one "
                    f"for each {'block' if name == 'beta' else 'link'} of each cluster, cluster by cluster.",
                    argument=name,
                )
            if is_concrete(given):
                values = np.asarray(given)
                signs = (
                    values > 0 if name == "beta" else (values >= 0) & (np.bincount(owner, values)[owner] > 0)
                )
                for wrong in np.flatnonzero(~(signs & np.isfinite(values))):
                    limit = "in (0, 1]" if name == "beta" else "in [0, 1], and not 0 in every cluster"
                    culprit = _describe(structure.cover, name, owner[wrong])
                    raise InputError(
                        f"must be {limit}, but is {values[wrong]:g} for {culprit}.", argument=name
                    )

    def _by_owner(self, cover: Cover) -> list[tuple[str, Any, np.ndarray]]:
        return [("beta", self.beta, cover.member_block), ("theta", self.theta, cover.link_index)]


class FreeWeights(eqx.Module):
    """No weights: the solver splits the inequality among the clusters as suits it best."""


def resolve_weights(weights: Any, problem: Problem, structure: Structure) -> Weights | FreeWeights:
    """The weights that a name of `SPLITS` stands for, or the given ones, checked."""
    if isinstance(weights, Weights):
        weights.check_fits(structure)
    if isinstance(weights, Weights | FreeWeights):
        return weights
    if not isinstance(weights, str) or weights not in SPLITS:
        raise InputError(
            f"must be one of {', '.join(SPLITS)}, or jaxrec.Weights, not {weights!r}.", argument="weights"
        )
    if weights == "free":
        return FreeWeights()
    return Weights.neutral(structure) if weights == "neutral" else Weights.strength(problem, structure)


def weight_arrays(weights: Any) -> dict[str, Any]:
    """β and θ to save, if they are fixed."""
    return {"beta": weights.beta, "theta": weights.theta} if isinstance(weights, Weights) else {}


def weights_from_arrays(arrays: dict[str, np.ndarray], structure: Structure) -> Weights | None:
    if "beta" not in arrays:
        return None
    check_shape(arrays["beta"], structure.cover.member_block.shape)
    check_shape(arrays["theta"], structure.cover.link_index.shape)
    return Weights(jnp.asarray(arrays["beta"], float), jnp.asarray(arrays["theta"], float))


def true_sizes(cover: Cover) -> tuple[int, int]:
    """How many β and θ there are."""
    return len(cover.member_block), len(cover.link_index)


def stored_sizes(cover: Cover) -> tuple[int, int]:
    """How many a program holds that similar graphs share."""
    memberships, incidences = true_sizes(cover)
    return padded_size(memberships, 2 * _FEWEST_STORED), padded_size(incidences, _FEWEST_STORED)


def owners(cover: Cover, sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The block of each β and the link of each θ, padded to these sizes."""
    return tuple(map(resized, (cover.member_block, cover.link_index), sizes))


class Strength(eqx.Module):
    """The rule `strength` for one structure. Called with a problem, it gives the padded weights.

    Attributes:
        directed_link: each edge's link and direction; beyond all if it lies within a block.
        ends: the two β beside each θ.
    """

    neutral: Weights
    owners: tuple[np.ndarray, ...]
    directed_link: np.ndarray
    ends: np.ndarray

    @staticmethod
    @memoized
    def of(structure: Structure) -> "Strength":
        cover, edges, sizes = structure.cover, structure.edges, stored_sizes(structure.cover)
        a, b = structure.blocks.index[edges.rows], structure.blocks.index[edges.cols]
        link = np.where(a == b, sizes[1], cover.links.locate(np.minimum(a, b), np.maximum(a, b)))
        ends = [
            resized(cover.member_position(cover.link_cluster, end[cover.link_index]), sizes[1])
            for end in (cover.links.rows, cover.links.cols)
        ]
        neutral = Weights.neutral(structure).resized(sizes)
        return Strength(
            neutral, owners(cover, sizes), resized(2 * link + (a > b), edges.capacity), np.stack(ends)
        )

    @compiled
    def __call__(self, problem: Problem) -> Weights:
        equal, theta, (blocks, links) = self.neutral.beta, self.neutral.theta, self.owners
        ties = resized(problem.dynamics.ties.padded_weights, len(self.directed_link))
        squares = jax.ops.segment_sum(ties**2, self.directed_link, 2 * len(theta))
        norms = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        beta = jnp.zeros_like(equal).at[self.ends].add(theta * norms.reshape(-1, 2).sum(1)[links])
        beta = _shares(beta + jnp.finfo(beta.dtype).tiny ** 0.5, blocks) * (beta > 0)
        return Weights(jnp.where(beta > 0, beta, _STRENGTH_FLOOR * (equal > 0)), theta).shared_among(
            blocks, links
        )


def _shares(values: Array, owner: Any) -> Array:
    if is_concrete(values, owner):
        sums = np.bincount(owner, values)[owner].astype(values.dtype)
        return untraced_arrays(np.asarray(values) / np.where(sums == 0, 1, sums))
    sums = jax.ops.segment_sum(values, index := on_device(owner), len(values))[index]
    return values / jnp.where(sums == 0, 1, sums)


def _describe(cover: Cover, name: str, owner: int) -> str:
    if name == "beta":
        return f"block {cover.labels[owner]!r}"
    a, b = cover.labels[cover.links.rows[owner]], cover.labels[cover.links.cols[owner]]
    return f"the link between blocks {a!r} and {b!r}"

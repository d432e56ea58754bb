"""The certificate weights β and θ, which share each block and link among its clusters."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrec._files import check_shape
from jaxrec._tracing import is_concrete, untraced_arrays
from jaxrec.errors import InputError
from jaxrec.linalg.pattern import Pattern, on_device
from jaxrec.model.network import ties_of
from jaxrec.model.problem import Problem
from jaxrec.programs.frozen import planned
from jaxrec.programs.padding import held, held_like, padded_size, resized
from jaxrec.programs.shared import shared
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
        return untraced_arrays(_neutral(structure.cover))

    @classmethod
    def strength(cls, problem: Problem, structure: Structure) -> "Weights":
        """Neutral θ, and β_aℓ ∝ Σ_b θ_ab,ℓ (‖A_ab‖_F + ‖A_ba‖_F) over the cluster's other blocks.

        Args:
            problem: the network, its dynamics and the cost.
            structure: blocks, mask and clusters.
        """
        structure.check_fits(problem)
        return _strength(problem, structure, cls.neutral(structure))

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
        return _normalized(self, structure.cover)

    def _padded_sizes(self) -> Iterable[tuple[str, int]]:
        return zip(("beta", "theta"), stored_sizes(len(held(self.beta)), len(held(self.theta))), strict=True)

    def check_fits(self, structure: Structure) -> None:
        """Raises unless the weights have this structure's shapes and, if they can be read, valid signs."""
        cover = structure.cover
        for name, given, owner, each in (
            ("beta", self.beta, cover.member_block, "block"),
            ("theta", self.theta, cover.link_index, "link"),
        ):
            if jnp.shape(given) != owner.shape:
                raise InputError(
                    f"must have the shape {owner.shape} for this structure, not {jnp.shape(given)}. "
                    f"Give one for each {each} of each cluster, cluster by cluster.",
                    argument=name,
                )
        for name, values, owner in self._by_owner(cover) if is_concrete(self) else ():
            admissible = (
                values > 0 if name == "beta" else (values >= 0) & (np.bincount(owner, values)[owner] > 0)
            )
            for wrong in np.flatnonzero(~(admissible & np.isfinite(values))):
                limit = "in (0, 1]" if name == "beta" else "in [0, 1], and not 0 in every cluster"
                culprit = _describe(cover, name, owner[wrong])
                raise InputError(f"must be {limit}, but is {values[wrong]:g} for {culprit}.", argument=name)

    def _by_owner(self, cover: Cover) -> list[tuple[str, np.ndarray, np.ndarray]]:
        return [
            ("beta", np.asarray(self.beta), cover.member_block),
            ("theta", np.asarray(self.theta), cover.link_index),
        ]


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


def stored_sizes(memberships: int, incidences: int) -> tuple[int, int]:
    """How many β and θ a shared program holds."""
    return padded_size(memberships, 2 * _FEWEST_STORED), padded_size(incidences, _FEWEST_STORED)


@planned
def _neutral(cover: Cover) -> Weights:
    return Weights(*(1 / np.bincount(owner)[owner] for owner in (cover.member_block, cover.link_index)))


@shared
def _normalized(weights: Weights, cover: Cover) -> Weights:
    both = weights.beta, weights.theta
    owners = _owners(cover, *(len(held(part)) for part in both))
    return Weights(
        *(held_like(_shares(held(part), owner), part) for part, owner in zip(both, owners, strict=True))
    )


@planned
def _owners(cover: Cover, memberships: int, incidences: int) -> tuple[np.ndarray, np.ndarray]:
    return resized(cover.member_block, memberships), resized(cover.link_index, incidences)


@shared
def _strength(problem: Problem, structure: Structure, neutral: Weights) -> Weights:
    equal, theta = held(neutral.beta), held(neutral.theta)
    blocks, links = _owners(structure.cover, len(equal), len(theta))
    directed_link, ends = _link_places(structure, problem.network.edges, len(theta))
    ties = ties_of(problem.dynamics.ties).values[:, 0]
    squares = jax.ops.segment_sum(ties**2, on_device(directed_link), 2 * len(theta))
    norms = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    pulls = theta * norms.reshape(-1, 2).sum(1)[on_device(links)]
    beta = jnp.zeros_like(equal).at[on_device(ends)].add(pulls)
    beta = _shares(beta + jnp.finfo(beta.dtype).tiny ** 0.5, blocks) * (beta > 0)
    beta = jnp.where(beta > 0, beta, _STRENGTH_FLOOR * (equal > 0))
    return Weights(held_like(beta, neutral.beta), neutral.theta).normalized(structure)


@planned
def _link_places(structure: Structure, edges: Pattern, incidences: int) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's link and direction, beyond all if it lies within a block; and the two β beside each θ."""
    cover, a, b = structure.cover, structure.blocks.index[edges.rows], structure.blocks.index[edges.cols]
    link = np.where(a == b, incidences, cover.links.locate(np.minimum(a, b), np.maximum(a, b)))
    ends = [
        resized(cover.member_position(cover.link_cluster, end[cover.link_index]), incidences)
        for end in (cover.links.rows, cover.links.cols)
    ]
    return resized(2 * link + (a > b), edges.capacity), np.stack(ends)


def _shares(values: Array, owner: np.ndarray) -> Array:
    index = on_device(owner)
    sums = jax.ops.segment_sum(values, index, len(values))[index]
    return values / jnp.where(sums == 0, 1, sums)


def _describe(cover: Cover, name: str, owner: int) -> str:
    if name == "beta":
        return f"block {cover.labels[owner]!r}"
    a, b = cover.labels[cover.links.rows[owner]], cover.labels[cover.links.cols[owner]]
    return f"the link between blocks {a!r} and {b!r}"

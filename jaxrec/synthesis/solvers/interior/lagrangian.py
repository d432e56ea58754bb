"""The program's Lagrangian as a function of the vector of unknowns, and its Newton system."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.batched import diagonal, outer
from jaxrec.structure.layout import Batches
from jaxrec.synthesis.inequalities.program import AbstractInequality, Point
from jaxrec.synthesis.solvers.interior.curvature import gather, hessian
from jaxrec.synthesis.solvers.interior.linearization import Linearization
from jaxrec.synthesis.solvers.interior.newton import Solve, factorize
from jaxrec.synthesis.solvers.interior.unknowns import Unknowns

# Transfers that fail to cancel are charged to the slacks, so the tightest cluster matters and not the mean.
_BALANCE_ROOM = 1e-3


class Lagrangian(eqx.Module):
    """objective − Σ ⟨Z_ℓ, slack_ℓ⟩ + Σ ⟨Λ_ℓ, Δ_ℓ⟩.

    For a single cluster of a consensus method, also + ½ Σ pull · (vector − anchor)².
    """

    batches: tuple[AbstractInequality, ...]
    unknowns: Unknowns
    pull: Float[Array, " unknowns"] | None = None
    anchor: Any = None

    def points(self, vector: Array) -> tuple[Point, ...]:
        return tuple(element.point(vector) for element in self.unknowns.elements)

    def linearize(self, vector: Array, ratios: Batches | None = None) -> tuple[Linearization, ...]:
        return tuple(
            map(Linearization, self.batches, self.points(vector), ratios or [None] * len(self.batches))
        )

    def descent(self, vector: Array, near: Sequence[Linearization], duals: Batches) -> Array:
        """Minus the gradient."""
        total = jnp.zeros_like(vector)
        for element, at, dual in zip(self.unknowns.elements, near, duals, strict=True):
            local = at.descent(dual)
            forces = {"X": local.X, "Y": local.Y, "transfer": local.transfer}
            if "multiplier" in element.slots and local.transfer is not None and at.point.transfer is not None:
                forces["transfer"] = local.transfer - element.matrix(vector, "multiplier")
                forces["multiplier"] = -at.point.transfer
            slots = jnp.stack(list(element.slots.values()))
            values = jnp.stack([forces[name] for name in element.slots])  # type: ignore[misc]
            total = total.at[slots].add(values, mode="drop", wrap_negative_indices=False)
        return total if self.pull is None else total - self.pull * (vector - self.anchor)

    def newton(
        self, near: Sequence[Linearization], duals: Batches, slack_inverses: Batches, mu: Array
    ) -> Solve:
        """Prepares to solve Newton systems at an iterate."""
        hessians = list(map(hessian, self.unknowns.elements, near, duals, slack_inverses))
        if self.pull is not None:
            hessians = [hessians[0] + jnp.diag(self.pull)]
        return factorize(self.unknowns, hessians, lambda: self._residual_norm(near, duals, mu))

    def gap(self, slacks: Batches, duals: Batches) -> Float[Array, ""]:
        """⟨S, Z⟩."""
        return inner(
            tuple(clusters.real * S for clusters, S in zip(self.batches, slacks, strict=True)), duals
        )

    @property
    def degree(self) -> Float[Array, ""]:
        """The total order of the cones, so that the gap is degree · μ on the central path."""
        return sum((clusters.real.sum() * clusters.A.shape[-1] for clusters in self.batches), jnp.zeros(()))

    def _residual_norm(self, near: Sequence[Linearization], duals: Batches, mu: Array) -> Array:
        """Weights that turn squared residuals into roughly what they add to the duality gap."""
        stiffness = jnp.zeros(self.unknowns.shared)
        for element, at, dual in zip(self.unknowns.elements, near, duals, strict=True):
            slack = 1 / diagonal(dual)
            values = gather(
                element.shared,
                at.stiffness() | {"multiplier": _BALANCE_ROOM * mu * at.clusters.share * outer(slack, slack)},
            )
            stiffness = stiffness.at[element.shared_index].add(
                values, mode="drop", wrap_negative_indices=False
            )
        return jnp.where(stiffness > 0, 1 / stiffness, 0)


def inner(first: Batches, second: Batches) -> Float[Array, ""]:
    return sum((jnp.vdot(a, b) for a, b in zip(first, second, strict=True)), jnp.zeros(()))

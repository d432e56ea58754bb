"""What a network looks like at one instant, free of the cost's weights so that any two can be compared."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.model.network import Network, across, positive_ties
from jaxrec.programs.compiled import compiled


@compiled
def measures(
    network: Network, opinions: Float[Array, "n m"], recommendation: Float[Array, "n m"]
) -> dict[str, Float[Array, ""]]:
    """The means of |z_i|², |z_i − z̄|² and z_iᵀw_i over agents, and the weighted mean of |z_i − z_j|²."""
    weights, discord = (
        positive_ties(network).values[:, 0],
        jnp.sum(across(network.edges, opinions) ** 2, axis=1),
    )
    ties = weights.sum()
    return {
        "polarization": jnp.sum(opinions**2) / network.size,
        "variance": opinions.var(0).sum(),
        "disagreement": weights @ discord / jnp.where(ties > 0, ties, 1),
        "engagement": jnp.sum(opinions * recommendation) / network.size,
    }

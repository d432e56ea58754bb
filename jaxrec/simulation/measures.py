"""What a network looks like at one instant, free of the cost's weights so that any two can be compared."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.model.network import Network

MEASURES = ("polarization", "disagreement", "engagement")


def measures(
    network: Network, opinions: Float[Array, "n m"], recommendation: Float[Array, "n m"]
) -> dict[str, Float[Array, ""]]:
    """The mean of |z_i|² and of z_iᵀw_i over agents, and of |z_i − z_j|² over edges by their weights."""
    ties, discord = network.weights.sum(), jnp.sum(network.differences(opinions) ** 2, axis=1)
    return {
        "polarization": jnp.sum(opinions**2) / network.size,
        "disagreement": network.weights @ discord / jnp.where(ties > 0, ties, 1),
        "engagement": jnp.sum(opinions * recommendation) / network.size,
    }

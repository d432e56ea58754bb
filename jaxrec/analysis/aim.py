"""Where a policy means to hold opinions, and with what."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float


class Aim(NamedTuple):
    """A steady state of the real dynamics.

    Attributes:
        recommendations: w*. With a catalogue it is the mean of each agent's items.
        cost: the six terms per unit of time. With a catalogue it is that of items which switch fast.
        multiplier: λ, by how much the cost would rise with a constant push on each state.
        excess: by how much it breaks the limits on opinions, if they could not be met.
        nudge: without a catalogue, the one that leads there from the start. Limits may clip it on the way.
        items, shares: with a catalogue, a few items for each agent, and the share of the time for each.
    """

    opinions: Float[Array, "n m"]
    recommendations: Float[Array, "n m"]
    cost: Float[Array, ""]
    multiplier: Float[Array, "n m"]
    converged: Bool[Array, ""]
    excess: Float[Array, ""]
    nudge: Float[Array, "n m"] | None = None
    items: Float[Array, "n k m"] | None = None
    shares: Float[Array, "n k"] | None = None

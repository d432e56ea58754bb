"""What a simulation returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxrec.synthesis.design import Status


class Trajectory(eqx.Module):
    """A closed loop at evenly spaced times. Samples that the solver did not reach are NaN.

    Attributes:
        opinions: z.
        recommendations: w, which equals z where there is no controller.
        energy: the integral so far of z̃ᵀQz̃ + s̃ᵀRs̃, about `equilibrium`. It tends to z̃₀ᵀ S(K) z̃₀.
        costs: the integral so far of each of the cost's six terms. Engagement is a reward.
        equilibrium: the loop's own, where opinions settle if it is stable.
        status: a `Status`. `UNCONVERGED` if the horizon was not reached, and `UNSOLVED` if the
            equilibrium was not found, which leaves the energy NaN.
        steps: the solver's steps, rejected ones included.
    """

    times: Float[Array, " samples"]
    opinions: Float[Array, "samples n m"]
    recommendations: Float[Array, "samples n m"]
    energy: Float[Array, " samples"]
    costs: dict[str, Float[Array, " samples"]]
    equilibrium: Float[Array, "n m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.SUCCESS.value

    @property
    def total_cost(self) -> Float[Array, " samples"]:
        """The integral so far of the stage cost: the five penalties less engagement."""
        return sum(self.costs.values(), -2 * self.costs["engagement"])

"""What a simulation returns."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxrec.model.partition import Roster
from jaxrec.synthesis.design import is_success


class Trajectory(eqx.Module):
    """A closed loop at the times that were kept. Samples that the solver did not reach are NaN.

    Attributes:
        times: those of the samples.
        opinions: z.
        recommendations: w as shown, after any saturation. It equals z where there is no controller.
        energy: the integral so far of z̃ᵀQz̃ + s̃ᵀRs̃, about `equilibrium`. In a `linear` run it
            tends to z̃₀ᵀ S(K) z̃₀.
        costs: the integral so far of each of the cost's six terms. Engagement is a reward.
        equilibrium: where a `Controller` would settle without saturation or noise, if it is stable.
            For a design on a platform it is the best steady state. For any other policy none is known,
            and this is that of no intervention, with w = z.
        status: a `Status`. `UNCONVERGED` if the horizon was not reached, and `UNSOLVED` if the
            equilibrium was not found, which leaves the energy NaN.
        steps: the solver's steps, rejected ones included.
        saturated: whether a recommendation was clipped at any sample or at the end of any step.
        linear: whether the run met a certificate's assumptions: an affine controller, no noise and
            nothing clipped. That the plant is the one it was designed for is not checked.
        state: that of a policy which has one, at each sample.
    """

    times: Float[Array, " samples"]
    opinions: Float[Array, "samples n m"]
    recommendations: Float[Array, "samples n m"]
    energy: Float[Array, " samples"]
    costs: dict[str, Float[Array, " samples"]]
    equilibrium: Float[Array, "n m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    saturated: Bool[Array, ""]
    linear: Bool[Array, ""]
    roster: Roster = eqx.field(static=True)
    state: Any = None

    @property
    def agents(self) -> tuple[Hashable, ...]:
        """The agents' ids, in the order of the arrays."""
        return self.roster.ids

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `SUCCESS`."""
        return is_success(self.status)

    @property
    def total_cost(self) -> Float[Array, " samples"]:
        """The integral so far of the stage cost: the five penalties less engagement."""
        return sum(self.costs.values(), -2 * self.costs["engagement"])

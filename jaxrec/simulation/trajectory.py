"""What a simulation returns."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from jaxrec._tracing import untraced_arrays, with_namespace
from jaxrec.model.cost import TERMS, total_of
from jaxrec.model.partition import Roster
from jaxrec.simulation.field import Field
from jaxrec.simulation.loop import Loop
from jaxrec.synthesis.design import Status, is_success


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
        propagator: the algorithm that ran: `closed form`, `rational Krylov` or `Diffrax`.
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
    roster: Roster
    state: Any = None
    propagator: str = eqx.field(static=True, default="")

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
        return total_of(self.costs)


class Samples(NamedTuple):
    """Each has a row for each sample. `integrals` has the energy, and then the six terms."""

    times: Array
    opinions: Array
    recommendations: Array
    state: Any
    integrals: Array


class Path(NamedTuple):
    """What a propagator found. `reached` counts the samples that it got to."""

    samples: Samples
    reached: Int[Array, ""]
    steps: Int[Array, ""]
    saturated: Bool[Array, ""]

    def first(self, count: int) -> "Path":
        return self._replace(samples=jax.tree.map(lambda part: part[:count], with_namespace(self.samples)[1]))


def sampled(field: Field, times: Array, vectors: Array, integrals: Array) -> tuple[Samples, Bool[Array, ""]]:
    """The samples of a loop without events, and whether a recommendation is clipped at any."""

    def one(vector: Array) -> tuple:
        return *field.parts(vector)[:2], field.shown(vector), field.clipped(vector).any()

    opinions, state, shown, clipped = jax.lax.map(one, vectors)
    return Samples(times, opinions, shown, state, integrals), clipped.any()


def trajectory_of(
    loop: Loop, path: Path, equilibrium: Array | None, propagator: str, noise: Array | None = None
) -> Trajectory:
    """`equilibrium` is that about which energy was measured, if it was, and `noise` any process noise's σ."""
    times, opinions, shown, state, integrals = path.samples
    xp, (integrals, reached, saturated, about, noise) = with_namespace(
        (integrals, path.reached, path.saturated, equilibrium, noise)
    )
    found = True if about is None else xp.isfinite(about).all()
    energy, costs = xp.where(found, integrals[:, 0], xp.nan), dict(zip(TERMS, integrals.T[1:], strict=True))
    status = xp.where(found, Status.SUCCESS.value, Status.UNSOLVED.value)
    status = xp.where(reached >= len(integrals), status, Status.UNCONVERGED.value)
    linear = ~saturated & (loop.linear and loop.controller is not None) & (noise is None or ~noise.any())
    arrays = times, opinions, shown, energy, costs, equilibrium, status, path.steps, saturated, linear
    return Trajectory(
        *untraced_arrays(arrays), loop.problem.network.roster, untraced_arrays(state), propagator
    )  # type: ignore[call-arg]

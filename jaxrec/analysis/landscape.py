"""The long-run cost of a constant nudge, w = z + e, and its gradient in e.

Under such a nudge the loop is the uncontrolled one with the constant push κ g(e). So opinions follow from one
solve, and the multiplier λ of the dynamics from one with the transpose.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec._tracing import namespace_of
from jaxrec.linalg.dense import invert
from jaxrec.linalg.iteration import relax, rest_of
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import DenseMatrix, Matrix
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.network import ties_of
from jaxrec.model.problem import Problem
from jaxrec.model.response import AbstractResponse

Opinions = Float[Array, "n m"]

# Each solve mends the last one's answer by this factor. The Lagrangian's error is the product of the two.
_CORRECTION = 3e-2


class AbstractSettling(eqx.Module):
    """How opinions settle under a constant push."""

    @abc.abstractmethod
    def rate(self, opinions: Opinions) -> Opinions:
        """With no push."""

    @abc.abstractmethod
    def opinions(self, push: Opinions, near: Opinions) -> tuple[Opinions, Any]:
        """Also the rate of change that is left there."""

    @abc.abstractmethod
    def multiplier(self, opinions: Opinions, slope: Opinions, near: Opinions) -> Opinions:
        """λ, for a cost with this slope in the opinions."""

    @abc.abstractmethod
    def own_effects(self, weights: Opinions) -> tuple[Opinions, Opinions]:
        """For a unit push on one state: how far that state moves, and the weighted squares of all moves."""


class ByInverse(AbstractSettling):
    """For a small linear network. `effect` is −A_uz⁻¹."""

    drift: Float[Array, "nm nm"]
    effect: Float[Array, "nm nm"]
    uncontrolled: Opinions

    def rate(self, opinions: Opinions) -> Opinions:
        return (self.drift @ (opinions - self.uncontrolled).ravel()).reshape(opinions.shape)

    def opinions(self, push: Opinions, near: Opinions) -> tuple[Opinions, Any]:
        return self.uncontrolled + (self.effect @ push.ravel()).reshape(push.shape), 0

    def multiplier(self, opinions: Opinions, slope: Opinions, near: Opinions) -> Opinions:
        return (slope.ravel() @ self.effect).reshape(slope.shape)

    def own_effects(self, weights: Opinions) -> tuple[Opinions, Opinions]:
        shape = weights.shape
        return self.effect.diagonal().reshape(shape), (weights.ravel() @ self.effect**2).reshape(shape)


class ByIteration(AbstractSettling):
    """For a large network, or for nonlinear peers, who are followed from `start`."""

    dynamics: Dynamics
    start: Opinions
    diagonal: Opinions

    def rate(self, opinions: Opinions) -> Opinions:
        return self.dynamics.unsteered(opinions)

    def opinions(self, push: Opinions, near: Opinions) -> tuple[Opinions, Any]:
        dynamics = self.dynamics

        def rate(z: Opinions) -> Opinions:
            return dynamics.unsteered(z) + push

        if dynamics.peers is None:
            z = near - solve_sparse(dynamics.drift, rate(near), self.diagonal, tolerance=_CORRECTION)
        else:
            z = relax(rate, self.start, dynamics.damping(), first_step(dynamics), _digits(push, 0.5))
        return z, rate(z)

    def multiplier(self, opinions: Opinions, slope: Opinions, near: Opinions) -> Opinions:
        transposed = jax.vjp(lambda z: self.dynamics.unsteered(z), opinions)[1]
        left, accuracy = transposed(near)[0] + slope, _CORRECTION if self.dynamics.peers is None else None
        return near - solve_sparse(lambda x: transposed(x)[0], left, self.diagonal, tolerance=accuracy)

    def own_effects(self, weights: Opinions) -> tuple[Opinions, Opinions]:
        """Estimates, from each agent and its followers."""
        ties, (follower, followed) = ties_of(self.dynamics.ties), self.dynamics.network.edges.ends
        passed_on = jax.ops.segment_sum(
            ties.values**2 * (weights / self.diagonal**2)[follower], followed, len(weights)
        )
        return -1 / self.diagonal, (weights + passed_on) / self.diagonal**2


class Landscape(eqx.Module):
    """The stage cost zᵀQz + 2 zᵀNw + wᵀRw + 2 cᵀz + constant, and what the platform allows.

    Attributes:
        pull: κ, and zero for those beyond reach.
        bounds: the lowest z and w, and the highest; None if there are no limits.
        start, damping, first_step: as `relax` takes them, to follow opinions with no push.
    """

    settling: AbstractSettling
    Q: Opinions
    N: Opinions
    R: Matrix
    R_diagonal: Opinions
    c: Opinions
    constant: Float[Array, ""]
    pull: Opinions
    bounds: Float[Array, "2 2 n m"] | None
    response: AbstractResponse | None
    start: Opinions
    damping: Opinions
    first_step: Float[Array, ""]

    @property
    def state_weight(self) -> Opinions:
        """That of z² when the nudge is the input."""
        return self.Q + 2 * self.N + self.R_diagonal

    def cost(self, z: Opinions, w: Opinions) -> tuple[Array, Opinions, Opinions]:
        """And its slopes in z and in w."""
        by_z, by_w = self.Q * z + self.N * w + self.c, self.N * z + self.R @ w
        return (z * (by_z + self.c) + w * by_w).sum() + self.constant, 2 * by_z, 2 * by_w

    def felt(self, nudge: Array) -> Array:
        """g(e)."""
        return nudge if self.response is None else self.response(nudge)

    def clipped_rest(self, nudge: Opinions, tolerance: Any) -> tuple[Opinions, Opinions]:
        """Where opinions go from the start if this nudge is clipped to the limits, and what is left of it."""
        assert self.bounds is not None
        xp, limits = namespace_of(nudge), self.bounds[:, 1]

        def rate(z: Opinions) -> Opinions:
            return self.settling.rate(z) + self.pull * self.felt(xp.clip(z + nudge, *limits) - z)

        z = relax(rate, self.start, self.damping + self.pull, self.first_step, tolerance)
        return z, xp.clip(z + nudge, *limits) - z

    def through_response(self, nudge: Opinions, slope: Opinions) -> Opinions:
        """The Jacobian of g, which is symmetric, times this slope."""
        if (response := self.response) is None:
            return slope
        q = response.ratio(nudge)
        along = (nudge * slope).sum(1, keepdims=True) / response.width[:, None] ** 2
        return response.factor(q) * slope + 2 * response.derivative(q) * along * nudge


def landscape_of(problem: Problem, uncontrolled: Opinions, on_host: bool = False) -> Landscape:
    """For a problem whose agents are chosen. On the host it must be small, and its peers linear."""
    plant, dynamics, xp = problem.ideal.reduced(), problem.dynamics, np if on_host else jnp
    parts = problem.cost, problem.constraints, dynamics.response, dynamics.responsiveness, uncontrolled
    cost, platform, response, pull, uncontrolled = jax.tree.map(xp.asarray, parts)
    ones, R = xp.ones_like(uncontrolled), plant.R
    settling: AbstractSettling
    if on_host:
        A, cross, R = plant.A.to_numpy(), plant.cross.to_numpy(), DenseMatrix(R.to_numpy(), problem.topics)  # type: ignore[arg-type,assignment]
        A += np.ravel(pull * ones)[:, None] * (np.eye(len(A)) + cross)
        settling = ByInverse(A, np.linalg.inv(-A), uncontrolled)  # type: ignore[arg-type]
    elif problem.states <= thresholds.DENSE_STATES and dynamics.peers is None:
        settling = ByInverse(drift := dynamics.drift_matrix().dense(), invert(-drift), uncontrolled)
    else:
        settling = ByIteration(dynamics, problem.initial, dynamics.drift_diagonal())
    reached, bounds = True if platform.reach is None else platform.reach[:, None], None
    if platform.limits is not None:
        free = xp.stack([-np.inf * ones, np.inf * ones])
        settled = free if platform.opinion_limits is None else xp.stack(platform.opinion_limits)
        bounds = xp.stack([settled, xp.where(reached, xp.stack(platform.limits), free)], 1)
    Q, N = cost.deviation + cost.polarization + cost.mismatch, -cost.engagement / 2 - cost.mismatch
    own = R.values.diagonal().reshape(ones.shape) if on_host else R.diagonal()
    c = -cost.deviation * uncontrolled
    weights = Q * ones, N * ones, R, own, c, -(c * uncontrolled).sum()
    damping = np.abs(A).sum(1).reshape(ones.shape) if on_host else dynamics.damping() * ones
    start = xp.asarray(problem.initial), damping, first_step(dynamics, xp)
    return Landscape(settling, *weights, reached * pull * ones, bounds, response, *start)


def settled_under(dynamics: Dynamics, push: Opinions, near: Opinions) -> Opinions:
    """To all digits, and differentiably."""
    if dynamics.peers is None:
        left = dynamics.unsteered(near := jax.lax.stop_gradient(near)) + push
        return near - solve_sparse(dynamics.drift, left, dynamics.drift_diagonal())
    return rest_of(
        lambda z: dynamics.unsteered(z) + push, near, dynamics.damping(), 1 / dynamics.anchoring.max()
    )


def first_step(dynamics: Dynamics, xp: Any = jnp) -> Any:
    """A step in time that is short beside the pull of beliefs and of recommendations."""
    return 0.05 / sum(xp.asarray(rate).mean() for rate in (dynamics.anchoring, dynamics.responsiveness))


def _digits(like: Array, share: float) -> float:
    return float(jnp.finfo(like.dtype).eps) ** share

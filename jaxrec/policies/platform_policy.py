"""A design's policy on a platform: w = clip(w* + shift − F (z − z*)), for the best steady state it knows."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.analysis.constrained_optimum import Optimum, constrained_optimum, optimum_from
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller, controller_for
from jaxrec.model.network import Network
from jaxrec.model.platform import Platform, delivered, is_blurred, nearest_allowed, nearest_item, seen_part
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import AbstractEstimator, Estimate, as_known, estimator_for
from jaxrec.programs.compiled import compiled

# The gap between two reviews is this share of the time so far, within these limits.
_REVIEW_SHARE, _REVIEW_GAPS = 0.25, (0.25, 2.0)
# A plan stands while no belief's estimate has moved further than this.
_UNCHANGED = 1e-5
_SWEEPS = 60


class Plan(NamedTuple):
    """The best steady state for these beliefs, as its solver has it and as a policy's offset."""

    beliefs: Float[Array, "n m"]
    solution: Any
    offset: Float[Array, " nm"]


class Learning(eqx.Module):
    """What a policy needs to plan again: the problem as the platform knows it, and its first solution."""

    problem: Problem
    solution: Any


class PlatformPolicy(Controller, AbstractPolicy):
    """A `Controller` that keeps a platform's limits and reach, and estimates what that cannot see.

    Calling it gives its recommendation at time zero, before any catalogue's item is chosen for it. With
    hidden beliefs `offset` is that at time zero too. In a simulation its state has the estimated `opinions`
    and `beliefs`. `recommend` plans for those at every call, and `deploy` only at its reviews, which is
    quicker.

    Attributes:
        platform: the one that it was made for.
        estimator: None if beliefs are known and opinions seen exactly. Its `uncertainty` has the standard
            deviations of the errors that remain, and a Kalman filter has a `gain`.
    """

    platform: Platform = eqx.field(kw_only=True)
    estimator: AbstractEstimator | None = eqx.field(kw_only=True, default=None)
    learning: Learning | None = eqx.field(kw_only=True, default=None)

    __hash__ = Controller.__hash__
    autonomous = True

    def __call__(self, opinions: Any) -> Any:
        def first(z: Array) -> Array:
            seen = seen_part(self.platform, z)
            wish = self.wish(jnp.zeros(()), self.known_opinions(seen, self.start(seen)))
            return delivered(self.platform, self.allowed(wish), z)

        return self.applied(first, opinions)

    def start(self, opinions: Array) -> Estimate | None:
        return None if self.estimator is None else self.estimator.start(opinions)

    def rate(self, time: Array, opinions: Array, shown: Array, state: Estimate | None) -> Estimate | None:
        return (
            None if self.estimator is None or state is None else self.estimator.rate(opinions, shown, state)
        )

    def recommend(self, time: Array, opinions: Array, state: Estimate | None) -> Array:
        planned = self if self.learning is None or state is None else _planned_for(self, state)
        return planned.allowed(planned.wish(time, self.known_opinions(opinions, state)))

    def known_opinions(self, readings: Array, state: Estimate | None) -> Array:
        # The exact readings, and estimates in place of all others.
        if self.estimator is None or state is None:
            return readings
        return jnp.where(self.estimator.seen & (self.platform.noise is None), readings, state.opinions)

    def wish(self, time: Array, opinions: Array) -> Array:
        return self._signal(opinions) - self.cross @ opinions

    def allowed(self, wish: Array) -> Array:
        return nearest_allowed(self.platform, wish)

    @property
    def affine_part(self) -> Controller:
        return self

    def state_diagonal(self, of_opinions: Array, state: Estimate | None) -> Estimate | None:
        if self.estimator is None:
            return None
        return Estimate(self.estimator.diagonal(of_opinions), jnp.zeros_like(of_opinions))

    @property
    def review_gap(self) -> float | None:
        return None if self.learning is None else _REVIEW_GAPS[0]

    def next_review(self, last: Array) -> Array:
        return last + (jnp.inf if self.learning is None else jnp.clip(_REVIEW_SHARE * last, *_REVIEW_GAPS))

    def first_plan(self) -> Plan | None:
        known = self.learning
        return None if known is None else Plan(known.problem.dynamics.beliefs, known.solution, self.offset)

    def next_plan(self, plan: Plan | None, state: Estimate) -> Plan | None:
        if self.learning is None or plan is None:
            return plan
        known = self.learning.problem

        def revised() -> Plan:
            problem = with_fields(known, dynamics=with_fields(known.dynamics, beliefs=state.beliefs))
            return Plan(state.beliefs, *self.revised(problem, plan))

        return jax.lax.cond(jnp.abs(state.beliefs - plan.beliefs).max() > _UNCHANGED, revised, lambda: plan)

    def revised(self, problem: Problem, plan: Plan) -> tuple[Any, Array]:
        # The solution and the offset for a problem with the latest beliefs.
        best = optimum_from(problem, problem.dynamics.equilibrium(), plan.solution)
        return best.unknown, _offset(self.platform, self.feedback, self.cross, best)

    def following(self, plan: Plan | None, network: Network) -> Self:
        if (estimator := self.estimator) is not None:
            estimator = with_fields(estimator, dynamics=with_fields(estimator.dynamics, network=network))
        offset = self.offset if plan is None else plan.offset
        return with_fields(self, estimator=estimator, offset=offset, learning=None)


@compiled
def _planned_for(policy: PlatformPolicy, state: Estimate) -> PlatformPolicy:
    """For a caller who keeps no plan between calls, as a simulation and `deploy` do."""
    assert policy.learning is not None
    return policy.following(policy.next_plan(policy.first_plan(), state), policy.learning.problem.network)


class MyopicPolicy(PlatformPolicy):
    """Shows what makes the present cost least: the allowed recommendation nearest its wish, as R measures."""

    R: TiledMatrix = eqx.field(kw_only=True)

    __hash__ = Controller.__hash__

    def allowed(self, wish: Array) -> Array:
        platform, weights = self.platform, self.R.diagonal()
        found = nearest_allowed(platform, wish)
        if not self.R.pattern.is_identity and platform.catalogue is None:
            # Within a group, one who is held at a limit draws the others along. R is diagonally dominant.
            found = jax.lax.fori_loop(
                0, _SWEEPS, lambda _, w: nearest_allowed(platform, w - self.R @ (w - wish) / weights), found
            )
        return found if platform.catalogue is None else nearest_item(platform, wish, weights)


def myopic_policy(problem: Problem) -> Controller:
    """s = 0, as nearly as the platform allows. It needs no beliefs, and estimates only what is unseen."""
    zeros = untraced_arrays(np.zeros(problem.initial.shape, problem.initial.dtype))
    controller = controller_for(
        problem, TiledMatrix.from_diagonal(zeros), untraced_arrays(np.zeros(problem.states, zeros.dtype))
    )
    if (platform := problem.platform) is None:
        return controller
    parts: dict[str, Any] = vars(controller) | {"platform": platform}
    parts["estimator"] = estimator_for(as_known(problem)) if is_blurred(platform) else None
    R = problem.reduced().R
    plain = R.pattern.is_identity and platform.catalogue is None
    return PlatformPolicy(**parts) if plain else MyopicPolicy(**parts, R=R)


def platform_policy(problem: Problem, gain: Matrix) -> PlatformPolicy:
    """For chosen agents. It takes a catalogue as its convex hull, and reads no hidden belief."""
    known, platform = as_known(problem), problem.constraints
    gain, plant = within_reach(platform, gain), problem.reduced()
    best, learning = constrained_optimum(problem) if platform.knows_beliefs else None, None
    if best is None:
        # Limits on opinions that the first guess cannot meet are approached as nearly as they can be.
        best = optimum_from(known, known.initial, None)
        learning = Learning(known, best.unknown)
    base = controller_for(problem, gain, _offset(platform, gain, plant.cross, best))
    return PlatformPolicy(**vars(base), platform=platform, estimator=estimator_for(known), learning=learning)


def applied_naively(problem: Problem, controller: Controller) -> PlatformPolicy:
    """An ideal design as it is: clipped, and fed the readings. It shares the programs of other policies."""
    return PlatformPolicy(**vars(controller), platform=problem.constraints)


@compiled
def within_reach(platform: Platform, gain: Matrix) -> Matrix:
    return gain.scaled(platform.reach[:, None] * jnp.ones_like(platform.limits[0]))


@compiled
def _offset(platform: Platform, gain: Matrix, cross: TiledMatrix, best: Optimum) -> Float[Array, " nm"]:
    offset = -best.unknown[1] - gain @ best.opinions - cross @ best.opinions
    return jnp.where(best.converged, jnp.where(platform.reach[:, None], offset, 0), jnp.nan).ravel()

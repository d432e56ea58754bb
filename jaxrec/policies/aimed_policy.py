"""Policies that hold opinions at an `Aim`: by a nudge for people who resist, or by a mix of items."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec._tracing import with_fields
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.steady_state import aim_of, settling_controller, unchecked_aim
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.network import Network
from jaxrec.model.platform import IDEAL
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import as_known, estimator_for
from jaxrec.policies.platform_policy import Learning, Plan, PlatformPolicy, platform_policy, within_reach
from jaxrec.programs.compiled import compiled


class AbstractAimedPolicy(PlatformPolicy):
    """Its gain, offset and `cross` give w* − F (z − z*), which a subclass then changes.

    Attributes:
        aim: z* and w*. With hidden beliefs it is the first, and reviews replace it.
    """

    aim: Aim = eqx.field(kw_only=True)

    __hash__ = Controller.__hash__

    def revised(self, problem: Problem, plan: Plan) -> tuple[Aim, Array]:
        aim = unchecked_aim(problem)
        return aim, _offset(self.feedback, self.cross, aim)

    def following(self, plan: Plan | None, network: Network) -> Self:
        return with_fields(super().following(plan, network), aim=self.aim if plan is None else plan.solution)


class NudgePolicy(AbstractAimedPolicy):
    """w = z + e* + the feedback, which stays within `radius`, where the slope of the response is known."""

    radius: Float[Array, "n 1"] = eqx.field(kw_only=True)

    __hash__ = Controller.__hash__

    def wish(self, time: Array, opinions: Array) -> Array:
        aim: Any = self.aim
        steady = opinions + aim.nudge
        feedback = super().wish(time, opinions) - opinions - (aim.recommendations - aim.opinions)
        squared = jnp.sum(feedback**2, 1, keepdims=True)
        beyond = squared > self.radius**2
        return steady + feedback * jnp.where(beyond, self.radius / jnp.sqrt(jnp.where(beyond, squared, 1)), 1)


class MixPolicy(AbstractAimedPolicy):
    """Asks for the items of its mix in turn, each for its share of the decisions, plus the feedback."""

    __hash__ = Controller.__hash__
    autonomous = False

    def wish(self, time: Array, opinions: Array) -> Array:
        item = _scheduled(self.aim, jnp.round(time / self.platform.interval))
        return item + super().wish(time, opinions) - self.aim.recommendations


def _scheduled(aim: Aim, decision: Array) -> Float[Array, "n m"]:
    """Each item takes its share of the decisions that those before it leave, as evenly as can be."""
    items, shares = aim.items, aim.shares
    assert items is not None and shares is not None
    # Agents with like mixes do not switch in step.
    phase = (jnp.arange(len(shares), dtype=shares.dtype) * 0.618034) % 1
    chosen, decided, left = items[:, 0], jnp.zeros(len(shares), bool), jnp.cumsum(shares[:, ::-1], 1)[:, ::-1]
    for slot in range(shares.shape[1]):
        rate = shares[:, slot] / jnp.where(left[:, slot] > 0, left[:, slot], 1)
        earlier = jnp.floor(decision * rate + phase)
        due = ~decided & (jnp.floor((decision + 1) * rate + phase) > earlier)
        chosen, decided, decision = (
            jnp.where(due[:, None], items[:, slot], chosen),
            decided | due,
            decision - earlier,
        )
    return chosen


def first_aim(problem: Problem) -> Aim:
    """The best steady state, as the platform knows it at first."""
    return aim_of(problem) if problem.constraints.knows_beliefs else unchecked_aim(as_known(problem))


def aimed_policy(
    problem: Problem, aim: Aim, gain: Matrix, cross: TiledMatrix, radius: Array | None = None
) -> AbstractAimedPolicy:
    """For a problem whose agents are chosen. Only a policy without a catalogue has a `radius`."""
    # The ideal platform's volatility is a plain number, which would keep proofs from being remembered.
    platform, known = problem.platform or with_fields(IDEAL, volatility=None), as_known(problem)
    parts: dict[str, Any] = {"platform": platform, "aim": aim, "estimator": estimator_for(known)}
    parts["learning"] = None if platform.knows_beliefs else Learning(known, aim)
    affine = gain, _offset(gain, cross, aim), cross, problem.network.roster, problem.topic_names
    return MixPolicy(*affine, **parts) if radius is None else NudgePolicy(*affine, **parts, radius=radius)


def settling_policy(problem: Problem, gain: Matrix, target: Float[Array, "n m"]) -> Controller:
    """The policy with this gain that leads linear users to the best steady state, `target`."""
    if problem.platform is None:
        return settling_controller(problem, gain, target)
    if problem.platform.catalogue is None:
        return platform_policy(problem, gain)
    return aimed_policy(
        problem, first_aim(problem), within_reach(problem.platform, gain), problem.reduced().cross
    )


@compiled
def _offset(gain: Matrix, cross: TiledMatrix, aim: Aim) -> Float[Array, " nm"]:
    return jnp.ravel(-aim.recommendations - gain @ aim.opinions - cross @ aim.opinions)

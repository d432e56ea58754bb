"""Whether a loop is proved stable under the clipping and holding in force, and on which networks."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.sparse import csr_array, diags_array

from jaxrec import thresholds
from jaxrec._guards import require_untraced
from jaxrec._remembering import LastResult
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.optimality.dominance import is_dominant
from jaxrec.analysis.optimality.loops import Loop, Parts
from jaxrec.model.controller import Controller
from jaxrec.model.platform import has_limits, is_blurred
from jaxrec.model.problem import Problem, check_problem
from jaxrec.policies import contraction, quadratic, sector
from jaxrec.policies.aimed_policy import NudgePolicy
from jaxrec.policies.checking import checked_policy
from jaxrec.policies.contraction import LureSystem
from jaxrec.policies.estimators import AbstractEstimator, KalmanFilter
from jaxrec.policies.platform_policy import MyopicPolicy, PlatformPolicy
from jaxrec.policies.sector import Sector
from jaxrec.programs.compiled import compiled

# A proof near the steady state covers nudges within this distance of the steady ones.
_NEAR = 1e-4


@dataclass(frozen=True)
class Stability:
    """What is proved of a loop as it really runs. It claims nothing of the cost.

    Attributes:
        stable: whether all runs are proved to approach each other. Noise and a catalogue's items are
            disturbances that keep them a bounded way apart. False only means that there is no proof.
        any_network: whether that holds on every network of these agents, even one that changes in time.
        weight_change: otherwise, the share by which each tie's weight may change, also in time; at most 1.
        reason: all this in a sentence.
        argument: the name of the argument that gave the proof, if one did.
        locally_stable: whether runs that start near the policy's steady state are proved to settle there. It
            is tested only where people respond nonlinearly, and `stable` could not be proved.
    """

    stable: bool
    any_network: bool
    weight_change: float
    reason: str
    argument: str | None = None
    locally_stable: bool = False


class AbstractArgument(abc.ABC):
    """A way to prove that all runs of a loop approach each other."""

    name: ClassVar[str]

    @abc.abstractmethod
    def tolerated_change(self, problem: Problem, system: LureSystem) -> float | None:
        """The share by which edge weights may change; infinite for any network; None for no proof."""


class Contraction(AbstractArgument):
    name = "contraction in a maximum norm"

    def tolerated_change(self, problem: Problem, system: LureSystem) -> float | None:
        return contraction.tolerated_change(system)


class QuadraticFunction(AbstractArgument):
    name = "a quadratic Lyapunov function"

    def tolerated_change(self, problem: Problem, system: LureSystem) -> float | None:
        return quadratic.tolerated_change(system)


class DiagonalDominance(AbstractArgument):
    """For a loop that is linear: without clipping or holding."""

    name = "diagonal dominance"

    def tolerated_change(self, problem: Problem, system: LureSystem) -> float | None:
        plant = next(Parts(problem.ideal, modal=False).plants())
        return 0.0 if is_dominant(Loop(plant, csr_array(plant.A - system.A + system.F))) else None


@dataclass(frozen=True)
class SectorCondition(AbstractArgument):
    """For people who respond nonlinearly."""

    sector: Sector
    name = "contraction within the sector of the response"

    def tolerated_change(self, problem: Problem, system: LureSystem) -> float | None:
        return sector.tolerated_change(system, self.sector)


def arguments_for(problem: Problem, system: LureSystem, controller: Controller) -> list[AbstractArgument]:
    """In the order in which they are tried."""
    if problem.dynamics.response is not None:
        return [SectorCondition(sector_of(problem, controller))]
    arguments: list[AbstractArgument] = [Contraction()]
    if problem.states <= thresholds.QUADRATIC_PROOF_STATES:
        arguments.append(QuadraticFunction())
    if system.clipping == "none" and not system.interval:
        arguments.append(DiagonalDominance())
    return arguments


def obstacle_to_proof(problem: Problem, policy: Any) -> str | None:
    """Why none of the arguments applies to this loop, if none does."""
    dynamics = problem.dynamics
    if dynamics.overrides("__call__", "push", "unsteered", "drift", "drift_matrix") or (
        dynamics.has_response and dynamics.overrides("responsiveness")
    ):
        return "the dynamics are your own"
    if dynamics.peers is not None:
        return "people respond nonlinearly to each other, which can give many equilibria"
    return None if isinstance(policy, Controller) else "the policy is not affine"


def stability(problem: Problem, controller: Any) -> Stability:
    """Proves, if it can, that the loop is stable under the problem's platform, and as the network changes.

    Args:
        problem: the network, its dynamics and any platform.
        controller: a design's, which may have been made for the ideal problem. Any other policy is taken
            too, but only affine ones and our own have proofs.

    Example:
        real = problem.replace(platform=jaxrec.Platform(limits=(-0.2, 0.2), interval=0.1))
        print(jaxrec.stability(real, jaxrec.synthesize(real, method="riccati").controller).reason)
    """
    check_problem(problem, linear=False, ideal=False)
    checked_policy(problem, controller)
    if obstacle := obstacle_to_proof(problem, controller):
        return unproved(obstacle)
    require_untraced((problem, controller), "stability")
    return _proof((problem, controller))


@LastResult
def _proof(closed: tuple[Problem, Controller]) -> Stability:
    problem, controller = with_agents_chosen(closed[0].with_bound_platform()), closed[1]
    own = controller if isinstance(controller, PlatformPolicy) else None
    if own is not None and not _is_made_for(own, problem):
        return unproved("the policy was made for another platform, or estimates with another model")
    loop = lure_system(problem, controller)
    if not np.isfinite(loop.F.data).all():
        return unproved("the gain is not finite")
    resists = problem.dynamics.response is not None
    if (
        resists
        and loop.F.count_nonzero()
        and (problem.constraints.catalogue is not None or loop.clipping == "groups")
    ):
        return unproved(
            "people respond nonlinearly to what the platform picks, which changes with their opinions"
        )
    for argument in arguments_for(problem, loop, controller):
        if (change := argument.tolerated_change(problem, loop)) is not None:
            break
    if change is None and resists:
        return _only_local(problem, controller, loop)
    if change is None:
        return unproved(
            "the feedback is too strong for the tests at hand. Try sparse-riccati, which weakens it as "
            "needed, or a shorter interval"
        )
    if own is not None and own.estimator is not None:
        if (allowed := _change_for_estimates(problem, own.estimator, loop)) is None:
            return unproved("the estimates could not be shown to converge")
        change = min(change, allowed)
    return _proved(problem, controller, loop, float(change), argument.name)


def _only_local(problem: Problem, controller: Controller, loop: LureSystem) -> Stability:
    cause = "content that is far away may pull less, or repel, by more than people's anchoring makes up for"
    settles = isinstance(controller, NudgePolicy) and controller.estimator is None
    if not settles or not _rests_at_aim(problem, controller):
        return unproved(cause)
    if sector.tolerated_change(loop, sector_of(problem, controller, near=True)) is None:
        return unproved(cause)
    reason = (
        "The loop is proved stable only locally: opinions that start near the steady state settle there. "
        f"From further away they may settle elsewhere, since {cause}."
    )
    return Stability(False, False, 0.0, reason, SectorCondition.name, locally_stable=True)


def _rests_at_aim(problem: Problem, policy: Any) -> bool:
    """A policy that was made for another model has its equilibrium elsewhere."""
    z = policy.aim.opinions
    return bool(np.abs(_rate_at(problem, policy, z)).max() <= np.finfo(z.dtype).eps ** 0.33 * np.abs(z).max())


@compiled
def _rate_at(problem: Problem, policy: Controller, opinions: Array) -> Array:
    return problem.dynamics(opinions, policy(opinions))


def sector_of(problem: Problem, controller: Controller | None, near: bool = False) -> Sector:
    """Over all the nudges that the policy can give; or those `near` its steady state."""
    platform, response, n = problem.constraints, problem.dynamics.response, problem.network.size
    assert response is not None
    pull = (
        np.asarray(platform.reach)
        * np.broadcast_to(np.asarray(problem.dynamics.responsiveness, float), problem.initial.shape)[:, 0]
    )
    limits, least, most = np.asarray(platform.limits), np.zeros(n), np.full(n, np.inf)
    clipped = np.isfinite(limits).any((0, 2))
    if bounded := isinstance(controller, NudgePolicy):
        w, z = np.asarray(controller.aim.recommendations, float), np.asarray(controller.aim.opinions, float)
        size, radius = (
            np.linalg.norm(w - z, axis=1),
            _NEAR if near else np.asarray(controller.radius, float)[:, 0],
        )
        if near:
            clipped = np.any((w < limits[0] + _NEAR) | (w > limits[1] - _NEAR), 1)
        exact = platform.interval is None and not is_blurred(platform) and controller.learning is None
        known = near | (~clipped & exact)
        least, most = (
            np.where(known, np.maximum(size - radius, 0), least),
            np.where(known, size + radius, most),
        )
    width = np.asarray(response.width, float)
    slopes = response.slopes((least / width) ** 2, (most / width) ** 2, problem.topics)
    return Sector(*slopes, pull, clipped, bounded)


def _is_made_for(policy: PlatformPolicy, problem: Problem) -> bool:
    """An estimator's error is apart from the loop only if it has the true model."""
    made, real = policy.platform, problem.constraints
    pairs = [(made.reach, real.reach), (made.observed, real.observed), (made.catalogue, real.catalogue)]
    pairs = [] if made.reach is None else [*pairs, (made.limits, real.limits)]
    if policy.estimator is not None:
        model, truth = policy.estimator.dynamics, problem.dynamics
        if model.network.edges != truth.network.edges or not eqx.tree_equal(model.response, truth.response):
            return False
        names = "coupling", "anchoring", "responsiveness"
        pairs += [(getattr(model, name), getattr(truth, name)) for name in names]
        pairs.append((model.ties.weights, truth.ties.weights))
    return all(np.array_equal(*pair) for pair in pairs)


def lure_system(problem: Problem, controller: Controller) -> LureSystem:
    platform, dynamics, (n, m) = problem.constraints, problem.dynamics, problem.initial.shape
    pull = np.broadcast_to(
        np.asarray(platform.reach)[:, None] * np.asarray(dynamics.responsiveness, float), (n, m)
    )
    own = scipy.sparse.kron(scipy.sparse.eye_array(n), np.asarray(dynamics.coupling, float), "csr")
    own = own - diags_array(np.ravel(1 + np.asarray(dynamics.anchoring, float)[:, None] + pull))
    F = diags_array(pull.ravel()) @ (controller.sparse_gain() + controller.cross.to_scipy()).astype(float)
    if platform.observed is not None and getattr(controller, "estimator", None) is None:
        F = F @ diags_array(np.repeat(np.asarray(platform.observed, float), m))
    clipping = "states" if has_limits(platform) or platform.catalogue is not None else "none"
    shares: np.ndarray | float = 1.0
    if platform.catalogue is not None and m > 1:
        # An agent's topics are projected together before κ scales each, so F has the largest κ for all.
        largest = np.where(pull > 0, pull.max(1, keepdims=True), 1)
        clipping, shares = "agents", np.ravel(np.where(pull > 0, pull / largest, 1))
        F = diags_array(1 / shares) @ F
    elif isinstance(controller, MyopicPolicy) and clipping == "states" and len(problem.groups) < n:
        clipping = "groups"
    interval = 0.0 if platform.interval is None else float(platform.interval)
    return LureSystem(
        csr_array(own), dynamics.ties.to_scipy().astype(float), csr_array(F), clipping, interval, shares
    )


def _change_for_estimates(problem: Problem, estimator: AbstractEstimator, loop: LureSystem) -> float | None:
    """Estimators follow the network in force, but a Kalman filter's gain is made for one."""
    if isinstance(estimator, KalmanFilter):
        errors = np.asarray(estimator.errors, float)
        linear = problem.dynamics.response is None
        return 0.0 if linear and np.isfinite(errors).all() and quadratic.decays(errors) else None
    if getattr(estimator, "learns", False) and np.asarray(estimator.seen).all():
        return math.inf
    # What is not corrected follows the model without feedback.
    unsteered = LureSystem(loop.own, loop.ties, 0 * loop.F, "states", 0.0)
    if problem.dynamics.response is None:
        return contraction.tolerated_change(unsteered)
    return sector.tolerated_change(unsteered, sector_of(problem, None))


def unproved(cause: str) -> Stability:
    return Stability(False, False, 0.0, f"There is no proof that this loop is stable, since {cause}.")


def _proved(
    problem: Problem, policy: Controller, loop: LureSystem, change: float, argument: str
) -> Stability:
    platform = problem.constraints
    under = ["clipping"] * (loop.clipping != "none")
    under += [f"holding for {loop.interval:g}"] * bool(loop.interval)
    where = "on this network, if it does not change"
    if change == math.inf:
        where = "on every network of these agents, even one that changes in time"
    elif change >= 1e-3:
        share = math.floor(1000 * change) / 10
        where = (
            f"on this network, and while each tie's weight stays within {share:g}% of its own, even in time"
        )
    causes = ["the items"] * (platform.catalogue is not None) + ["the noise"] * (platform.noise is not None)
    reason = f"The loop is proved stable{' under ' * bool(under)}{' and '.join(under)}, {where}."
    if problem.dynamics.response is not None:
        reason += (
            " That holds from every start: at every slope that the response can have under this policy, each "
            "agent's anchoring outweighs what the feedback adds."
        )
        reason += " It holds once the policy's plan has stopped changing." * bool(
            getattr(policy, "learning", None)
        )
    reason += f" Opinions never quite rest, because of {' and '.join(causes)}." * bool(causes)
    return Stability(True, change == math.inf, min(change, 1.0), reason, argument)

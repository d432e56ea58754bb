"""Whether a loop is proved stable under the clipping and holding in force, and on which networks."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from jaxrec import thresholds
from jaxrec._guards import require_untraced
from jaxrec._remembering import LastResult
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.optimality.dominance import is_dominant
from jaxrec.analysis.optimality.loops import Loop, Parts
from jaxrec.model.controller import Controller
from jaxrec.model.platform import Platform, has_limits
from jaxrec.model.problem import Problem, check_problem
from jaxrec.policies import contraction, quadratic
from jaxrec.policies.checking import checked_policy
from jaxrec.policies.contraction import LureSystem
from jaxrec.policies.estimators import AbstractEstimator, KalmanFilter
from jaxrec.policies.platform_policy import MyopicPolicy, PlatformPolicy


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
    """

    stable: bool
    any_network: bool
    weight_change: float
    reason: str
    argument: str | None = None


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


def arguments_for(problem: Problem, system: LureSystem) -> list[AbstractArgument]:
    """In the order in which they are tried."""
    arguments: list[AbstractArgument] = [Contraction()]
    if problem.states <= thresholds.QUADRATIC_PROOF_STATES:
        arguments.append(QuadraticFunction())
    if system.clipping == "none" and not system.interval:
        arguments.append(DiagonalDominance())
    return arguments


def obstacle_to_proof(problem: Problem, policy: Any) -> str | None:
    """Why none of the arguments applies to this loop, if none does."""
    if problem.dynamics.overrides("__call__", "drift", "drift_matrix"):
        return "the dynamics are your own"
    return None if isinstance(policy, Controller) else "the policy is not affine"


def stability(problem: Problem, controller: Any) -> Stability:
    """Proves, if it can, that the loop is stable under the problem's platform, and as the network changes.

    Args:
        problem: the network, its dynamics and any platform.
        controller: a design's, which may have been made for the ideal problem. Any other policy is taken
            too, but only affine ones have proofs.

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
    for argument in arguments_for(problem, loop):
        if (change := argument.tolerated_change(problem, loop)) is not None:
            break
    if change is None:
        return unproved(
            "the feedback is too strong for the tests at hand. Try sparse-riccati, which weakens it as "
            "needed, or a shorter interval"
        )
    if own is not None and own.estimator is not None:
        if (allowed := _change_for_estimates(own.estimator, loop)) is None:
            return unproved("the estimates could not be shown to converge")
        change = min(change, allowed)
    return _proved(problem.constraints, loop, float(change), argument.name)


def _is_made_for(policy: PlatformPolicy, problem: Problem) -> bool:
    """An estimator's error is apart from the loop only if it has the true model."""
    made, real = policy.platform, problem.constraints
    pairs = [(made.reach, real.reach), (made.observed, real.observed), (made.catalogue, real.catalogue)]
    pairs.append((made.limits, real.limits))
    if policy.estimator is not None:
        model, truth = policy.estimator.dynamics, problem.dynamics
        if model.network.edges != truth.network.edges:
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


def _change_for_estimates(estimator: AbstractEstimator, loop: LureSystem) -> float | None:
    """Estimators follow the network in force, but a Kalman filter's gain is made for one."""
    if isinstance(estimator, KalmanFilter):
        errors = np.asarray(estimator.errors, float)
        return 0.0 if np.isfinite(errors).all() and quadratic.decays(errors) else None
    if getattr(estimator, "learns", False) and np.asarray(estimator.seen).all():
        return math.inf
    # What is not corrected follows the model without feedback.
    return contraction.tolerated_change(LureSystem(loop.own, loop.ties, 0 * loop.F, "states", 0.0))


def unproved(cause: str) -> Stability:
    return Stability(False, False, 0.0, f"There is no proof that this loop is stable, since {cause}.")


def _proved(platform: Platform, loop: LureSystem, change: float, argument: str) -> Stability:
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
    reason += f" Opinions never quite rest, because of {' and '.join(causes)}." * bool(causes)
    return Stability(True, change == math.inf, min(change, 1.0), reason, argument)

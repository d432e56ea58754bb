"""Estimating opinions and beliefs from what a platform sees. Beliefs are constant, and start at zero.

An estimator is told what was shown, so its error does not depend on the policy.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrec import thresholds
from jaxrec._tracing import is_concrete, untraced_arrays, with_fields
from jaxrec.errors import InputError
from jaxrec.linalg.dense import solve
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.riccati import riccati
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.network import ties_of
from jaxrec.model.platform import is_blurred
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

# That of beliefs spread evenly over [−1, 1].
PRIOR_VARIANCE = 1 / 3
# A filter for less noise than this share of the volatility would be stiff, and learn no sooner.
_LEAST_NOISE = 0.1
_FASTEST_LEARNING = 8.0


class Estimate(NamedTuple):
    """What a policy takes opinions and beliefs to be; or the standard deviations of its errors in them."""

    opinions: Float[Array, "n m"]
    beliefs: Float[Array, "n m"]


class AbstractEstimator(eqx.Module):
    """The model runs alongside, and is corrected by how far it misses the opinions that are seen.

    Attributes:
        dynamics: with the beliefs as the platform takes them at first.
        uncertainty: the errors that remain in the long run.
    """

    dynamics: Dynamics
    reached: Bool[Array, "n 1"]
    seen: Bool[Array, "n 1"]
    uncertainty: Estimate

    def start(self, opinions: Float[Array, "n m"]) -> Estimate:
        return Estimate(jnp.where(self.seen, opinions, self.dynamics.beliefs), self.dynamics.beliefs)

    @abc.abstractmethod
    def rate(self, opinions: Array, shown: Array, estimate: Estimate) -> Estimate: ...

    def diagonal(self, of_opinions: Array) -> Array:
        """Roughly that of the estimated opinions' Jacobian, given that of the true ones."""
        return of_opinions

    def _predicted(self, opinions: Array, shown: Array, beliefs: Array) -> Array:
        dynamics = with_fields(self.dynamics, beliefs=beliefs)
        return dynamics.unsteered(opinions) + jnp.where(self.reached, dynamics.push(shown - opinions), 0)


class LocalObserver(AbstractEstimator):
    """Each agent's estimate reads only its own opinion and those of whom it follows.

    To learn beliefs, the model is fed the seen opinions themselves. Each error then obeys
    ë + 2 α ė + α² e = 0, on any network, where α is `speed`.
    """

    speed: Float[Array, "n m"]
    learns: bool = eqx.field(static=True)

    def diagonal(self, of_opinions: Array) -> Array:
        return jnp.where(self.seen, -2 * self.speed + of_opinions * (not self.learns), of_opinions)

    def rate(self, opinions: Array, shown: Array, estimate: Estimate) -> Estimate:
        miss = jnp.where(self.seen, opinions - estimate.opinions, 0)
        if not self.learns:
            return Estimate(
                self._predicted(estimate.opinions, shown, estimate.beliefs) + self.speed * miss, 0 * miss
            )
        known = jnp.where(self.seen, opinions, estimate.opinions)
        return Estimate(
            self._predicted(known, shown, estimate.beliefs) + 2 * self.speed * miss,
            self.speed**2 / self.dynamics.anchoring[:, None] * miss,
        )


class KalmanFilter(AbstractEstimator):
    """The stationary filter for the opinions and for those combinations of beliefs that can be observed.

    Attributes:
        gain: from the seen states' misses to the rates of all opinions, and then of all beliefs.
        errors: the matrix of the errors that it removes.
    """

    states: Int[Array, " seen"]
    gain: Float[Array, "2nm seen"]
    errors: Array

    def rate(self, opinions: Array, shown: Array, estimate: Estimate) -> Estimate:
        rates = self.gain @ jnp.ravel(opinions - estimate.opinions)[self.states]
        own, beliefs = rates.reshape(2, *shown.shape)
        return Estimate(self._predicted(estimate.opinions, shown, estimate.beliefs) + own, beliefs)


def estimator_for(problem: Problem) -> AbstractEstimator | None:
    """None where everything is known. `problem` is `as_known`."""
    platform = problem.constraints
    if platform.knows_beliefs and not is_blurred(platform):
        return None
    if not platform.knows_beliefs and problem.dynamics.overrides("forcing"):
        raise InputError("Hidden beliefs are learnt from the built-in forcing, which your dynamics replace.")
    if not is_blurred(platform) or problem.states > thresholds.DENSE_STATES:
        return _local_observer(problem)
    if not is_concrete(platform.observed):
        raise InputError("Who is observed decides shapes, so it cannot be traced. Close over the platform.")
    seen = np.ones(problem.network.size, bool) if platform.observed is None else np.asarray(platform.observed)
    return _kalman_filter(problem, untraced_arrays(np.flatnonzero(np.repeat(seen, problem.topics))))


def as_known(problem: Problem) -> Problem:
    """Without the initial opinions, and with any hidden beliefs at zero. A policy holds nothing else."""
    zeros = untraced_arrays(np.zeros(problem.initial.shape, problem.initial.dtype))
    beliefs = problem.dynamics.beliefs if problem.constraints.knows_beliefs else zeros
    return with_fields(problem, dynamics=with_fields(problem.dynamics, beliefs=beliefs), initial=zeros)


def _setting(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Who is reached and who is seen; the noise, and that for which the gains are made."""
    platform = problem.constraints
    seen = jnp.ones_like(platform.reach) if platform.observed is None else platform.observed
    noise = 0 * platform.volatility if platform.noise is None else platform.noise
    assumed = jnp.maximum(noise, _LEAST_NOISE * platform.volatility)
    return platform.reach[:, None], seen[:, None], noise, assumed


@compiled
def _local_observer(problem: Problem) -> LocalObserver:
    dynamics, platform = problem.dynamics, problem.constraints
    reached, seen, noise, assumed = _setting(problem)
    own, ratio = dynamics.drift_diagonal() - reached * dynamics.responsiveness, platform.volatility / assumed
    anchoring, (follower, followed) = dynamics.anchoring[:, None], dynamics.network.edges.ends
    if platform.knows_beliefs:
        # Each state's Kalman gain and error, were it alone.
        speed = ratio**2 / (jnp.hypot(own, ratio) - own)
        error = seen * noise * speed / jnp.sqrt(2 * (speed - own))
        return LocalObserver(dynamics, reached, seen, Estimate(error, 0 * error), speed, False)

    def over_followed(values: Array) -> Array:
        return jax.ops.segment_sum(values, follower, dynamics.network.size)

    ties = ties_of(dynamics.ties).values
    between = dynamics.coupling - jnp.diag(jnp.diagonal(dynamics.coupling))
    inflow = over_followed(ties**2) + jnp.sum(between**2, 1)
    speed = jnp.full_like(own, _FASTEST_LEARNING)
    if platform.noise is not None:
        # The model passes the readings' noise on, at a variance that grows with the squares of its row.
        speed = jnp.minimum(speed, anchoring * ratio / jnp.sqrt(own**2 + inflow + anchoring * ratio))
    variance = Estimate(
        ((own + 2 * speed) ** 2 + speed**2 + inflow) / (4 * speed),
        speed * (speed**2 + own**2 + inflow) / (4 * anchoring**2),
    )
    # The belief of one who follows the unseen also takes up the error in them.
    sure = seen & (over_followed(ties * ~seen[followed]) == 0)
    error = Estimate(
        jnp.where(seen, noise * jnp.sqrt(variance.opinions), jnp.nan),
        jnp.where(sure, noise * jnp.sqrt(variance.beliefs), jnp.where(seen, jnp.nan, PRIOR_VARIANCE**0.5)),
    )
    return LocalObserver(dynamics, reached, seen, error, speed, True)


@compiled
def _kalman_filter(problem: Problem, states: Int[Array, " seen"]) -> KalmanFilter:
    dynamics, platform = problem.dynamics, problem.constraints
    reached, seen, noise, assumed = _setting(problem)
    size, shape = problem.states, problem.initial.shape
    pull = jnp.broadcast_to(reached * dynamics.responsiveness, shape).ravel()
    A, anchoring = dynamics.drift_matrix().dense() - jnp.diag(pull), jnp.repeat(dynamics.anchoring, shape[1])
    # The seen opinions settle at rows of T times the beliefs. What those rows miss leaves no trace in them.
    T = solve(-A, jnp.diag(anchoring))
    V = jnp.zeros((size, 0)) if platform.knows_beliefs else jnp.linalg.qr(T[states].T)[0]
    F = jnp.pad(jnp.hstack([A, anchoring[:, None] * V]), ((0, V.shape[1]), (0, 0)))
    identity = jnp.eye(len(F))
    H = identity[states]
    gain = riccati(F.T, H.T, (platform.volatility / assumed) ** 2 * identity, jnp.eye(len(H))) @ H.T
    errors = F - gain @ H
    spread = noise**2 * lyapunov(errors.T, gain @ gain.T)
    unseen = (jnp.eye(size) - V @ V.T) * (not platform.knows_beliefs)
    variances = (
        jnp.diagonal(spread)[:size] + PRIOR_VARIANCE * jnp.sum((T @ unseen) ** 2, 1),
        jnp.sum(V @ spread[size:, size:] * V, 1) + PRIOR_VARIANCE * jnp.sum(unseen**2, 1),
    )
    error = Estimate(*(jnp.sqrt(jnp.maximum(variance, 0)).reshape(shape) for variance in variances))
    return KalmanFilter(
        dynamics, reached, seen, error, states, jnp.vstack([gain[:size], V @ gain[size:]]), errors
    )

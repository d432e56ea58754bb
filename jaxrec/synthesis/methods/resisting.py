"""Feedback about the best steady state, for people who respond nonlinearly.

The gain is that of the linear-quadratic problem which touches the real one there. Each agent then keeps as
much of it as the sector of the response's slope lets a proof allow; at the least, its constant nudge.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec._tracing import is_concrete, untraced_arrays, with_fields
from jaxrec._warnings import warn
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.steady_state import aim_of
from jaxrec.linalg.batched import product
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.platform import delivered, is_blurred
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import aimed_policy, first_aim
from jaxrec.policies.sector import Sector
from jaxrec.policies.stability import stability
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods.base import Proposal

# Feedback moves a nudge by at most a share of the width: the second where the pull is as steep as the linear
# one, down to the first at its peak, where any change weakens it.
_RADII = 0.1, 0.5
# The share of its anchoring that an agent's feedback leaves unused.
_MARGIN = 0.05
# A slope is taken to be at least this far from zero, since the Riccati equation divides by it.
_LEAST_SLOPE = 0.02
# Limits have cut a nudge if they change it by this share of the width.
_CUT = 1e-2


def resisting_proposal(problem: Problem, gain_of: Callable[[Problem], TiledMatrix]) -> Proposal:
    """`gain_of` gives the local gain of a linear problem."""
    aim, dynamics, mixes = first_aim(problem), problem.dynamics, problem.constraints.catalogue is not None
    zeros = np.zeros(problem.initial.shape, problem.initial.dtype)
    none, cross, radius = untraced_arrays((zeros, zeros - (not mixes), zeros[:, :1]))
    constant = TiledMatrix.from_diagonal(none), TiledMatrix.from_diagonal(cross), None if mixes else radius
    candidates = [constant]
    # A mix, and an equilibrium among nonlinear peers, are those that are reached without feedback.
    if not mixes and dynamics.peers is None:
        tangent = _tangent_problem(problem, aim)
        candidates.insert(0, _provable(problem, aim, gain_of(tangent), tangent.reduced().cross))
    policies = (aimed_policy(problem, aim, *parts) for parts in candidates)
    policy = next(policies)
    if is_concrete(problem, policy) and not stability(problem, policy).stable:
        policy = next((other for other in policies if stability(problem, other).stable), policy)
        if not (proof := stability(problem, policy)).stable:
            warn(f"sparse-riccati: {proof.reason}", 5)
    best = aim_of(problem)
    return Proposal(policy, converged=best.converged, steady_state=best.opinions, aims_at_optimum=True)


def _jacobians(problem: Problem, aim: Aim) -> tuple[Array, Array]:
    """Of the response at each agent's nudge; and their mean slopes, away from zero."""
    response, nudge = problem.dynamics.response, aim.recommendations - aim.opinions
    assert response is not None
    q, direction = response.ratio(nudge)[:, :, None], nudge / response.width[:, None]
    along = 2 * response.derivative(q) * direction[:, :, None] * direction[:, None]
    jacobians = response.factor(q) * jnp.eye(problem.topics) + along
    mean = jnp.trace(jacobians, axis1=1, axis2=2) / problem.topics
    return jacobians, jnp.where(jnp.abs(mean) < _LEAST_SLOPE, _LEAST_SLOPE, mean)


@compiled
def _tangent_problem(problem: Problem, aim: Aim) -> Problem:
    """The slope scales the responsiveness, and the Lagrangian's curvature in the nudge is a cost of mismatch.

    Both are means over the directions of the topics, so that the problem still splits into topic modes.
    """
    dynamics, nudge, m = problem.dynamics, aim.recommendations - aim.opinions, problem.topics
    response, pull = dynamics.response, dynamics.responsiveness * jnp.ones_like(nudge)
    assert response is not None
    q = response.ratio(nudge)
    first, second = jax.jvp(response.derivative, (q,), (jnp.ones_like(q),))
    price = jnp.sum(pull * aim.multiplier * nudge, 1, keepdims=True) / response.width[:, None] ** 2
    curvature = delivered(
        problem.constraints, jnp.maximum(price * ((m + 2) * first + 2 * q * second) / m, 0), 0
    )
    slopes = pull.mean(1) * _jacobians(problem, aim)[1]
    dynamics = with_fields(problem.linear.dynamics, given_responsiveness=slopes)
    cost = with_fields(problem.cost, mismatch=problem.cost.mismatch + curvature)
    return with_fields(problem, dynamics=dynamics, cost=cost)


@compiled
def _provable(problem: Problem, aim: Aim, gain: TiledMatrix, cross: TiledMatrix) -> tuple:
    """The gain, `cross` and radius, with each agent's feedback scaled down until its row contracts."""
    dynamics, platform, (n, m) = problem.dynamics, problem.constraints, aim.opinions.shape
    response, (jacobians, mean) = dynamics.response, _jacobians(problem, aim)
    assert response is not None
    gain = gain.with_values(product((jacobians / mean[:, None, None])[gain.pattern.ends[0]], gain.tiles))
    on_diagonal = cross.pattern.on_diagonal[:, None]
    shifted = cross.with_values(cross.values + on_diagonal)
    own_tiles = gain.on(Pattern.identity(n)).tiles + shifted.diagonal()[:, :, None] * jnp.eye(m)
    between = _row_sums(gain, _norms(gain.tiles)) + _row_sums(cross, jnp.abs(cross.values).max(1))
    pull = delivered(platform, dynamics.responsiveness * jnp.ones_like(aim.opinions), 0).max(1)
    symmetric = (dynamics.coupling + dynamics.coupling.T) / 2
    room = 1 + dynamics.anchoring - jnp.linalg.eigvalsh(jax.lax.stop_gradient(symmetric))[-1]
    q = response.ratio(aim.recommendations - aim.opinions)[:, 0]
    along = jnp.abs(response.factor(q) + 2 * q * response.derivative(q))
    size, radius = jnp.sqrt(q), jnp.interp(along, jnp.array([0.0, 1.0]), jnp.array(_RADII))

    def kept(roams: Array, clipped: Array, interval: Array | float) -> Array:
        """NaN for an agent who would not contract even with a constant nudge."""
        least, most = (
            jnp.where(roams, 0, jnp.maximum(size - radius, 0)),
            jnp.where(roams, jnp.inf, size + radius),
        )
        sector = Sector(*response.slopes(least**2, most**2, m), pull, clipped, True)
        own = jnp.trace(own_tiles, axis1=1, axis2=2) / m * sector.separates_own(m)
        others = between + _norms(own_tiles - own[:, None, None] * jnp.eye(m))
        fastest = jnp.max(2 * dynamics.damping()[:, 0] + pull * sector.steepest * (2 + jnp.abs(own) + others))

        def growth(share: float) -> Array:
            lag = interval * fastest * (1 + share * (jnp.abs(own) + others))
            return (
                pull * (sector.own_growth(share * own, m) + sector.steepest * (share * others + lag)) - room
            )

        weakest, whole = growth(0.0), growth(1.0)
        share = (_MARGIN - 1) * weakest / jnp.where(whole > weakest, whole - weakest, 1e-30)
        return jnp.where(weakest < 0, jnp.where(share < 1e-9, 0, jnp.minimum(share, 1)), jnp.nan)

    no = jnp.zeros(n, bool)
    clipped = no if platform.limits is None else jnp.isfinite(jnp.stack(platform.limits)).any((0, 2))
    roams = clipped | (platform.interval is not None or is_blurred(platform) or not platform.knows_beliefs)
    shares = kept(roams, clipped, 0.0 if platform.interval is None else platform.interval)
    # Where nothing could be proved, the feedback is that of the loop without clipping or holding.
    shares = jnp.where(jnp.isnan(shares).any(), jnp.nan_to_num(kept(no, no, 0.0)), shares) * (pull > 0)
    # Where the best steady state was out of reach, feedback could lead to a worse one than the constant
    # nudge.
    cut = jnp.abs(aim.opinions + jnp.asarray(aim.nudge) - aim.recommendations).max()
    shares = jnp.where(cut > _CUT * response.width.min(), 0, shares)
    rows = shares[:, None] * jnp.ones((n, m))
    cross = cross.with_values(shifted.scaled(rows).values - on_diagonal)
    return gain.scaled(rows), cross, jnp.where(shares > 0, radius * response.width, 0)[:, None]


def _norms(tiles: Array) -> Array:
    """At least the 2-norm of each."""
    sizes = jnp.abs(tiles)
    return jnp.maximum(sizes.sum(1).max(1), sizes.sum(2).max(1))


def _row_sums(matrix: TiledMatrix, sizes: Array) -> Array:
    """Over the other agents."""
    pattern = matrix.pattern
    return jax.ops.segment_sum(jnp.where(pattern.on_diagonal, 0, sizes), pattern.ends[0], pattern.size)

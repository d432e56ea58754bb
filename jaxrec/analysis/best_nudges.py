"""The constant nudge with the least long-run cost, for people who respond nonlinearly.

The cost has many local minima, since an agent may do best with a nudge near its opinion or with one far off.
So descents alternate with jumps of single agents to another basin. Limits enter by an augmented Lagrangian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._tracing import is_concrete, is_plain, namespace_of, untraced_arrays, with_fields
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.landscape import Landscape, Opinions, landscape_of, settled_under
from jaxrec.linalg.iteration import Point, minimize, repeat, select
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.model.platform import has_limits
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

# Each round lets agents jump. It has the share of a jump's effect on opinions that is counted against it, and
# the share of the hopeful agents who jump.
_ROUNDS = np.array(
    [(0, 0), (0.6, 1), (0.3, 1), (0.1, 0.5), (0.3, 0.5), (0.6, 0.5), (0, 0.3), (0.1, 0.25)] * 2
)
_FEWER_ROUNDS = 5
# Opinions that settle this far from the aim, as a share of the largest, have not reached it.
_ASTRAY = 0.02
# The shares of the cost to which descents are taken.
_ROUGH, _COARSE, _FINE, _REFINEMENT = 1e-5, 1e-7, 1e-14, 1e-2
_RADII = np.linspace(0, 1, 25)[1:, None]
# The most evaluations of the cost with one set of prices, and before the search settles for what it has.
_EVALUATIONS, _BUDGET, _PENALTY_STEPS = 300, 2500, 14
# Penalties, as multiples of the cost's own weight: the first, its growth, the last, and that for derivatives.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY, _STIFF_PENALTY = 3.0, 3.0, 1e3, 1e6


class _Found(NamedTuple):
    """A local minimum. `prices` are the multipliers of the limits on z and w, and `asked` is as in `Aim`."""

    nudge: Opinions
    opinions: Opinions
    multiplier: Opinions
    prices: Any
    cost: Array
    excess: Array
    converged: Array
    evaluations: Array
    asked: Opinions


def best_nudges(problem: Problem, rough: bool = False) -> Aim:
    """For a problem whose agents are chosen. A `rough` answer is good enough for a plot."""
    dynamics, uncontrolled = problem.dynamics, problem.dynamics.equilibrium()
    platform = problem.constraints
    if is_concrete(platform.limits) and not has_limits(platform) and platform.opinion_limits is None:
        problem = with_fields(problem, platform=with_fields(platform, limits=None))
    ours = not dynamics.has_own_code and dynamics.peers is None
    if not (ours and problem.states <= thresholds.DENSE_STATES and is_plain(problem)):
        return _on_device(problem, uncontrolled, rough, not is_concrete(problem))
    land = landscape_of(problem, uncontrolled, on_host=True)
    with np.errstate(all="ignore"):
        found = _search(land, np.asarray(uncontrolled), rough)  # type: ignore[arg-type]
    z, nudge = found.opinions, found.nudge
    return untraced_arrays(
        Aim(z, z + nudge, found.cost, found.multiplier, found.converged, found.excess, found.asked)
    )


@compiled
def _on_device(problem: Problem, uncontrolled: Opinions, rough: bool, differentiable: bool) -> Aim:
    land = landscape_of(problem, uncontrolled)
    found = _search(*jax.lax.stop_gradient((land, uncontrolled)), rough)
    nudge, reached = found.nudge, land.pull > 0

    def opinions(nudge: Opinions) -> Opinions:
        return settled_under(problem.dynamics, land.pull * land.felt(nudge), found.opinions)

    def penalized(nudge: Opinions) -> Array:
        z = opinions(reached * nudge)
        penalty = _penalty(land, z, z + reached * nudge, found.prices, _STIFF_PENALTY)[0]
        return land.cost(z, z + reached * nudge)[0] + penalty + jnp.sum(~reached * nudge**2)

    if differentiable:
        nudge = jax.lax.custom_root(
            jax.grad(penalized),
            nudge,
            lambda _, known: known,
            lambda hessian, target: solve_sparse(hessian, target, land.R_diagonal, definite=True),
        )
    z = opinions(nudge)
    cost, asked = land.cost(z, z + nudge)[0], nudge + (found.asked - found.nudge)
    return Aim(z, z + nudge, cost, found.multiplier, found.converged, found.excess, asked)


def _search(land: Landscape, uncontrolled: Opinions, rough: bool) -> _Found:
    xp, large = namespace_of(uncontrolled), uncontrolled.size > thresholds.EXACT_STATES
    least = 10 * float(np.finfo(uncontrolled.dtype).eps)
    coarse = max(_ROUGH if rough or large else _COARSE, least)
    fine = coarse if rough else max(_COARSE if large else _FINE, least)
    size = (land.Q * uncontrolled**2).sum()
    size += 0 if land.bounds is None else (land.R_diagonal * xp.clip(0, *land.bounds).sum(0) ** 2).sum()
    count = _FEWER_ROUNDS if large else len(_ROUNDS)
    rounds = xp.asarray(np.vstack([_ROUNDS[:count], [0, 0]]), uncontrolled.dtype)
    effects = land.settling.own_effects(land.state_weight)

    def merit(found: _Found) -> Array:
        return found.cost + _LAST_PENALTY * size * found.excess

    def one_round(state: tuple) -> tuple:
        """In the first nobody jumps, and the last only refines the best."""
        best, number, spent = state
        (caution, chance), first, last = rounds[number], number == 0, number == count
        nudge, gains = _jumps(land, best, effects, caution)
        lots = (xp.arange(len(gains)) * 0.618034 + number * 0.414214) % 1
        jumps = (gains > 10 * coarse * size / len(gains)) & (lots < chance)
        start = best._replace(nudge=xp.where(jumps[:, None], nudge, best.nudge), evaluations=0 * spent)
        wanted = first | last | jumps.any()
        found = _descend(land, start, effects[1], xp.where(last, fine, coarse), size, wanted)
        found = _as_reached(land, found._replace(asked=found.nudge), wanted)
        # Refining may cost a little, since the limits are then kept more strictly.
        better = merit(found) < merit(best) + xp.where(last, _REFINEMENT, -coarse) * size
        best = select(xp, first | (wanted & better), found, best)
        # Where not even a jump with no effect on opinions would gain, the minimum is global.
        hopeful = _jumps(land, best, effects, 0)[1].sum() > 10 * coarse * size
        spent = spent + found.evaluations
        return best, xp.where(last | (hopeful & (spent < _BUDGET)), number + 1, count), spent

    zeros, zero, none = xp.zeros_like(uncontrolled), xp.zeros((), uncontrolled.dtype), xp.zeros((), int)
    prices = None if land.bounds is None else xp.stack([zeros, zeros])
    start = _Found(zeros, uncontrolled, zeros, prices, zero, zero, xp.asarray(False), none, zeros)
    return repeat(xp, lambda state: state[1] <= count, one_round, (start, none, none))[0]


def _as_reached(land: Landscape, found: _Found, wanted: Array) -> _Found:
    """Limits can keep opinions from ever getting to a minimum. What counts is then where they do settle."""
    if land.bounds is None:
        return found
    xp, precision = namespace_of(found.nudge), float(np.finfo(found.nudge.dtype).eps)
    z, nudge = land.clipped_rest(found.nudge, xp.where(wanted, precision**0.6, np.inf))
    cost, by_z, by_w = land.cost(z, z + nudge)
    multiplier = land.settling.multiplier(z, by_z + by_w, found.multiplier)
    excess = xp.abs(z - xp.clip(z, *land.bounds[:, 0])).max()
    reached = found._replace(
        nudge=nudge, opinions=z, multiplier=multiplier, prices=0 * found.prices, cost=cost, excess=excess
    )
    astray = (found.excess > 0) | (xp.abs(z - found.opinions).max() > _ASTRAY * xp.abs(z).max())
    return select(xp, astray & xp.isfinite(cost), reached, found)


def _descend(
    land: Landscape, start: _Found, spread: Array, share: Array, size: Array, wanted: Array
) -> _Found:
    """To the nearest minimum within the limits, until the cost could fall by only this share of `size`."""
    xp = namespace_of(start.nudge)
    slack = (share * size / land.Q.sum()) ** 0.5

    def with_prices(state: tuple) -> tuple:
        now, steps = state
        stiffness = xp.minimum(_FIRST_PENALTY * _PENALTY_GROWTH**steps, _LAST_PENALTY)

        def objective(nudge: Opinions, near: tuple) -> Point:
            z, left = land.settling.opinions(land.pull * land.felt(nudge), near[0])
            cost, by_z, by_w = land.cost(z, z + nudge)
            penalty, prices = _penalty(land, z, z + nudge, now.prices, stiffness)
            by_z, by_w = (by_z, by_w) if prices is None else (by_z + prices[0], by_w + prices[1])
            multiplier = land.settling.multiplier(z, by_z + by_w, near[1])
            slope = (land.pull > 0) * (by_w + land.through_response(nudge, land.pull * multiplier))
            return Point(nudge, cost + penalty + (multiplier * left).sum(), slope, (z, multiplier))

        curvature = land.R_diagonal + spread * land.pull**2
        if now.prices is not None:
            curvature += (now.prices[1] != 0) * stiffness * land.state_weight
        first = Point(now.nudge, now.cost, now.nudge, (now.opinions, now.multiplier))
        end, expected, used = minimize(objective, first, 0.5 / curvature, share * size, _EVALUATIONS)
        (z, multiplier), excess = end.found, xp.zeros_like(now.excess)
        if (prices := _penalty(land, z, z + end.x, now.prices, stiffness)[1]) is not None:
            moved = xp.abs(prices - now.prices) / (2 * stiffness * land.state_weight)
            excess = xp.maximum(moved.max() - slack, 0).astype(excess.dtype)
        converged = xp.isfinite(end.value) & (expected <= xp.maximum(_COARSE, 100 * share) * size)
        return _Found(
            end.x, z, multiplier, prices, end.value, excess, converged, now.evaluations + used, now.asked
        ), steps + 1

    def unfinished(state: tuple) -> Array:
        now, steps = state
        return (
            wanted
            & ((steps == 0) | (now.excess > 0))
            & (steps < _PENALTY_STEPS)
            & (now.evaluations < _BUDGET)
        )

    return repeat(xp, unfinished, with_prices, (start, xp.zeros_like(start.cost)))[0]


def _penalty(land: Landscape, z: Opinions, w: Opinions, prices: Any, stiffness: Any) -> tuple[Any, Any]:
    """The augmented Lagrangian's term for the limits, and its slopes in z and w: the next prices."""
    if land.bounds is None:
        return 0, None
    xp, weight = namespace_of(z), stiffness * land.state_weight
    shifted = xp.stack([z, w]) + prices / (2 * weight)
    beyond = shifted - xp.clip(shifted, *land.bounds)
    return (weight * beyond**2 - prices**2 / (4 * weight)).sum(), 2 * weight * beyond


def _jumps(land: Landscape, now: _Found, effects: tuple, caution: Any) -> tuple[Opinions, Array]:
    """For each agent, the best other nudge on a grid of sizes, and what a model expects it to gain."""
    xp, z, nudge = namespace_of(now.nudge), now.opinions[:, None], now.nudge[:, None]
    if (response := land.response) is None:
        return now.nudge, xp.zeros(len(nudge), nudge.dtype)
    by_w, by_pull = land.cost(now.opinions, now.opinions + now.nudge)[2], land.pull * now.multiplier
    # The model is quadratic in the changes of the nudge and of its pull.
    mixed = caution * 2 * (land.N + land.R_diagonal) * effects[0] * land.pull
    parts = by_w, by_pull, land.R_diagonal, mixed, caution * effects[1] * land.pull**2
    by_w, by_pull, own, mixed, spread = (part[:, None] for part in parts)
    felt, width = response(nudge), response.width[:, None, None]
    near, far = by_w - 2 * own * nudge - mixed * felt, by_pull - mixed * nudge - 2 * spread * felt
    widest = (_norm(near) + _norm(far)) / own.min(2, keepdims=True)
    span, grid = xp.arcsinh(widest / width), xp.asarray(_RADII, nudge.dtype)

    def tried(shares: Array) -> tuple[Array, Array]:
        radii = width * xp.sinh(shares * span)
        slope = near + response.factor(response.ratio(radii)) * far
        trials = -radii * slope / xp.maximum(_norm(slope), 1e-30)
        if land.bounds is not None:
            trials = xp.clip(z + trials, *land.bounds[:, 1, :, None]) - z
        moved, pulled = trials - nudge, response(trials) - felt
        return trials, (
            moved * (by_w + own * moved + mixed * pulled) + pulled * (by_pull + spread * pulled)
        ).sum(2)

    # On the device, one radius after another needs no more memory than the opinions do.
    changes = tried(grid)[1] if xp is np else jax.lax.map(lambda share: tried(share)[1][:, 0], grid).T
    best = tried(grid[changes.argmin(1), :, None])[0][:, 0]
    return best, xp.where(land.pull[:, 0] > 0, xp.maximum(-changes.min(1), 0), 0)


def _norm(vectors: Array) -> Array:
    return namespace_of(vectors).sqrt((vectors**2).sum(-1, keepdims=True))

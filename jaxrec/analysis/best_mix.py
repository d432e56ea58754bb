"""The best mix of a catalogue's items for each agent, if they switch fast.

The items' variance is part of the cost, which makes the problem nonconvex. Each agent has a few slots for
items. Descents on their shares alternate with one pass over the catalogue, which brings in the item of least
reduced cost. So the time grows in proportion to the items.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec import thresholds
from jaxrec._tracing import is_concrete, with_fields
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.landscape import Opinions, first_step
from jaxrec.linalg.iteration import Point, minimize, rest_of
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.model.platform import delivered, offered_items
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

# For each start and round, the share of the variance that counts. A problem that ignores it is nearly convex.
_SCHEDULES = np.array([np.minimum(np.arange(14) / 8, 1), np.ones(14)])
_EVALUATIONS, _MYOPIC_STEPS = 30, 12
# The least share with which a slot enters a descent, and below which it counts as empty at the end.
_SEED, _EMPTY = 2e-3, 1e-4
_PAIRS_AT_ONCE = 2**20
# Opinions beyond their limits cost this many times the weight of opinions.
_PENALTY = 30.0


class _Mix(NamedTuple):
    slots: Int[Array, "n k"]
    shares: Float[Array, "n k"]
    prices: Opinions


def best_mix(problem: Problem) -> Aim:
    """For a problem whose agents are chosen."""
    return _best_mix(problem, problem.dynamics.equilibrium(), not is_concrete(problem))


@compiled
def _best_mix(problem: Problem, uncontrolled: Opinions, differentiable: bool) -> Aim:
    mixing = _Mixing(*jax.lax.stop_gradient((problem, uncontrolled)))
    myopic = mixing.myopic()

    def search(schedule: Array) -> tuple[_Mix, Array]:
        def one_round(state: tuple, counted: Array) -> tuple[tuple, None]:
            mix, best, least = state
            mix, cost = mixing.improved(mix, counted)
            better = (counted == 1) & (cost < least)
            best = jax.tree.map(lambda new, old: jnp.where(better, new, old), mix, best)
            return (mixing.with_entrants(mix, counted), best, jnp.where(better, cost, least)), None

        return jax.lax.scan(one_round, (myopic, myopic, mixing.merit(myopic)), schedule)[0][1:]

    mixes, costs = jax.lax.map(search, jnp.asarray(_SCHEDULES, uncontrolled.dtype))
    mix = jax.tree.map(lambda part: part[jnp.nanargmin(costs)], mixes)
    mixing = _Mixing(problem, uncontrolled)
    shares = mixing.with_derivatives(mix) if differentiable else mix.shares
    order = jnp.argsort(-mix.shares, axis=1)
    slots, shares = (jnp.take_along_axis(part, order, 1) for part in (mix.slots, shares))
    items = mixing.items[slots]
    (cost, z), multiplier = jax.value_and_grad(mixing.cost, 2, has_aux=True)(items, shares, 0 * uncontrolled)
    excess, limits = jnp.zeros_like(cost), problem.constraints.opinion_limits
    excess = excess if limits is None else jnp.abs(z - jnp.clip(z, *limits)).max()
    return Aim(
        z, mixing.mean(items, shares, z), cost, multiplier, jnp.isfinite(cost), excess, None, items, shares
    )


class _Mixing:
    def __init__(self, problem: Problem, uncontrolled: Opinions) -> None:
        self.problem, self.uncontrolled, self.platform = problem, uncontrolled, problem.constraints
        self.items, self.plant = offered_items(self.platform), problem.ideal.reduced()
        self.pull = delivered(self.platform, problem.dynamics.responsiveness * jnp.ones_like(uncontrolled), 0)
        self.effort = delivered(self.platform, self.plant.R.diagonal(), 0)
        cost = problem.cost
        self.penalty = _PENALTY * (cost.deviation + cost.polarization + cost.mismatch)

    def mean(self, items: Array, shares: Array, z: Opinions) -> Opinions:
        return delivered(self.platform, jnp.sum(shares[:, :, None] * items, 1), z)

    def opinions(self, items: Array, shares: Array, push: Opinions) -> Opinions:
        """Where they settle from the start, with this further push."""
        dynamics = self.problem.dynamics

        def rate(z: Opinions) -> Opinions:
            felt = items - z[:, None] if dynamics.response is None else dynamics.response(items - z[:, None])
            return dynamics.unsteered(z) + self.pull * jnp.sum(shares[:, :, None] * felt, 1) + push

        if dynamics.has_response:
            return rest_of(rate, self.problem.initial, dynamics.damping() + self.pull, first_step(dynamics))
        diagonal = dynamics.drift_diagonal() - self.pull
        return solve_sparse(lambda z: dynamics.drift(z) - self.pull * z, -rate(0 * push), diagonal)

    def cost(self, items: Array, shares: Array, push: Opinions, counted: Array | float = 1.0) -> tuple:
        z = self.opinions(items, shares, push)
        mean = self.mean(items, shares, z)
        variance = jnp.sum(shares[:, :, None] * (items - mean[:, None]) ** 2, 1)
        return self.problem.stage_cost(z, mean, self.uncontrolled) + counted * jnp.sum(
            self.effort * variance
        ), z

    def beyond(self, z: Opinions, prices: Opinions) -> Opinions:
        """By how much opinions break their limits, as an augmented Lagrangian counts that."""
        limits, shifted = self.platform.opinion_limits, z + prices / (2 * self.penalty)
        return 0 * z if limits is None else shifted - jnp.clip(shifted, *limits)

    def penalized(self, mix: _Mix, push: Opinions, counted: Array | float) -> tuple:
        cost, z = self.cost(self.items[mix.slots], mix.shares, push, counted)
        return cost + jnp.sum(self.penalty * self.beyond(z, mix.prices) ** 2), z

    def merit(self, mix: _Mix) -> Array:
        cost, z = self.cost(self.items[mix.slots], mix.shares, zeros := 0 * mix.prices)
        return jnp.nan_to_num(cost + jnp.sum(self.penalty * jnp.abs(self.beyond(z, zeros))), nan=jnp.inf)

    def improved(self, mix: _Mix, counted: Array) -> tuple[_Mix, Array]:
        """With the best shares for its slots. The descent is on their square roots, which have no limits."""

        def value(roots: Array) -> tuple:
            return self.penalized(mix._replace(shares=_normalized(roots**2)), 0 * mix.prices, counted)

        def objective(roots: Array, _: Opinions) -> Point:
            (cost, z), slope = jax.value_and_grad(value, has_aux=True)(roots)
            return Point(roots, cost, slope, z)

        roots, items = jnp.sqrt(mix.shares + _SEED), self.items[mix.slots]
        span = jnp.sum(self.plant.R.diagonal() * (jnp.ptp(items, 1) ** 2 + 1e-12), 1, keepdims=True)
        start = Point(roots, jnp.zeros((), roots.dtype), roots, mix.prices)
        share = 1e-10 if self.problem.states <= thresholds.EXACT_STATES else 1e-6
        end = minimize(objective, start, 0.25 / span, share * span.sum(), _EVALUATIONS)[0]
        shares = _normalized(end.x**2)
        prices = 2 * self.penalty * self.beyond(end.found, mix.prices)
        mix = _Mix(mix.slots, _normalized(jnp.where(shares < _EMPTY, 0, shares)), prices)
        return mix, self.merit(mix)

    def with_entrants(self, mix: _Mix, counted: Array) -> _Mix:
        """The least used slot of each agent gets the best item that is in no other."""
        if len(self.items) == mix.slots.shape[1]:
            return mix
        multiplier, z = jax.grad(self.penalized, 1, has_aux=True)(mix, 0 * mix.prices, counted)
        mean, response = self.mean(self.items[mix.slots], mix.shares, z), self.problem.dynamics.response
        slope = jax.grad(self.problem.stage_cost, 1)(z, mean, self.uncontrolled)
        leaving, agents = mix.shares.argmin(1), jnp.arange(len(z))

        def reduced_costs(agent: Array) -> Array:
            distances, away = self.items - z[agent], self.items - mean[agent]
            if response is not None:
                distances = with_fields(response, width=response.width[agent])(distances)
            costs = away @ slope[agent] + counted * away**2 @ self.effort[agent]
            return (costs + distances @ (self.pull * multiplier)[agent]).at[mix.slots[agent]].set(jnp.inf)

        entrants = self._for_each_agent(lambda agent: reduced_costs(agent).argmin())
        slots, shares = mix.slots.at[agents, leaving].set(entrants), mix.shares.at[agents, leaving].set(0)
        return _Mix(slots, _normalized(shares), mix.prices)

    def myopic(self) -> _Mix:
        """Where showing the item of least present cost leads. The other slots have the next best items."""
        (n, m), zeros = self.uncontrolled.shape, 0 * self.uncontrolled
        count, weights = min(len(self.items), 2 * m + 2), self.plant.R.diagonal()
        shares = jnp.zeros((n, count), zeros.dtype).at[:, 0].set(1)

        def nearest(wish: Opinions) -> Array:
            return self._for_each_agent(
                lambda agent: jax.lax.top_k(-((self.items - wish[agent]) ** 2) @ weights[agent], count)[1]
            ).astype(int)

        def step(z: Opinions, _: None) -> tuple[Opinions, Array]:
            slots = nearest(-(self.plant.cross @ z))
            # A part of the way, so that agents change their items in about the order of the real loop.
            return z + (self.opinions(self.items[slots], shares, zeros) - z) / 2, slots

        return _Mix(jax.lax.scan(step, self.problem.initial, length=_MYOPIC_STEPS)[1][-1], shares, zeros)

    def with_derivatives(self, mix: _Mix) -> Array:
        """The shares, which move with the problem so that those of the items in use stay best."""
        free = (mix.shares > 0) & (jnp.arange(mix.shares.shape[1]) != mix.shares.argmax(1, keepdims=True))

        def shares(moves: Array) -> Array:
            return (
                mix.shares + free * moves - (mix.shares > 0) * ~free * jnp.sum(free * moves, 1, keepdims=True)
            )

        def value(moves: Array) -> Array:
            return self.penalized(mix._replace(shares=shares(moves)), 0 * mix.prices, 1.0)[0] + jnp.sum(
                ~free * moves**2
            )

        zeros = jnp.zeros_like(mix.shares)
        return shares(
            jax.lax.custom_root(
                jax.grad(value),
                zeros,
                lambda _, known: known,
                lambda hessian, b: solve_sparse(hessian, b, 1 + zeros),
            )
        )

    def _for_each_agent(self, function: object) -> Array:
        n = len(self.uncontrolled)
        batches = -(-n * len(self.items) // _PAIRS_AT_ONCE)
        agents = jnp.minimum(jnp.arange(batches * -(-n // batches)), n - 1).reshape(batches, -1)
        found = jax.lax.map(jax.vmap(function), agents)  # type: ignore[call-overload,type-var]
        return found.reshape(-1, *found.shape[2:])[:n]


def _normalized(shares: Array) -> Array:
    return shares / shares.sum(1, keepdims=True)

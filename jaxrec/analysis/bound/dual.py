"""The dual function: min over z and w of the stage cost plus λᵀ(rate of change).

Along a bounded path the mean rate of change is zero, so for every λ this is below the long-run cost of every
policy. Coherence is convex, and is replaced by its tangent at some recommendations. The rest splits by agent.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxrec.analysis.bound.agents import GeneralRows, Rows
from jaxrec.analysis.bound.radii import Least, Table, estimated, proved
from jaxrec.model.problem import Problem
from jaxrec.model.response import is_own

_PAIRS_AT_ONCE = 2**18
# The proof stops within this share of an agent's terms.
_ACCURACY = 1e-6
# With no stated bound, a factor is taken to stay within twice what these values of q show.
_PROBES = np.geomspace(1e-12, 1e12, 2001)


class Multipliers(NamedTuple):
    """λ, and the recommendations at which coherence is replaced by its tangent."""

    dynamics: np.ndarray
    tangent: np.ndarray


class Dual:
    """For linear peers, and agents who are chosen. Arrays are agents × topics."""

    def __init__(self, problem: Problem) -> None:
        dynamics, platform, self.shape = problem.dynamics, problem.constraints, problem.initial.shape
        cost: Any = jax.tree.map(self._spread, problem.cost)
        self.Q, self.R = cost.deviation + cost.polarization + cost.mismatch, cost.effort + cost.mismatch
        self.N = -cost.engagement / 2 - cost.mismatch
        self.H, self.X = self.Q + 2 * self.N + self.R, self.N + self.R
        self.S = self.R - self.X**2 / self.H
        uncontrolled = self._spread(dynamics.equilibrium())
        self.c, self.constant = -cost.deviation * uncontrolled, np.sum(cost.deviation * uncontrolled**2)
        self.size = np.sum(self.Q * uncontrolled**2) or 1.0
        self.precision = float(np.finfo(problem.initial.dtype).eps) ** 0.7
        self.pull, self.response = self._spread(dynamics.responsiveness), dynamics.response
        self.width = (
            np.ones((len(self.c), 1))
            if self.response is None
            else self._spread(self.response.width[:, None])[:, :1]
        )
        self._read_dynamics(problem)
        self.reached = np.arange(len(self.c)) if platform.reach is None else np.flatnonzero(platform.reach)
        self.low, self.high = map(self._spread, platform.limits or (-np.inf, np.inf))
        self.items = None if platform.catalogue is None else np.asarray(platform.catalogue, float)
        if self.items is not None:
            self.items = self.items[np.all((self.items >= self.low[0]) & (self.items <= self.high[0]), 1)]
            self.low, self.high = self._spread(self.items.min(0)), self._spread(self.items.max(0))
        self.is_round = not any(np.ptp(part, axis=1).any() for part in (self.S, self.Q))

    def _read_dynamics(self, problem: Problem) -> None:
        dynamics, groups = problem.dynamics, problem.groups.index
        ties = dynamics.ties.to_scipy().astype(float)
        if dynamics.overrides("drift", "drift_matrix", "forcing"):
            self.d, self.A = self._spread(dynamics.forcing), dynamics.drift_matrix().to_scipy().astype(float)
            self.topics = np.zeros((problem.topics,) * 2)
        else:
            anchoring = np.asarray(dynamics.anchoring, float)
            self.d = anchoring[:, None] * self._spread(dynamics.beliefs)
            self.A = csr_array(ties - diags_array(abs(ties).sum(1) + anchoring))
            self.topics = np.asarray(dynamics.coupling, float) - np.eye(problem.topics)
        self.coherence = None
        if len(problem.groups) < len(groups) and float(problem.cost.coherence):
            pairs = ties.tocoo()
            within = np.maximum(pairs.data, 0) * (groups[pairs.row] == groups[pairs.col])
            shared = csr_array((float(problem.cost.coherence) * within / 2, pairs.coords), pairs.shape)
            self.coherence = csr_array(diags_array((shared + shared.T).sum(1)) - shared - shared.T)

    def _spread(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), self.shape)

    def _drift(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        A, topics = (self.A.T, self.topics) if transposed else (self.A, self.topics.T)
        return (A @ values.reshape(A.shape[1], -1)).reshape(self.shape) + values @ topics

    def curvatures(self) -> Multipliers:
        """Roughly the diagonal of the negated Hessian."""
        weights = (1 / self.H).reshape(self.A.shape[0], -1)
        own = (self.A.power(2) @ weights).reshape(self.shape) + self.pull**2 / self.R / 4
        shared = 0 * own if self.coherence is None else 4 * self.coherence.diagonal()[:, None] + 0 * own
        return Multipliers(own, shared + 1e-3 * self.R)

    def multipliers_at(self, z: np.ndarray, w: np.ndarray) -> Multipliers:
        """The best ones, if this is the optimum for linear users on the ideal platform."""
        shared = 0 if self.coherence is None else self.coherence @ w
        return Multipliers(-2 * (self.N * z + self.R * w + shared) / self.pull, w)

    # The response.

    @property
    def factor(self) -> Any:
        if self.response is None or not is_own(self.response):
            return self.response and self.response.factor
        return self._own_factor

    def _own_factor(self, q: np.ndarray) -> np.ndarray:
        # JAX compiles each operation again for each shape.
        padded = np.resize(q, 2 ** max(q.size - 1, 1).bit_length())
        return np.asarray(self.response.factor(jnp.asarray(padded)), float)[: q.size].reshape(q.shape)  # type: ignore[union-attr]

    @cached_property
    def largest_factor(self) -> float:
        stated = 1.0 if self.response is None else self.response.slope_bound
        return 2 * float(np.nanmax(np.abs(self.factor(_PROBES)))) if stated is None else stated

    # The minimum.

    def _linear_terms(self, point: Multipliers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients of z and of w, and the terms that have neither."""
        by_w = 0 * self.c if self.coherence is None else 2 * (self.coherence @ point.tangent)
        by_z = 2 * self.c + self._drift(point.dynamics, transposed=True)
        rest = [self.constant, np.sum(point.dynamics * self.d), -np.sum(by_w * point.tangent) / 2]
        return by_z, by_w, np.array(rest)

    def _free_rows(self, point: Multipliers, by_z: np.ndarray, by_w: np.ndarray) -> Rows:
        """For those who are reached, with any recommendation within the limits."""
        start = -(by_z + by_w) / (2 * self.H)
        base = -np.sum(self.H * start**2, 1, keepdims=True)
        parts = base, self.width, self.S, by_w + 2 * self.X * start, self.pull * point.dynamics
        plain = self.is_round and np.isinf([self.low, self.high]).all()
        rows = (
            Rows(*parts)
            if plain
            else GeneralRows(*parts, self.H, start, 1 - self.X / self.H, self.low, self.high)
        )
        return rows if len(self.reached) == len(base) else rows[self.reached]

    def _item_rows(
        self, point: Multipliers, by_z: np.ndarray, by_w: np.ndarray, agents: np.ndarray, w: np.ndarray
    ) -> Rows:
        """For these agents, each with its own recommendation."""
        Q, N, H, by_z = self.Q[agents], self.N[agents], self.H[agents], by_z[agents]
        base = np.sum(w * (H * w + by_z + by_w[agents]), 1, keepdims=True)
        parts = base, self.width[agents], Q, -2 * (Q + N) * w - by_z, (self.pull * point.dynamics)[agents]
        return Rows(*parts) if self.is_round else GeneralRows(*parts, Q, 0 * Q, 0 * Q, -Q, Q)

    def _unreached(self, by_z: np.ndarray, by_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Everyone's best opinions if w = z, and the values of those who are beyond reach."""
        z = -(by_z + by_w) / (2 * self.H)
        return z, np.delete(-np.sum(self.H * z**2, 1), self.reached)

    def _least(self, rows: Rows) -> Least:
        return estimated(rows, self.factor, self.largest_factor)

    def estimate(
        self, point: Multipliers, offered: np.ndarray | None = None, temperature: float = 0
    ) -> tuple[float, Multipliers]:
        """The dual function and a supergradient.

        Args:
            offered: some items for each agent who is reached, of which a soft minimum is taken. Without them
                a catalogue stands for the smallest box that holds it.
        """
        (by_z, by_w, rest), reached = self._linear_terms(point), self.reached
        z, others = self._unreached(by_z, by_w)
        w, felt = z.copy(), np.zeros(self.shape)
        if offered is None:
            values, nudge, felt[reached] = self._least(self._free_rows(point, by_z, by_w))
            shown = z[reached] + (1 - self.X / self.H)[reached] * nudge
            shown = np.clip(shown, self.low[reached], self.high[reached])
        else:
            agents = reached.repeat(offered.shape[1])
            least = self._least(self._item_rows(point, by_z, by_w, agents, offered.reshape(len(agents), -1)))
            each = least.value.reshape(offered.shape[:2])
            weights = np.exp((each.min(1, keepdims=True) - each) / temperature)
            values, shares = (
                each.min(1) - temperature * np.log(weights.sum(1)),
                weights / weights.sum(1, keepdims=True),
            )
            parts = offered, least.nudge, least.felt
            shown, nudge, felt[reached] = (
                np.einsum("ik,ikm->im", shares, part.reshape(offered.shape)) for part in parts
            )
        z[reached], w[reached] = shown - nudge, shown
        tilt = 0 * w if self.coherence is None else 2 * (self.coherence @ (w - point.tangent))
        return values.sum() + others.sum() + rest.sum(), Multipliers(
            self._drift(z) + self.d + self.pull * felt, tilt
        )

    def _all_items(self, point: Multipliers, by_z: np.ndarray, by_w: np.ndarray) -> Iterator[Rows]:
        assert self.items is not None
        for agents in np.array_split(
            self.reached, min(-(-len(self.reached) * len(self.items) // _PAIRS_AT_ONCE), len(self.reached))
        ):
            yield self._item_rows(
                point, by_z, by_w, agents.repeat(len(self.items)), np.tile(self.items, (len(agents), 1))
            )

    def item_values(self, point: Multipliers) -> np.ndarray:
        """The least value for each agent who is reached, and each item."""
        pieces = self._all_items(point, *self._linear_terms(point)[:2])
        return np.concatenate([self._least(rows).value for rows in pieces]).reshape(len(self.reached), -1)

    @np.errstate(all="ignore")
    def bound(self, point: Multipliers) -> float:
        """A number that is surely not above the dual function, if the response's slope is as stated."""
        by_z, by_w, rest = self._linear_terms(point)
        count = 1 if self.items is None else len(self.items)
        pieces = (
            [self._free_rows(point, by_z, by_w)] if self.items is None else self._all_items(point, by_z, by_w)
        )
        terms = [rest, self._unreached(by_z, by_w)[1]]
        for rows in pieces:
            values = self._least(rows).value
            if self.response is not None:
                goals = values.reshape(-1, count).min(1).repeat(count) - _ACCURACY * self.size / len(self.c)
                values = proved(rows, self._table(rows), goals)
            terms.append(values.reshape(-1, count).min(1))
        # Large weights cancel in Aᵀλ, and each term has a rounding error of its own.
        sizes = (abs(self.A).T @ np.abs(point.dynamics).reshape(self.A.shape[0], -1)).reshape(self.shape)
        cancelled = 64 * np.finfo(float).eps * np.sum(sizes * np.abs(by_z) / self.H)
        found = np.concatenate(terms)
        return float(
            np.nan_to_num(
                found.sum() - self.precision * np.abs(found).sum() - cancelled, nan=-np.inf, neginf=-np.inf
            )
        )

    def _table(self, rows: Rows) -> Table:
        assert self.response is not None
        widest = float(np.max(rows.widest(self.largest_factor) / rows.width))
        return Table(self.factor, self.response.slope_bound, widest)

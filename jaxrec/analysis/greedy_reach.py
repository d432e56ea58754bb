"""Whom to reach: greedy selection for the settled cost, without trying every agent at every step.

Let p = κ (w − z) be the push on those reached. Opinions settle at z_eq + G p, with G = −A_uz⁻¹, so the cost
is one quadratic c + 2 gᵀp + pᵀH p for every set of agents. An agent's block of H takes a solve, but it has a
floor that takes none. That bounds what the agent could gain, and only those are tried whose bound could win.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec.analysis.optimality.shifted import Shifted
from jaxrec.errors import ConvergenceError
from jaxrec.model.platform import offered_items
from jaxrec.model.problem import Problem

# A platform that does not know the beliefs chooses for the mean cost over this many draws of them.
_DRAWS = 16
# For each agent chosen: the most solves for new candidates, and the most programs with limits.
_SOLVES, _PROGRAMS, _BATCH = 512, 1024, 32
_ACCURACY = 1e-9


class Selection(NamedTuple):
    """The agents' places in the order chosen, and the settled cost with none of them, one, two and so on."""

    places: list[int]
    costs: list[float]
    exhaustive: bool


class Response:
    """G, as a function of columns."""

    def __init__(self, problem: Problem) -> None:
        self._A = problem.dynamics.drift_matrix().to_scipy().astype(float)

    @cached_property
    def dense(self) -> np.ndarray:
        return np.linalg.inv(-self._A.toarray())

    @cached_property
    def _systems(self) -> list[tuple[scipy.sparse.sparray, Shifted]]:
        return [(A, Shifted(A, 1 / np.abs(A.diagonal()))) for A in (self._A, self._A.T.tocsr())]

    def __call__(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        if len(columns) <= thresholds.DENSE_STATES:
            return (self.dense.T if transposed else self.dense) @ columns
        (A, system), scale = self._systems[transposed], 1 / np.abs(self._A.diagonal())[:, None]
        sizes = np.linalg.norm(scale * columns, axis=0)
        unit = columns / np.where(sizes > 0, sizes, 1)
        found = system.solve(0.0, unit, _ACCURACY)
        if not np.linalg.norm(scale * (A @ found + unit)) <= 1000 * _ACCURACY:
            raise ConvergenceError(
                "The network's response to a push could not be found. Try normalize = 'rows'."
            )
        return found * sizes


def select_reach(problem: Problem, count: int) -> Selection:
    needed = 40 * problem.states * (count * problem.topics + _BATCH)
    require_memory(needed, f"Choosing {count:,} agents", "Choose fewer, or name them.")
    search = _Search(problem)
    for _ in range(count):
        search.add(search.best())
    return Selection(search.places, search.costs, search.exhaustive)


class _Search:
    """Holds the columns of G, Gᵀ and H for the chosen, and the diagonal blocks of G and H for the tried."""

    def __init__(self, problem: Problem) -> None:
        (n, m), cost, platform = problem.initial.shape, problem.cost, problem.constraints

        def flat(values: object) -> np.ndarray:
            return np.broadcast_to(np.asarray(values, float), (n, m)).ravel()

        self._G, self._m, self._b = Response(problem), m, flat(problem.dynamics.responsiveness)
        q = flat(cost.deviation) + flat(cost.polarization) + flat(cost.mismatch)
        cross, r = -flat(cost.engagement) / 2 - flat(cost.mismatch), flat(cost.effort) + flat(cost.mismatch)
        R, diagonal = problem.ideal.reduced().R.to_scipy().astype(float), scipy.sparse.diags_array
        # The stage cost in z and p.
        self._zz = diagonal(q + 2 * cross) + R
        self._zp = (diagonal(cross) + R) @ diagonal(1 / self._b)
        self._pp = diagonal(1 / self._b) @ R @ diagonal(1 / self._b)
        self._floor = ((r - (cross + r) ** 2 / (q + 2 * cross + r)) / self._b**2).reshape(n, m)
        forcing = flat(problem.dynamics.forcing)[:, None]
        if not platform.knows_beliefs:
            draws = np.random.default_rng(1).uniform(-1, 1, (n * m, _DRAWS))
            forcing = np.repeat(np.asarray(problem.dynamics.anchoring, float), m)[:, None] * draws
        self._rest = rest = self._G(forcing)
        away = flat(cost.deviation)[:, None] * rest
        self._g = self._G(self._zz @ rest - away, True) + self._zp.T @ rest
        self.costs = [float(np.sum(rest * (self._zz @ rest - away), 0).mean())]
        limits = platform.limits
        if platform.catalogue is not None:
            items = np.asarray(offered_items(platform))
            limits = items.min(0), items.max(0)
        self._low, self._high = map(flat, limits)
        self._limited = bool(np.isfinite([self._low, self._high]).any())
        self.places: list[int] = []
        self.exhaustive, self._small = True, n * m <= thresholds.DENSE_STATES
        self._forward, self._backward, self._H = np.zeros((3, n * m, 0))
        self._own_G, self._own_H = np.zeros((2, n, m, m))
        self._tried, self._slope = np.zeros(n, bool), self._g

    def best(self) -> int:
        (n, m), chosen = self._floor.shape, self._states(self.places)
        slope = self._slope.reshape(n, m, -1)
        bounds = np.sum(np.mean(slope**2, 2) / self._floor, 1)
        bounds[self.places] = -np.inf
        root = np.linalg.cholesky(self._H[chosen])
        gains = np.full(n, -np.inf)

        def tighten(agents: np.ndarray) -> None:
            """Now the gain itself, but for any limits."""
            shared = np.linalg.solve(root, self._H[self._states(agents)].T).reshape(len(root), len(agents), m)
            curvature = self._own_H[agents] - np.einsum("kia,kib->iab", shared, shared)
            bounds[agents] = np.sum(slope[agents] * np.linalg.solve(curvature, slope[agents]), 1).mean(1)

        tighten(np.flatnonzero(self._tried & np.isfinite(bounds)))
        solves, programs = (np.inf, np.inf) if self._small else (_SOLVES, _PROGRAMS)
        while bounds[agent := int(bounds.argmax())] > gains.max():
            if self._tried[agent] and programs > 0:
                programs -= slope.shape[2]
                gains[agent] = self.costs[-1] - self._least(agent)[0] if self._limited else bounds[agent]
                bounds[agent] = -np.inf
            elif not self._tried[agent] and solves > 0:
                fresh = np.flatnonzero(~self._tried & (bounds > gains.max()))
                fresh = fresh[np.argsort(-bounds[fresh])[: max(_BATCH // m, 1)]]
                solves -= len(fresh) * m
                self._try(fresh)
                tighten(fresh)
            else:
                bounds[self._tried == self._tried[agent]] = -np.inf
                self.exhaustive = False
        return int(gains.argmax())

    def add(self, agent: int) -> None:
        cost, push, settles = self._least(agent)
        unit = self._unit([agent])
        moved = self._G(unit)
        column = self._G(self._zz @ moved + self._zp @ unit, True) + self._zp.T @ moved + self._pp @ unit
        self._forward, self._H = np.hstack([self._forward, moved]), np.hstack([self._H, column])
        self._backward = np.hstack([self._backward, self._G(unit, True)])
        self.places.append(agent)
        self.costs.append(cost)
        # With the limits' multipliers the slope vanishes on the chosen, and duality keeps the bounds true.
        slope = self._g + self._H @ push
        self._slope = slope - self._backward @ np.linalg.solve(settles.T, slope[self._states(self.places)])

    def _try(self, agents: np.ndarray) -> None:
        unit, m = self._unit(agents), self._m
        moved, states = self._G(unit), self._states(agents)
        H = moved.T @ (self._zz @ moved + 2 * self._zp @ unit) + (self._pp @ unit)[states]
        for blocks, matrix in ((self._own_G, moved[states]), (self._own_H, (H + H.T) / 2)):
            blocks[agents] = np.einsum("iaib->iab", matrix.reshape(len(agents), m, len(agents), m))
        self._tried[agents] = True

    def _least(self, agent: int) -> tuple[float, np.ndarray, np.ndarray]:
        """With this agent too: the mean cost, each draw's pushes, and the matrix from pushes to w − z_eq."""
        from scipy.optimize import lsq_linear  # slow to import

        old, new = self._states(self.places), self._states([agent])
        states = np.r_[old, new]
        H = np.block([[self._H[old], self._H[new].T], [self._H[new], self._own_H[agent]]])
        settles = np.block(
            [[self._forward[old], self._backward[new].T], [self._forward[new], self._own_G[agent]]]
        )
        settles += np.diag(1 / self._b[states])
        g, root, back = self._g[states], np.linalg.cholesky(H), np.linalg.inv(settles)
        targets = -scipy.linalg.solve_triangular(root, g, lower=True)
        push = scipy.linalg.solve_triangular(root.T, targets)
        for draw in range(g.shape[1] * self._limited):
            low, high = (limit[states] - self._rest[states, draw] for limit in (self._low, self._high))
            # SciPy wants room between the limits.
            limits = low, np.maximum(high, np.nextafter(low, np.inf))
            push[:, draw] = back @ lsq_linear(root.T @ back, targets[:, draw], limits, "bvls").x
        return self.costs[0] + float(np.sum(push * (2 * g + H @ push), 0).mean()), push, settles

    def _states(self, agents: list[int] | np.ndarray) -> np.ndarray:
        return (self._m * np.array(agents, int)[:, None] + np.arange(self._m)).ravel()

    def _unit(self, agents: list[int] | np.ndarray) -> np.ndarray:
        states = self._states(agents)
        unit = np.zeros((len(self._b), len(states)))
        unit[states, np.arange(len(states))] = 1
        return unit

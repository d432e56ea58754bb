"""The paper's consensus ADMM. Each cluster solves its own small problem, pulled towards the consensus.

Clusters are batched, and sharded over every device. All that devices exchange in a step is one sum
over the copies of each unknown, and three numbers for the stopping test.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec import _devices
from jaxrec._tracing import refusing_derivatives
from jaxrec.analysis.steady_consensus import consensus_steady_state
from jaxrec.errors import InputError
from jaxrec.linalg.batched import diagonal, outer
from jaxrec.model.problem import Problem
from jaxrec.programs.pattern import take
from jaxrec.structure.layout import Layout
from jaxrec.synthesis.inequalities.program import (
    AbstractInequality,
    AbstractSolver,
    Inequality,
    Program,
    Solution,
)
from jaxrec.synthesis.solvers.admm_variables import Consensus, Copies, consensus_of
from jaxrec.synthesis.solvers.interior.curvature import gather
from jaxrec.synthesis.solvers.interior.iteration import minimize
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian
from jaxrec.synthesis.solvers.interior.start import Iterate, cold_start, slack_scale
from jaxrec.synthesis.solvers.interior.unknowns import Unknowns

_RELAXATION = 1.6
# A dual residual raises the bound only in second order, so it may be this much the larger.
_DUAL_ALLOWANCE = 10.0
# The penalty moves when one residual outweighs the other by this factor.
_IMBALANCE = 5.0
_PENALTY_STEP = 1.5
# Penalty and scaling then stay fixed, as the proof of convergence requires.
_ADAPTIVE_STEPS = 500
_LOCAL_TOLERANCE = 1e-6
_LOCAL_STEPS = 50
# An unknown with no other copy needs no pull.
_LONE_PULL = 1e-6
# A slack is about this many times smaller than the terms that cancel in it.
_CANCELLATION = 10.0
_HISTORY = ("primal_residual", "dual_residual", "penalty", "bound")


class _Local(NamedTuple):
    """What the clusters of a batch keep between steps. `stiffness` scales the penalty entry by entry."""

    iterate: Iterate
    agreed: Float[Array, "clusters count"]
    dual: Float[Array, "clusters count"]
    stiffness: Float[Array, "clusters count"]


class _State(NamedTuple):
    batches: tuple[_Local, ...]
    penalty: Array
    steps: Array
    residual: Array
    history: Float[Array, "max_steps 4"]


class AdmmSolver(AbstractSolver):
    """Consensus ADMM over the certificate clusters, and over steady-state clusters for z*.

    It is the scheme for data that stays distributed. On one machine the native solver is much faster.

    Attributes:
        tolerance: on the copies' relative disagreement; the consensus must move by under ten times as much.
        max_steps: the most rounds of consensus.
        penalty: the first penalty, relative to the objective's curvature. It then adapts.

    Example:
        distributed = jaxrec.synthesize(problem, weights="strength", solver=jaxrec.AdmmSolver(1e-3))
    """

    name: ClassVar[str] = "admm"
    tolerance: float = 1e-4
    max_steps: int = eqx.field(static=True, default=3000)
    penalty: float = 1.0

    def __check_init__(self) -> None:
        if not (0 < self.tolerance < 1 and self.max_steps >= 1 and self.penalty > 0):
            raise InputError(
                f"ADMM needs a tolerance in (0, 1), and positive max_steps and penalty, unlike {self}."
            )

    def plan(self, layout: Layout, topics: int, inequality: Inequality, free: bool) -> Consensus:
        return consensus_of(layout.structure, topics, inequality, free)

    def steady_state(self, problem: Problem, layout: Layout) -> tuple[Float[Array, "n m"], Array]:
        found = consensus_steady_state(problem, layout.structure)
        return found.opinions, found.converged

    @eqx.filter_jit
    def solve(self, program: Program, warm: Any = None) -> Solution:
        """Starts afresh, whatever `warm` is."""
        plan: Consensus = program.plan
        data = refusing_derivatives(program.batches, 'ADMM has no derivatives. Use solver="native".')
        padded = [
            _padded(clusters, copies, plan.originals)
            for clusters, copies in zip(data, plan.batches, strict=True)
        ]
        run = _devices.on_each_device(
            lambda part: self._iterate(part, plan.originals), (_devices.SPLIT,), _devices.WHOLE
        )
        agreed, steps, residual, history = run(padded)
        points = tuple(
            jax.vmap(lambda element, vector: element.point(vector))(
                copies.element, vectors[: len(copies.original)]
            )
            for copies, vectors in zip(plan.batches, agreed, strict=True)
        )
        history = history[jnp.minimum(jnp.arange(self.max_steps), steps - 1)]
        histories = dict(zip(_HISTORY, history.T, strict=True))
        return Solution(points, residual <= self.tolerance, steps, 10 * residual, None, histories)

    def _iterate(self, batches: list[tuple[AbstractInequality, Copies]], originals: int) -> tuple:
        """The whole iteration, as one device runs it on its own clusters."""
        start = tuple(jax.vmap(_first)(*batch) for batch in batches)
        history = jnp.full((self.max_steps, len(_HISTORY)), jnp.nan)
        end = jax.lax.while_loop(
            lambda state: (state.residual > self.tolerance) & (state.steps < self.max_steps),
            lambda state: _step(batches, originals, state),
            _State(start, jnp.array(self.penalty, float), jnp.array(0), jnp.array(jnp.inf), history),
        )
        agreed = [jax.lax.all_gather(local.agreed, _devices.AXIS, tiled=True) for local in end.batches]
        return agreed, end.steps, end.residual, end.history


def _step(batches: list[tuple[AbstractInequality, Copies]], originals: int, state: _State) -> _State:
    sums, solved = jnp.zeros((originals, 2)), []
    for (clusters, copies), local in zip(batches, state.batches, strict=True):
        pull = state.penalty * local.stiffness
        iterate, objective, stiffness = jax.vmap(_solve_cluster)(
            clusters, copies, local.iterate, pull, local.agreed - local.dual / pull
        )
        wish = _RELAXATION * iterate.vector + (1 - _RELAXATION) * local.agreed + local.dual / pull
        offer = jnp.where(
            copies.transfer[..., None], jnp.stack([wish, 1 / pull], -1), jnp.stack([pull * wish, pull], -1)
        )
        sums = sums.at[copies.original].add(offer, mode="drop")
        solved.append((iterate, objective, stiffness, pull, wish))
    sums = jax.lax.psum(sums, _devices.AXIS)

    totals, after, adapting = jnp.zeros(3), [], state.steps < _ADAPTIVE_STEPS
    for (_, copies), local, (iterate, objective, stiffness, pull, wish) in zip(
        batches, state.batches, solved, strict=True
    ):
        real, mean = copies.original < originals, take(sums[:, 0] / sums[:, 1], copies.original)
        # The nearest point, in the penalty's norm, at which copies are equal and transfers cancel.
        agreed = jnp.where(copies.transfer & real, wish - mean / pull, mean)
        squares = [real * local.stiffness * (agreed - other) ** 2 for other in (iterate.vector, local.agreed)]
        totals += jnp.array([squares[0].sum(), squares[1].sum(), jnp.sum(real[:, 0] * objective)])
        stiffness = jnp.where(adapting, stiffness, local.stiffness)
        after.append(_Local(iterate, agreed, real * pull * (wish - agreed), stiffness))
    disagreement, movement, bound = jax.lax.psum(totals, _devices.AXIS)
    primal, dual = jnp.sqrt(disagreement / bound), state.penalty * jnp.sqrt(movement / bound)
    balance = _DUAL_ALLOWANCE * primal / dual
    change = jnp.where(
        balance > _IMBALANCE, _PENALTY_STEP, jnp.where(balance < 1 / _IMBALANCE, 1 / _PENALTY_STEP, 1)
    )
    return _State(
        tuple(after),
        state.penalty * jnp.where(adapting, change, 1),
        state.steps + 1,
        jnp.maximum(primal, dual / _DUAL_ALLOWANCE),
        state.history.at[state.steps].set(jnp.array([primal, dual, state.penalty, bound])),
    )


def _alone(
    clusters: AbstractInequality, copies: Copies, pull: Array | None = None, anchor: Array | None = None
) -> Lagrangian:
    """One cluster's problem, as a batch of one."""
    clusters, element = jax.tree.map(lambda leaf: leaf[None], (clusters, copies.element))
    count = len(copies.original)
    return Lagrangian((clusters,), Unknowns((element,), count, count, None), pull, anchor)


def _first(clusters: AbstractInequality, copies: Copies) -> _Local:
    alone = _alone(clusters, copies)
    start = cold_start(alone)
    return _Local(start, start.vector, jnp.zeros_like(start.vector), _assess(alone, copies, start.vector)[1])


def _solve_cluster(
    clusters: AbstractInequality, copies: Copies, warm: Iterate, pull: Array, anchor: Array
) -> tuple:
    alone = _alone(clusters, copies, pull, anchor)
    iterate = minimize(alone, jnp.array(_LOCAL_TOLERANCE), _LOCAL_STEPS, warm).iterate
    return iterate, *_assess(alone, copies, iterate.vector)


def _assess(alone: Lagrangian, copies: Copies, vector: Array) -> tuple[Array, Array]:
    """A cluster's share of the bound, and the stiffness of each of its unknowns."""
    (at,), element = alone.linearize(vector), alone.unknowns.elements[0]
    x, by_matrix = diagonal(at.point.X), at.stiffness()
    # A transfer as large as the slack should weigh like a change of X as large as X.
    per_slack = _CANCELLATION * x * jnp.sqrt(diagonal(by_matrix["X"])) / slack_scale(at.clusters, x, 0 * x)
    stiffness = gather(element.shared, by_matrix | {"transfer": outer(per_slack, per_slack)})[0]
    return at.objective(), jnp.where(stiffness > 0, stiffness, 1) * jnp.where(copies.contested, 1, _LONE_PULL)


def _padded(
    clusters: AbstractInequality, copies: Copies, originals: int
) -> tuple[AbstractInequality, Copies]:
    """Fills the batch up to a multiple of the devices, with clusters whose copies count for nothing."""
    count = len(copies.original)
    rows = jnp.arange(count + -count % jax.device_count())
    clusters, copies = jax.tree.map(lambda leaf: leaf[jnp.minimum(rows, count - 1)], (clusters, copies))
    original = jnp.where(rows[:, None] < count, copies.original, originals)
    return clusters, eqx.tree_at(lambda old: old.original, copies, original)

"""`polished`: descent on the exact cost over the mask."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec.analysis.disturbance import excites_topics_alike
from jaxrec.linalg._gain_descent import DensePlant
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix
from jaxrec.linalg.structured_lqr import DENSE_COPIES, minimize_cost
from jaxrec.model.modes import by_modes, is_separable, lift_tiles, map_modes, mode_basis
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.synthesis.methods.base import STAY_SPARSE, AbstractMethod, Pace, Proposal, Task
from jaxrec.synthesis.methods.dissipativity import Dissipativity
from jaxrec.synthesis.methods.lmi import weights_of
from jaxrec.synthesis.methods.sparse_riccati import Projection, projection_on

# Within this factor of the Riccati cost, another start has too little to gain.
_GOOD_RATIO = 1.1


class Polished(AbstractMethod):
    name = "polished"
    splits_into_modes = True
    takes_disturbance = True
    if_unconverged = "The gain is stable, and jaxrec.structured_lqr can go on from it."

    def prepare(self, task: Task) -> Projection:
        return projection_on(task.problem, task.structure.agent_mask)

    def propose(self, task: Task) -> Proposal:
        def dissipative_gain() -> TiledMatrix:
            lmi, split = Dissipativity().prepare(dataclasses.replace(task, disturbance=None))
            return lmi.solve(task.problem, weights_of(split, task.problem)).gain

        found = polish(task.problem, task.prepared, task.excitation, dissipative_gain)
        return task.proposal(found.gain, converged=found.converged, stable=True, steps=found.steps)

    def pace(self, states: int) -> Pace:
        dense = super().pace(states)
        return "slow" if dense == "fits" and states > thresholds.EXACT_STATES / 3 else dense


class _Descended(eqx.Module):
    """The end of a descent. `floor` is the Riccati cost, which no gain can beat."""

    gain: TiledMatrix
    cost: Float[Array, ""]
    floor: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def polish(
    problem: Problem,
    projection: Projection,
    excitation: Matrix | None,
    another_start: Callable[[], TiledMatrix],
) -> _Descended:
    """Descends from the projected Riccati gain, unless the truncated one or no feedback is cheaper.

    Args:
        another_start: asked for only if the result is poor, which cannot be known while tracing.
    """
    mask, alike = projection.mask, excites_topics_alike(excitation)
    entries = problem.states**2 // (problem.topics if alike and is_separable(problem) else 1)
    what = f"The polished design for {problem.states:,} states"
    require_memory(8 * DENSE_COPIES * entries, what, STAY_SPARSE)

    def from_start(start: TiledMatrix) -> _Descended:
        if alike:
            return by_modes(_by_modes, _whole, problem, start, excitation)
        return _whole(problem, start, excitation)

    first = from_start(TiledMatrix(mask, jax.lax.stop_gradient(projection.gain(problem).gain.values)))
    if not is_concrete(first) or np.isnan(first.floor):
        return first
    if first.converged and first.cost <= _GOOD_RATIO * first.floor:
        return first
    second = from_start(TiledMatrix(mask, another_start().on(mask).tiles))
    return second if second.cost < first.cost or np.isnan(first.cost) else first


@compiled
def _whole(problem: Problem, start: TiledMatrix, excitation: Matrix | None) -> _Descended:
    plant, W = problem.reduced(), jnp.eye(problem.states) if excitation is None else excitation.dense()
    dense = DensePlant(plant.A.dense(), plant.B.dense(), plant.Q.dense(), plant.R.dense(), W)
    mask = TiledMatrix.ones(start.pattern, problem.topics).dense() != 0
    best, floor = minimize_cost(dense, mask, start.dense())
    gain = DenseMatrix(best.gain, problem.topics).on(start.pattern)
    return _Descended(gain, best.cost, floor, best.converged, best.steps)


@compiled
def _by_modes(problem: Problem, start: TiledMatrix, excitation: TiledMatrix | None) -> _Descended:
    _, basis = mode_basis(problem)
    starts = jnp.einsum("eab,ak,bk->ke", start.values, basis, basis)[..., None, None]
    shared = None if excitation is None else TiledMatrix(excitation.pattern, excitation.values[:, :1])
    modes = map_modes(
        lambda mode, own: _whole(mode, TiledMatrix(start.pattern, own), shared), problem, starts
    )
    gain = TiledMatrix(start.pattern, lift_tiles(problem, modes.gain.values[..., 0, 0]))
    return _Descended(gain, modes.cost.sum(), modes.floor.sum(), modes.converged.all(), modes.steps.max())

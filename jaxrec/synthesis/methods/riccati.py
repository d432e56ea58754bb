"""`riccati`: the best gain of all, which reads every opinion."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.analysis.exact_cost import require_dense
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.riccati import riccati
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix, join_tiles
from jaxrec.model.modes import by_modes, lift_tiles, map_modes
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods.base import STAY_SPARSE, AbstractMethod, Proposal, Task


class Riccati(AbstractMethod):
    name = "riccati"
    splits_into_modes = True
    honours_platform = True
    local = False

    def propose(self, task: Task) -> Proposal:
        return task.proposal(riccati_gain(task.problem), stable=True)

    def known_cost(self, problem: Problem, gain: Matrix) -> Float[Array, ""]:
        """tr P, from K = R⁻¹Bᵀ P."""
        plant = problem.reduced()
        return jnp.sum(plant.R.scaled(1 / plant.b).dense() * gain.dense().T)


def riccati_gain(problem: Problem, method: str = Riccati.name) -> DenseMatrix:
    require_dense(problem, f"The {method} design", STAY_SPARSE)
    return DenseMatrix(by_modes(_modal_gain, _whole_gain, problem), problem.topics)


def nearest_gain(problem: Problem, mask: Pattern, whole: bool) -> TiledMatrix:
    """The gain on the mask whose input differs least from the best gain's, along the best loop's paths.

    Args:
        whole: whether the mask holds every pair.
    """
    require_dense(
        problem, "A mask that holds nearly every pair", "Limit it with max_read, or smaller blocks."
    )
    return TiledMatrix(mask, by_modes(_modal_nearest, _whole_nearest, problem, mask, whole))


@compiled
def _whole_nearest(problem: Problem, mask: Pattern, whole: bool) -> Float[Array, "entries m m"]:
    plant, best, m = problem.reduced(), _whole_gain(problem), problem.topics
    if not whole:
        R, free = plant.R.dense(), TiledMatrix.ones(mask, m).dense()
        gramian = lyapunov((plant.A.dense() - plant.B.dense() @ best).T, jnp.eye(problem.states))
        best = solve_sparse(
            lambda K: free * (R @ (free * K) @ gramian) + (1 - free) * K,
            free * (R @ best @ gramian),
            jnp.outer(jnp.diag(R), jnp.diag(gramian)),
            definite=True,
        )
    return DenseMatrix(best, m).on(mask).values


@compiled
def _modal_nearest(problem: Problem, mask: Pattern, whole: bool) -> Float[Array, "entries m m"]:
    return lift_tiles(problem, map_modes(lambda mode: _whole_nearest(mode, mask, whole), problem)[..., 0, 0])


@compiled
def _whole_gain(problem: Problem) -> Float[Array, "nm nm"]:
    plant = problem.reduced()
    P = riccati(plant.A.dense(), plant.B.dense(), plant.Q.dense(), plant.R.dense())
    return plant.R_inverse.scaled(1.0, plant.b).dense() @ P


@compiled
def _modal_gain(problem: Problem) -> Float[Array, "nm nm"]:
    return join_tiles(lift_tiles(problem, map_modes(_whole_gain, problem)))

"""`riccati`: the best gain of all, which reads every opinion."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec.analysis.exact_cost import require_dense
from jaxrec.linalg.riccati import riccati
from jaxrec.linalg.sparse import DenseMatrix, join_tiles
from jaxrec.model.modes import by_modes, lift_tiles, map_modes
from jaxrec.model.problem import Problem
from jaxrec.synthesis.methods.base import STAY_SPARSE, AbstractOwnMethod, Proposal, Task


class Riccati(AbstractOwnMethod):
    name = "riccati"
    local = False

    def propose(self, task: Task) -> Proposal:
        return Proposal(riccati_gain(task.problem), stable=True)

    def is_default(self, states: int) -> bool:
        return states <= thresholds.EXACT_STATES


def riccati_gain(problem: Problem, method: str = Riccati.name) -> DenseMatrix:
    require_dense(problem, f"The {method} design", STAY_SPARSE)
    return DenseMatrix(by_modes(_modal_gain, _whole_gain, problem), problem.topics)


@eqx.filter_jit
def _whole_gain(problem: Problem) -> Float[Array, "nm nm"]:
    plant = problem.reduced()
    P = riccati(plant.A.dense(), plant.B.dense(), plant.Q.dense(), plant.R.dense())
    return plant.R_inverse.scaled(1.0, plant.b).dense() @ P


@eqx.filter_jit
def _modal_gain(problem: Problem) -> Float[Array, "nm nm"]:
    return join_tiles(lift_tiles(problem, map_modes(_whole_gain, problem)))

"""`truncated`: the Riccati gain times the mask."""

from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.programs.shared import shared
from jaxrec.synthesis.methods.base import AbstractOwnMethod, Proposal, Task
from jaxrec.synthesis.methods.riccati import riccati_gain

_cut = shared(DenseMatrix.on)


class Truncated(AbstractOwnMethod):
    name = "truncated"
    honours_platform = True

    def propose(self, task: Task) -> Proposal:
        return Proposal(_cut(riccati_gain(task.problem, self.name), task.structure.agent_mask))

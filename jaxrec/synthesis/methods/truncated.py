"""`truncated`: the Riccati gain times the mask."""

from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task
from jaxrec.synthesis.methods.riccati import riccati_gain

_cut = compiled(DenseMatrix.on)


class Truncated(AbstractMethod):
    name = "truncated"
    splits_into_modes = True
    honours_platform = True

    def prepare(self, task: Task) -> Pattern:
        return task.structure.agent_mask

    def propose(self, task: Task) -> Proposal:
        return task.proposal(_cut(riccati_gain(task.problem, self.name), task.prepared))

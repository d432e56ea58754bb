"""`truncated`: the Riccati gain times the mask."""

from jaxrec.synthesis.methods.base import AbstractOwnMethod, Proposal, Task
from jaxrec.synthesis.methods.riccati import riccati_gain


class Truncated(AbstractOwnMethod):
    name = "truncated"

    def propose(self, task: Task) -> Proposal:
        return Proposal(riccati_gain(task.problem, self.name).on(task.structure.agent_mask))

"""`myopic`: s = 0, which makes the present cost least, whatever becomes of opinions."""

from jaxrec.analysis.steady_state import closed_loop_equilibrium
from jaxrec.errors import InputError
from jaxrec.model.controller import Controller
from jaxrec.policies.platform_policy import myopic_policy
from jaxrec.synthesis.methods.base import Proposal, Task
from jaxrec.synthesis.methods.feedforward import Feedforward


class Myopic(Feedforward):
    name = "myopic"

    def propose(self, task: Task) -> Proposal:
        problem = task.problem
        if problem.constraints.opinion_limits is not None:
            raise InputError(
                "myopic does not look ahead, so it cannot keep limits on opinions. Use sparse-riccati."
            )
        policy = myopic_policy(problem)
        rest = closed_loop_equilibrium(problem, policy) if type(policy) is Controller else task.steady_state
        return Proposal(policy, steady_state=rest)

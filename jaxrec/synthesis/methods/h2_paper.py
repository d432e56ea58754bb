"""`h2-paper`: the local H2 SDP as printed. It reports its objective, which may exceed what X certifies."""

import dataclasses

import jax.numpy as jnp

from jaxrec._warnings import warn
from jaxrec.synthesis.inequalities.h2 import H2Inequality
from jaxrec.synthesis.methods.base import Proposal, Task
from jaxrec.synthesis.methods.paper_sdp import AbstractPaperMethod

# A gain has vanished below this fraction of the best gain for a state on its own.
_VANISHED = 1e-3


class H2Paper(AbstractPaperMethod):
    name = "h2-paper"
    inequality = H2Inequality
    certificate_kind = inequality.certificate.kind
    takes_disturbance = True
    reports_certified_bound = False

    def propose(self, task: Task) -> Proposal:
        proposal, objective = self.solve(task)
        plant = task.problem.reduced()
        a, ratio = plant.drift_diagonal(), plant.Q.diagonal() / plant.R.diagonal()
        if jnp.abs(proposal.policy.feedback.values).max() < _VANISHED * jnp.max(a + jnp.sqrt(a**2 + ratio)):
            warn(
                "h2-paper found no feedback: its block-diagonal Z charges (√q + √r |k|)² in place of "
                'q + r k², which is least at k = 0 on a well-damped network. Use method="h2".',
                3,
            )
        return dataclasses.replace(proposal, least_bound=jnp.asarray(objective))

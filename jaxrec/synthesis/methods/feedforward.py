"""`feedforward`: no feedback, only the offset that leads to the optimal steady state."""

import numpy as np

from jaxrec._tracing import untraced_arrays
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task


class Feedforward(AbstractMethod):
    name = "feedforward"
    stays_sparse = True
    splits_into_modes = True
    honours_platform = True

    def propose(self, task: Task) -> Proposal:
        return task.proposal(TiledMatrix.from_diagonal(untraced_arrays(np.zeros(task.problem.initial.shape))))

"""`feedforward`: no feedback, only the offset that leads to the optimal steady state."""

import jax.numpy as jnp

from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.synthesis.methods.base import AbstractOwnMethod, Pace, Proposal, Task


class Feedforward(AbstractOwnMethod):
    name = "feedforward"

    def propose(self, task: Task) -> Proposal:
        return Proposal(TiledMatrix.from_diagonal(jnp.zeros_like(task.problem.initial)))

    def pace(self, states: int) -> Pace:
        return "fits"

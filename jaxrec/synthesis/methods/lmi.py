"""What the methods that solve a matrix inequality by clusters share. Their weights can be tuned."""

from contextlib import nullcontext, suppress
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxrec import thresholds
from jaxrec.errors import JaxrecError
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.problem import Problem
from jaxrec.programs.shared import deferring, is_shared, shared
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.inequalities.free_split import without_nested_clusters
from jaxrec.synthesis.inequalities.lmi import LMI, Candidate, prepare_lmi
from jaxrec.synthesis.inequalities.program import AbstractInequality
from jaxrec.synthesis.methods.base import AbstractOwnMethod, Proposal, Task
from jaxrec.synthesis.solvers.native import NativeSolver

_REPAIR_ALLOWANCE = 1e-3


class AbstractLmiMethod(AbstractOwnMethod):
    inequality: ClassVar[type[AbstractInequality]]

    def free_cover(self, problem: Problem, structure: Structure) -> Structure:
        """The smallest cover that we know to give a free split the same optimum."""
        return without_nested_clusters(structure)

    def prepare(self, task: Task) -> LMI:
        free = isinstance(task.weights, FreeWeights)
        structure = self.free_cover(task.problem, task.structure) if free else task.structure
        spare = task.solver.takes_spare_clusters and is_shared(structure)
        return prepare_lmi(task.problem, structure, self.inequality, task.solver, task.excitation, spare)

    def compile_ahead(self, task: Task) -> None:
        """Starts on the solver, which takes far longer to compile than a small design takes to run."""
        ours = isinstance(task.solver, NativeSolver) and type(task.problem.dynamics) is Dynamics
        if ours and task.problem.states <= thresholds.DENSE_STATES:
            # Any fault will show in the design itself.
            with suppress(JaxrecError), deferring(always=True):
                self.prepare(task).solve(task.problem, task.weights)

    def propose(self, task: Task) -> Proposal:
        lmi, weights = self.prepare(task), task.weights
        with deferring() if lmi.solver.traceable else nullcontext():
            return proposal_of(task.problem, lmi, weights, lmi.solve(task.problem, weights))


@shared
def proposal_of(problem: Problem, lmi: LMI, weights: Weights | FreeWeights, candidate: Candidate) -> Proposal:
    target, settled = lmi.solver.steady_state(problem, lmi.layout.structure)
    history = jax.tree.map(
        lambda row: jnp.where(jnp.arange(len(row)) < candidate.steps, row, jnp.nan), candidate.history
    )
    return Proposal(
        *lmi.repaired(problem, weights, candidate),
        candidate.converged & settled,
        solver=lmi.solver.name,
        steps=candidate.steps,
        history=history,
        # An answer that needed a costly repair was not as close to the optimum as its solver thought.
        expected_bound=(1 + jnp.fmax(_REPAIR_ALLOWANCE, candidate.gap)) * candidate.bound,
        target=target,
    )

"""What the methods that solve a matrix inequality by clusters share. Their weights can be tuned."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxrec._tracing import is_plain, with_fields
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Strength, Weights, true_sizes
from jaxrec.synthesis.inequalities.free_split import without_nested_clusters
from jaxrec.synthesis.inequalities.lmi import LMI, Candidate, prepare_lmi
from jaxrec.synthesis.inequalities.program import AbstractInequality
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task

Split = Weights | FreeWeights | Strength

_REPAIR_ALLOWANCE = 1e-3


class AbstractLmiMethod(AbstractMethod):
    inequality: ClassVar[type[AbstractInequality]]
    splits_into_modes = True

    def free_cover(self, problem: Problem, structure: Structure) -> Structure:
        """The smallest cover that we know to give a free split the same optimum."""
        return without_nested_clusters(structure)

    def prepare(self, task: Task) -> tuple[LMI, Split]:
        problem, named = task.problem, task.given_weights if isinstance(task.given_weights, str) else None
        # These weights depend on the problem's numbers, which a sweep varies.
        weights = Strength.of(task.structure) if named == "strength" else task.weights
        structure = (
            self.free_cover(problem, task.structure) if isinstance(weights, FreeWeights) else task.structure
        )
        # Spare clusters would only slow a program that serves one graph.
        spare = task.solver.takes_spare_clusters and is_plain(problem, weights, task.excitation)
        lmi = prepare_lmi(problem, structure, self.inequality, task.solver, task.excitation, spare)
        weights = weights.resized(lmi.layout.sizes) if isinstance(weights, Weights) else weights
        return lmi.planned(
            1 if task.may_split and lmi.uses_modes(problem) else problem.topics, weights
        ), weights

    def propose(self, task: Task) -> Proposal:
        lmi, split = task.prepared
        lmi, weights = with_fields(lmi, excitation=task.excitation), weights_of(split, task.problem)
        return proposal_of(task, lmi, weights, lmi.solve(task.problem, weights))


def weights_of(split: Split, problem: Problem) -> Weights | FreeWeights:
    return split(problem) if isinstance(split, Strength) else split


def proposal_of(task: Task, lmi: LMI, weights: Weights | FreeWeights, candidate: Candidate) -> Proposal:
    gain, certificate, target, details = _repaired(task.problem, lmi, weights, candidate)
    if certificate.weights is not None and isinstance(structure := lmi.layout.source, Structure):
        certificate = with_fields(
            certificate, weights=certificate.weights.resized(true_sizes(structure.cover))
        )
    return task.proposal(gain, target, certificate=certificate, solver=lmi.solver.name, **details)


@compiled
def _repaired(problem: Problem, lmi: LMI, weights: Weights | FreeWeights, candidate: Candidate) -> tuple:
    target, settled = lmi.solver.steady_state(problem, lmi.layout)
    history = jax.tree.map(
        lambda row: jnp.where(jnp.arange(len(row)) < candidate.steps, row, jnp.nan), candidate.history
    )
    details = {
        "converged": candidate.converged & settled,
        "steps": candidate.steps,
        "history": history,
        # An answer that needed a costly repair was not as close to the optimum as its solver thought.
        "expected_bound": (1 + jnp.fmax(_REPAIR_ALLOWANCE, candidate.gap)) * candidate.bound,
    }
    return *lmi.repaired(problem, weights, candidate), target, details

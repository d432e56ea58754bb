"""What the methods that solve a matrix inequality by clusters share. Their weights can be tuned."""

from typing import ClassVar

import jax

from jaxrec._tracing import is_plain, untraced_arrays, with_fields, with_namespace
from jaxrec.model.problem import Problem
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
        free = isinstance(weights, FreeWeights)
        structure = self.free_cover(problem, task.structure) if free else task.structure
        # Spare clusters would only slow a program that serves one graph.
        spare = task.solver.takes_spare_clusters and is_plain(problem, weights, task.excitation)
        lmi = prepare_lmi(problem, structure, self.inequality, task.solver, task.excitation, spare)
        weights = weights.resized(lmi.layout.sizes) if isinstance(weights, Weights) else weights
        topics = 1 if task.may_split and lmi.uses_modes(problem) else problem.topics
        return lmi.planned(topics, weights), weights

    def propose(self, task: Task) -> Proposal:
        lmi, split = task.prepared
        lmi, weights = with_fields(lmi, excitation=task.excitation), weights_of(split, task.problem)
        return proposal_of(task, lmi, weights, lmi.solve(task.problem, weights))


def weights_of(split: Split, problem: Problem) -> Weights | FreeWeights:
    return split(problem) if isinstance(split, Strength) else split


def proposal_of(task: Task, lmi: LMI, weights: Weights | FreeWeights, candidate: Candidate) -> Proposal:
    gain, certificate = lmi.repaired(task.problem, weights, candidate)
    target, settled = lmi.solver.steady_state(task.problem, lmi.layout)
    if certificate.weights is not None and isinstance(structure := lmi.layout.source, Structure):
        certificate = with_fields(
            certificate, weights=certificate.weights.resized(true_sizes(structure.cover))
        )
    xp, (converged, settled, steps, gap, bound, history) = with_namespace(
        (candidate.converged, settled, candidate.steps, candidate.gap, candidate.bound, candidate.history)
    )
    history = jax.tree.map(lambda row: xp.where(xp.arange(len(row)) < steps, row, xp.nan), history)
    return task.proposal(
        gain,
        target,
        certificate=certificate,
        converged=converged & settled,
        solver=lmi.solver.name,
        steps=candidate.steps,
        history=untraced_arrays(history),
        # An answer that needed a costly repair was not as close to the optimum as its solver thought.
        expected_bound=(1 + xp.fmax(_REPAIR_ALLOWANCE, gap)) * bound,
    )

"""`dissipativity-paper` and `h2-paper`: the paper's SDPs as printed. They need CVXPY."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxrec import thresholds
from jaxrec._tracing import is_plain
from jaxrec._warnings import warn
from jaxrec.analysis.disturbance import check_excitation_lies_on
from jaxrec.analysis.exact_cost import require_dense
from jaxrec.errors import InputError
from jaxrec.structure.layout import layout_of
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.h2 import H2Inequality
from jaxrec.synthesis.inequalities.lmi import read_solution
from jaxrec.synthesis.inequalities.program import AbstractInequality, Solution, build_program
from jaxrec.synthesis.inequalities.repair import repair
from jaxrec.synthesis.methods.base import AbstractMethod, Pace, Proposal, Task

# A gain has vanished below this fraction of the best gain for a state on its own.
_VANISHED = 1e-3


class AbstractPaperMethod(AbstractMethod):
    inequality: ClassVar[type[AbstractInequality]]
    splits_into_modes = True
    traceable = False

    def pace(self, states: int) -> Pace:
        if states <= thresholds.PAPER_SDP_STATES:
            return "fits"
        return "slow" if states <= thresholds.EXACT_STATES else "too large"

    def propose(self, task: Task) -> Proposal:
        return self.solve(task)[0]

    def solve(self, task: Task) -> tuple[Proposal, float]:
        """The repaired design, and the SDP's objective, scaled as the repair scaled X."""
        from jaxrec.synthesis.solvers.cvxpy.paper_sdps import printed_form
        from jaxrec.synthesis.solvers.cvxpy.solver import CvxpySolver

        problem, structure, weights, excitation = task.problem, task.structure, task.weights, task.excitation
        remedy = f'Use method="{self.certificate_kind}" with solver="native".'
        if not is_plain(problem, weights, excitation):
            raise InputError(f"{self.name} needs CVXPY, which cannot run under jit, vmap or grad. {remedy}")
        solver = task.solver if isinstance(task.solver, CvxpySolver) else CvxpySolver()
        require_dense(problem, f"The {self.name} design", remedy)
        sizes = problem.topics * structure.blocks.sizes
        cones = np.append(3 * problem.topics * structure.cluster_sizes, 2 * sizes)
        backend = solver.backend_for(cones, sizes.max(), remedy)
        if len(structure.cover) > 1:
            check_excitation_lies_on(problem, excitation, structure.blocks.subsets.pattern, "block")
        if isinstance(weights, FreeWeights):
            weights = Weights.neutral(structure)
            if len(structure.cover) > 1:
                warn(f'{self.name} has no free split, so it takes the neutral one. Say weights="neutral".', 4)

        program = build_program(problem, layout_of(structure), weights, self.inequality, excitation)
        form = printed_form(program)
        converged, steps = map(jnp.array, solver.run(form.problem, backend))
        points = form.entries.points(form.scale, X=form.X, Y=form.Y)
        found = read_solution(program, Solution(points, converged, steps, jnp.array(jnp.nan)))
        gain = found.gain.scaled(1 / problem.dynamics.responsiveness)
        gain, certificate = repair(
            problem, self.inequality, gain, self.inequality.certificate(found.X, excitation)
        )
        growth = float(certificate.X.diagonal().sum() / found.X.diagonal().sum())
        objective = growth * form.scale * (form.problem.objective.value or np.nan)
        proposal = task.proposal(gain, certificate=certificate, converged=converged, steps=steps)
        return dataclasses.replace(proposal, solver=solver.name), objective


class DissipativityPaper(AbstractPaperMethod):
    """Its gain is whichever optimum the solver happens to find."""

    name = "dissipativity-paper"
    inequality = DissipativityInequality
    certificate_kind = inequality.certificate.kind


class H2Paper(AbstractPaperMethod):
    """It reports its objective, which may exceed what X certifies."""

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

"""From a problem to a certificate: build the inequalities, solve them, and repair the answer."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.analysis.disturbance import check_excitation_lies_on, excites_topics_alike
from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate
from jaxrec.linalg.sparse import Matrix, TiledMatrix, join_tiles
from jaxrec.model.modes import by_modes, is_separable, lift_tiles, map_modes
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.frozen import Withheld
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.layout import Batches, Layout, layout_of
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.inequalities.program import AbstractSolver, Inequality, Program, Solution, build_program
from jaxrec.synthesis.inequalities.repair import repair


class Candidate(eqx.Module):
    """A solver's answer as matrices on the whole network, before any repair or check."""

    gain: TiledMatrix
    X: TiledMatrix
    transfers: Batches | None
    bound: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    gap: Float[Array, ""]
    state: Any
    history: dict[str, Array] | None


class LMI(eqx.Module):
    """One design on one structure, by one solver, whose `plan` is for `planned_topics` topics."""

    inequality: Inequality = eqx.field(static=True)
    layout: Layout
    solver: AbstractSolver
    excitation: Matrix | None = None
    plan: Any = None
    planned_topics: int = eqx.field(static=True, default=0)

    def solve(self, problem: Problem, weights: Weights | FreeWeights) -> Candidate:
        """Solves by topic modes where that is possible."""
        if not self.solver.traceable:
            return self.planned(problem.topics, weights).solve_as_planned(problem, weights)
        if isinstance(self.layout.source, Withheld) and self.planned_topics == problem.topics:
            return _whole(problem, self, weights)  # another plan would tie the program to this graph
        return by_modes(
            _by_modes if excites_topics_alike(self.excitation) else _whole, _whole, problem, self, weights
        )

    def uses_modes(self, problem: Problem) -> bool:
        """Whether `solve` is known, without tracing, to work by topic modes."""
        return self.solver.traceable and is_separable(problem) and excites_topics_alike(self.excitation)

    def planned(self, topics: int, weights: Any) -> "LMI":
        """The design ready for `solve_as_planned`: on all topics, or with 1, on a topic mode."""
        plan = self.plan
        if topics != self.planned_topics:
            plan = self.solver.plan(self.layout, topics, self.inequality, self.layout.is_free(weights))
        return dataclasses.replace(self.for_topics(topics), plan=plan, planned_topics=topics)

    def for_topics(self, topics: int) -> "LMI":
        """An excitation that treats all topics alike, cut down to a topic mode or spread back out."""
        if not isinstance(self.excitation, TiledMatrix) or self.excitation.values.shape[1] == topics:
            return self
        values = jnp.repeat(self.excitation.values[:, :1], topics, axis=1)
        return dataclasses.replace(self, excitation=TiledMatrix(self.excitation.pattern, values))

    def solve_as_planned(
        self, problem: Problem, weights: Weights | FreeWeights, warm: Any = None
    ) -> Candidate:
        program = build_program(problem, self.layout, weights, self.inequality, self.excitation, self.plan)
        found = read_solution(program, self.solver.solve(program, warm))
        return dataclasses.replace(found, gain=found.gain.scaled(1 / problem.dynamics.responsiveness))

    def repaired(
        self, problem: Problem, weights: Weights | FreeWeights, candidate: Candidate
    ) -> tuple[TiledMatrix, AbstractLyapunovCertificate]:
        shares = self.layout.normalized(weights) if isinstance(weights, Weights) else None
        certificate = self.inequality.certificate(
            candidate.X, self.excitation, self.layout, shares, candidate.transfers
        )
        return repair(problem, self.inequality, candidate.gain, certificate)


def prepare_lmi(
    problem: Problem,
    structure: Structure,
    inequality: Inequality,
    solver: AbstractSolver,
    excitation: Matrix | None,
    spare: bool = False,
) -> LMI:
    check_excitation_lies_on(problem, excitation, structure.subsets.pattern, "cluster")
    return LMI(inequality, layout_of(structure, spare), solver, excitation)


@compiled
def read_solution(program: Program, solution: Solution) -> Candidate:
    layout = program.layout
    gains = [clusters.gain(point) for clusters, point in zip(program.batches, solution.points, strict=True)]
    gain = TiledMatrix(layout.pattern, layout.index.merge(gains))
    X = TiledMatrix(layout.pattern, layout.index.merge([point.X for point in solution.points]))
    return Candidate(
        gain.on(_gain_pattern(layout, program.inequality)),
        X.on(layout.blocks),
        tuple(point.transfer for point in solution.points) if program.free else None,  # type: ignore[misc]
        jnp.sum(jnp.array(list(map(program.inequality.objective, program.batches, solution.points)))),
        solution.converged,
        solution.steps,
        solution.gap,
        solution.state,
        solution.history,
    )


def _gain_pattern(layout: Layout, inequality: Inequality) -> Pattern:
    return layout.mask if "Y" in inequality.variables else layout.blocks


def lift_candidate(problem: Problem, lmi: LMI, modes: Candidate) -> Candidate:
    """One candidate for all topics, from a stack of candidates for the topic modes."""
    lift = partial(lift_tiles, problem)
    gain = TiledMatrix(_gain_pattern(lmi.layout, lmi.inequality), lift(modes.gain.values[..., 0, 0]))
    X = TiledMatrix(lmi.layout.blocks, lift(modes.X.values[..., 0, 0]))
    transfers = jax.tree.map(lambda stack: join_tiles(lift(stack)), modes.transfers)
    history = modes.history and {
        name: rows.sum(0) if name == "bound" else rows.max(0) for name, rows in modes.history.items()
    }
    outcome = modes.bound.sum(), modes.converged.all(), modes.steps.max(), modes.gap.max()
    return Candidate(gain, X, transfers, *outcome, modes.state, history)


def _whole(problem: Problem, lmi: LMI, weights: Weights | FreeWeights) -> Candidate:
    return _solve_whole(problem, lmi.planned(problem.topics, weights), weights)


def _by_modes(problem: Problem, lmi: LMI, weights: Weights | FreeWeights) -> Candidate:
    return _solve_modes(problem, lmi.planned(1, weights), weights)


@compiled
def _solve_whole(problem: Problem, lmi: LMI, weights: Weights | FreeWeights) -> Candidate:
    # The two routes must return the same shapes, and their warm starts differ.
    return dataclasses.replace(lmi.solve_as_planned(problem, weights), state=None)


@compiled
def _solve_modes(problem: Problem, lmi: LMI, weights: Weights | FreeWeights) -> Candidate:
    return lift_candidate(problem, lmi, map_modes(lambda mode: _solve_whole(mode, lmi, weights), problem))

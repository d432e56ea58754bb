"""One step of tuning: solve, evaluate, differentiate, update. With the native solver it is one program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec._snapshot import snapshot
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.analysis.estimated_cost import probe_cost
from jaxrec.analysis.exact_cost import gain_cost, require_dense
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import DenseMatrix, Matrix
from jaxrec.model.modes import map_modes
from jaxrec.model.problem import Problem
from jaxrec.structure.weights import Weights
from jaxrec.studies.descent import AbstractDescent, Search
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.inequalities.lmi import LMI, Candidate, lift_candidate
from jaxrec.synthesis.methods.base import Task
from jaxrec.synthesis.methods.lmi import proposal_of
from jaxrec.synthesis.solvers.native import NativeSolver
from jaxrec.synthesis.synthesize import checked_design

# Near the optimum, longer steps than after this many halvings only starve some cluster of a hub.
_CAUTIOUS_HALVINGS = 3
# A share below e to this power only harms the solver's conditioning.
_LEAST_LOGARITHM = -18.0
# Stopping the native solver this far from the optimum rounds off the kinks where the binding clusters
# change, so that clusters that are about to bind get a gradient too.
_SMOOTHING = 1e-2


class Objective(eqx.Module):
    """What is minimised: the cost, the bound, or the user's function of a design.

    Attributes:
        estimated: whether the cost comes from random probes, the same ones at every step.
    """

    name: str = eqx.field(static=True)
    function: Callable[[Design], Any] | None = None
    estimated: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, objective: str | Callable[[Design], Any], problem: Problem, start: Design) -> "Objective":
        if not callable(objective):
            return cls(objective, estimated=problem.states > thresholds.EXACT_STATES)
        function, result = snapshot(objective, start, "objective", "a Design")
        if getattr(result, "shape", None) != ():
            found = getattr(result, "shape", type(result).__name__)
            raise InputError(f"The objective must return one number, as a JAX scalar, not {found}.")
        return cls("function", function)

    @eqx.filter_jit
    def cost(self, problem: Problem, gain: Matrix, excitation: Matrix | None) -> Float[Array, ""]:
        """Infinite if it cannot be found, so that the search turns back."""
        if self.estimated and not isinstance(excitation, DenseMatrix):
            B0 = None if excitation is None else jnp.sqrt(excitation.diagonal()).ravel()
            estimate = probe_cost(problem, gain, B0=B0)
            return jnp.where(estimate.converged, estimate.value, jnp.inf)
        require_dense(problem, "Tuning against the exact cost", "Use a diagonal B0, or objective = 'bound'.")
        return gain_cost(problem, gain.dense(), excitation)

    def of_design(self, problem: Problem, design: Design, disturbance: Any) -> float:
        if self.name == "cost":
            return float(self.cost(problem, design.controller.feedback, excitation_of(problem, disturbance)))
        value: Any = design.bound if self.function is None else self.function(design)
        return float(value)


class Descent(AbstractDescent):
    """Positions are the logarithms of β and θ."""

    problem: Problem
    lmi: LMI
    objective: Objective
    tolerance: float
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    modal: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, lmi: LMI, weights: Weights, *settings: Any) -> "Descent":
        """`settings` are the objective, the tolerance and the optimizer."""
        if isinstance(lmi.solver, NativeSolver) and lmi.solver.tolerance is None:
            lmi = dataclasses.replace(lmi, solver=dataclasses.replace(lmi.solver, tolerance=_SMOOTHING))
        modal = lmi.uses_modes(problem)
        return cls(problem, lmi.planned(1 if modal else problem.topics, weights), *settings, modal=modal)  # type: ignore[misc,arg-type]

    def start(self, weights: Weights) -> Search:
        position = self.projected(jax.tree.map(lambda shares: jnp.log(jnp.maximum(shares, 1e-300)), weights))
        warm = self.lmi.solver.cold_state(self.lmi.plan)
        if self.modal:
            warm = jax.tree.map(lambda leaf: jnp.stack([leaf] * self.problem.topics), warm)
        return self.start_at(position, warm)

    def cautious_start(self, weights: Weights, value: float = jnp.inf) -> Search:
        """For weights that are nearly the best, and whose objective may be known."""
        halvings = jnp.array(_CAUTIOUS_HALVINGS, int)
        return dataclasses.replace(self.start(weights), halvings=halvings, best_value=jnp.array(value, float))

    def weights_at(self, position: Weights) -> Weights:
        return jax.tree.map(jnp.exp, position).normalized(self.lmi.layout.structure)

    def evaluate(self, position: Weights, warm: Any) -> tuple[Float[Array, ""], Candidate]:
        """The objective, with the solver's answer: a stack of them if it works by topic modes."""
        weights, lmi, problem = self.weights_at(position), self.lmi, self.problem
        candidate = self._solve(weights, warm)
        if self.objective.function is not None:
            whole = lift_candidate(problem, lmi, candidate) if self.modal else candidate
            task = Task(problem, lmi.layout.structure, weights, lmi.solver, None)
            proposal = proposal_of(task, lmi.for_topics(problem.topics), weights, whole)
            design = checked_design(problem, lmi.inequality.certificate.kind, proposal)
            return self.objective.function(design), candidate
        if self.objective.name == "bound":
            return candidate.bound.sum(), candidate
        if not self.modal:
            return self.objective.cost(problem, candidate.gain, lmi.excitation), candidate
        return map_modes(
            lambda mode, gain: self.objective.cost(mode, gain, lmi.excitation), problem, candidate.gain
        ).sum(), candidate

    def step(self, search: Search) -> tuple[Search, tuple[Array, ...]]:
        """The next state, and a row of the history."""
        (value, candidate), gradient = jax.value_and_grad(self.evaluate, has_aux=True)(
            search.position, search.warm
        )
        after, sound = self.advanced(
            search, value, gradient, lambda at: self.evaluate(at, search.warm)[0], candidate.converged.all()
        )
        warm = jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), candidate.state)
        row = (
            value,
            candidate.bound.sum(),
            optax.tree.norm(gradient),
            0.5**search.halvings,
            candidate.steps.max(),
        )
        return dataclasses.replace(after, warm=warm), row

    def _solve(self, weights: Weights, warm: Any) -> Candidate:
        if not self.modal:
            return self.lmi.solve_as_planned(self.problem, weights, warm)
        return map_modes(
            lambda mode, warm: self.lmi.solve_as_planned(mode, weights, warm), self.problem, warm
        )

    def projected(self, position: Weights) -> Weights:
        return jax.tree.map(
            lambda shares: jnp.maximum(jnp.log(shares), _LEAST_LOGARITHM), self.weights_at(position)
        )

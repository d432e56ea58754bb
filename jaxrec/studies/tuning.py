"""Tuning β and θ by gradient descent through the synthesis."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import equinox as eqx
import optax
import pandas as pd
from jaxtyping import ArrayLike

from jaxrec._guards import require_untraced
from jaxrec._warnings import collected, warn
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.errors import InputError, JaxrecError
from jaxrec.model.problem import Problem, check_problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.studies.checkpoint import Checkpoint
from jaxrec.studies.descent import Search, check_settings, descend
from jaxrec.studies.tuning_step import Descent, Objective
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.inequalities.free_split import weights_like
from jaxrec.synthesis.inequalities.lmi import prepare_lmi
from jaxrec.synthesis.inequalities.program import AbstractSolver
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod
from jaxrec.synthesis.methods.registry import names_of, resolve_method
from jaxrec.synthesis.solvers.by_name import resolve_solver
from jaxrec.synthesis.synthesize import synthesize

# Gradients shrink a thousandfold on the way from neutral weights, so Adam must forget their size sooner.
adam = partial(optax.adam, b2=0.99)
_DEFAULT_OPTIMIZER = adam(0.3)
HISTORY_COLUMNS = ("objective", "bound", "gradient_norm", "step_scale", "solver_steps")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes:
        design: the best certified design; `start` if nothing beat it.
        weights: those of `design`. They are free only if the start was, and nothing beat it.
        value, start_value: the objective for `design` and for `start`.
        start: the design with the weights that the search began from.
        history: a row for each step, with the columns objective, bound, gradient_norm, step_scale and
            solver_steps. Steps are not checked, and are solved less exactly than `design`.
        converged: whether the search stopped by itself, and not at `max_steps`.
    """

    design: Design
    weights: Weights | FreeWeights
    value: float
    start: Design
    start_value: float
    history: pd.DataFrame
    converged: bool

    def __repr__(self) -> str:
        ending = "converged" if self.converged else "not converged"
        return f"Tuning({self.start_value:.6g} → {self.value:.6g} in {len(self.history)} steps, {ending})"


def tune(
    problem: Problem,
    structure: Structure | None = None,
    weights: Weights | FreeWeights | str = "free",
    *,
    method: str = "dissipativity",
    objective: str | Callable[[Design], Any] = "cost",
    optimizer: optax.GradientTransformation | None = None,
    solver: AbstractSolver | str = "native",
    disturbance: ArrayLike | None = None,
    max_steps: int = 1000,
    tolerance: float = 1e-3,
    checkpoint: str | PathLike | None = None,
    progress: bool | Callable[[int, float], None] = True,
) -> Tuning:
    """Searches for the certificate weights whose design is best. It is never worse than the start.

    Args:
        problem: the network, its dynamics and the cost.
        structure: blocks, mask and clusters; `Structure(problem)` by default.
        weights: where to start. From `free`, the search starts at the weights that resemble the free split.
            From others it moves to those when it first stalls, if they are better; but not with your own
            objective or optimizer.
        method: `dissipativity` or `h2`.
        objective: `cost` (the exact Lyapunov cost, or on large networks an estimate from fixed random
            probes), `bound`, or your own differentiable function of a `Design`.
        optimizer: any Optax optimizer; Adam by default. It moves the logarithms of β and θ.
        solver: `native` or `cvxpy`, or a configured one.
        disturbance: B0 for `h2`, as in `exact_cost`.
        max_steps: the most steps of the search.
        tolerance: when twenty steps improve the objective by less than this, relatively, steps are halved.
            The search stops at the sixth time.
        checkpoint: a file that is kept up to date, and from which the same search resumes.
        progress: whether to show a bar on standard error, or a function of the step and the best value.

    Example:
        tuning = jaxrec.tune(problem, structure, "neutral", progress=False)
    """
    tuned_method = resolve_method(method)
    if not isinstance(tuned_method, AbstractLmiMethod):
        tunable = " and ".join(names_of(lambda other: isinstance(other, AbstractLmiMethod)))
        raise InputError(f"Only {tunable} have weights to tune, not {tuned_method.name!r}.")
    method, inequality = tuned_method.name, tuned_method.inequality
    check_settings(optimizer, max_steps, tolerance)
    check_problem(problem)
    require_untraced((problem, weights), "tune", "Differentiate synthesize instead.")
    if not callable(objective) and objective not in ("cost", "bound"):
        raise InputError(f"objective must be 'cost', 'bound' or a function of a design, not {objective!r}.")
    structure, solver = Structure(problem) if structure is None else structure, resolve_solver(solver)
    if solver.name == "admm":
        raise InputError('ADMM has no derivatives, so it cannot tune. Use solver="native" or "cvxpy".')

    def design_for(weights: Any) -> Design:
        return synthesize(problem, structure, weights, method=method, solver=solver, disturbance=disturbance)

    start = design_for(weights)
    goal = Objective.of(objective, problem, start)
    start_value = value = goal.of_design(problem, start, disturbance)
    weights = resolve_weights(weights, problem, structure)
    first = weights if isinstance(weights, Weights) else weights_like(problem, structure, inequality, start)
    lmi = prepare_lmi(problem, structure, inequality, solver, excitation_of(problem, disturbance))
    descent = Descent.of(problem, lmi, first, goal, tolerance, optimizer or _DEFAULT_OPTIMIZER)
    work = problem, structure, weights, method, solver, disturbance, goal.name, tolerance
    store = Checkpoint(checkpoint, work, [] if checkpoint is None else [value, *descent.rehearsal(first)])
    ours = optimizer is None and not callable(objective)

    def after_first_stall(search: Search) -> Search:
        """A free split has the least bound of all weights, so those like it are seldom far from the best."""
        if not ours or not isinstance(weights, Weights):
            return search
        with suppress(JaxrecError), collected():
            like = weights_like(problem, structure, inequality, design_for("free"))
            if (found := goal.of_design(problem, design_for(like), disturbance)) < search.best_value:
                return descent.cautious_start(like, found)
        return search

    one_step = eqx.filter_jit(Descent.step) if solver.traceable else Descent.step

    def step(search: Search) -> tuple[Search, tuple]:
        after, row = one_step(descent, search)
        return after_first_stall(after) if after.halvings == 1 and search.halvings == 0 else after, row

    begin = descent.cautious_start if ours and not isinstance(weights, Weights) else descent.start
    search, rows = descend(step, begin(first), store, max_steps, "Tuning", progress)

    design, best = start, weights
    if math.isfinite(search.best_value):
        tuned = descent.weights_at(search.best)
        candidate = design_for(tuned)
        tuned_value = goal.of_design(problem, candidate, disturbance)
        if tuned_value < start_value:
            design, best, value = candidate, tuned, tuned_value
    converged = bool(search.finished) and math.isfinite(search.best_value)
    if not converged:
        cause = "Allow more steps." if math.isfinite(search.best_value) else "The objective was never finite."
        warn(f"Tuning stopped after {len(rows)} steps without converging. {cause}")
    history = pd.DataFrame(rows, columns=HISTORY_COLUMNS).astype({"solver_steps": int}).rename_axis("step")
    return Tuning(design, best, value, start, start_value, history, converged)

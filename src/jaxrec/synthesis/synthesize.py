"""The one entry point to every design."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxrec._tracing import is_concrete
from jaxrec.errors import AssumptionError, ConvergenceError, InputError, JaxrecWarning
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.assumptions import check_assumptions, is_well_posed
from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.synthesis import baselines
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.disturbance import excitation_of
from jaxrec.synthesis.evaluation import require_dense
from jaxrec.synthesis.lmi import LMI, Candidate, Certified, prepare_lmi
from jaxrec.synthesis.polished import Polished, polish
from jaxrec.synthesis.program import AbstractSolver
from jaxrec.synthesis.solvers.choice import resolve_solver
from jaxrec.synthesis.steady_state import settling_controller, steady_state

LMI_METHODS = ("dissipativity", "h2")
PRINTED_METHODS = ("dissipativity-paper", "h2-paper")
METHODS = ("riccati", *LMI_METHODS, *PRINTED_METHODS, "feedforward", "truncated", "polished")
DISTURBED_METHODS = ("h2", "h2-paper", "polished")
_REPAIR_ALLOWANCE = 1e-3


def synthesize(
    problem: Problem,
    structure: Structure | None = None,
    weights: Weights | FreeWeights | str = "free",
    *,
    method: str = "dissipativity",
    solver: AbstractSolver | str = "native",
    disturbance: ArrayLike | None = None,
) -> Design:
    """Designs a policy that takes opinions to the optimal steady state.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `design.status`. Otherwise a design
    that is unusable raises, and one that is merely unconverged or unstable warns.

    Args:
        structure: blocks, mask and clusters; `Structure(problem)` by default.
        weights: `free`, `neutral`, `strength`, or `Weights`.
        method: one of `METHODS`.
        solver: `native`, `cvxpy`, `admm`, or a configured solver such as `NativeSolver(tolerance=1e-8)`.
        disturbance: B0 for the H2 designs and `polished`, as in `exact_cost`.
    """
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose among {', '.join(METHODS)}.")
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a jaxrec.Problem, such as jaxrec.Problem(graph), not {type(problem).__name__}."
        )
    if disturbance is not None and method not in DISTURBED_METHODS:
        raise InputError(
            f"{method} takes no disturbance. Leave it out, or use {' or '.join(DISTURBED_METHODS)}."
        )
    solver = resolve_solver(solver)
    if method in ("riccati", "feedforward"):
        return _reported(problem, _baseline(problem, None, method))
    structure = Structure(problem) if structure is None else structure
    if not isinstance(structure, Structure):
        raise InputError(f"Expected a jaxrec.Structure, not {type(structure).__name__}.")
    structure.check_fits(problem)
    if method == "truncated":
        return _reported(problem, _baseline(problem, structure, method))
    weights = resolve_weights(weights, problem, structure)
    excitation = excitation_of(problem, disturbance)
    if method == "polished":

        def dissipative_gain() -> TiledMatrix:
            lmi = prepare_lmi(problem, structure, weights, "dissipativity", solver, None)
            return lmi.solve(problem, weights).gain

        polished = polish(problem, structure.agent_mask, excitation, dissipative_gain)
        return _reported(problem, _polished_design(problem, polished))
    if method in PRINTED_METHODS:
        from jaxrec.synthesis.printed import solve_printed  # imports CVXPY

        certified, converged, steps = solve_printed(problem, structure, weights, method, solver, excitation)
        return _reported(problem, certified_design(problem, method, "cvxpy", certified, converged, steps))
    lmi = prepare_lmi(problem, structure, weights, method, solver, excitation)
    candidate = lmi.solve(problem, weights)
    certified = lmi.certify(problem, weights, candidate)
    return _reported(problem, _lmi_design(problem, lmi, candidate, certified))


def disturbance_for(method: str, disturbance: ArrayLike | None) -> ArrayLike | None:
    """A study's disturbance, if this method is designed for one."""
    return disturbance if method in DISTURBED_METHODS else None


@eqx.filter_jit
def _lmi_design(problem: Problem, lmi: LMI, candidate: Candidate, certified: Certified) -> Design:
    # An answer that needed a costly repair was not as close to the optimum as its solver thought.
    allowance = jnp.fmax(_REPAIR_ALLOWANCE, candidate.gap)
    converged = candidate.converged & (certified.bound <= (1 + allowance) * candidate.bound)
    target, settled = lmi.solver.steady_state(problem, lmi.layout.structure)
    design = certified_design(
        problem, lmi.kind, lmi.solver.name, certified, converged & settled, candidate.steps, target
    )
    history = jax.tree.map(
        lambda row: jnp.where(jnp.arange(len(row)) < candidate.steps, row, jnp.nan), candidate.history
    )
    return dataclasses.replace(design, history=history)


@eqx.filter_jit
def certified_design(
    problem: Problem,
    method: str,
    solver: str,
    certified: Certified,
    converged: Array,
    steps: Array,
    target: Array | None = None,
) -> Design:
    status = jnp.where(converged, Status.SUCCESS.value, Status.UNCONVERGED.value)
    status = jnp.where(certified.holds, status, Status.UNCERTIFIED.value)
    design = _design(problem, method, certified.gain, status, target)
    bound = jnp.where(design.status == Status.ILL_POSED.value, jnp.nan, certified.bound)
    return dataclasses.replace(
        design, solver=solver, bound=bound, certificate=certified.certificate, steps=steps
    )


def _baseline(problem: Problem, structure: Structure | None, method: str) -> Design:
    if method != "feedforward":
        require_dense(problem, f"The {method} design", "Use dissipativity or h2, which stay sparse.")
    if method == "riccati":
        return _uncertified_design(problem, method, baselines.riccati_gain(problem), True)
    gain = (
        baselines.zero_gain(problem)
        if structure is None
        else baselines.truncated_gain(problem, structure.agent_mask)
    )
    stable = baselines.is_stable(problem, gain)
    return _uncertified_design(problem, method, gain, stable)


@eqx.filter_jit
def _uncertified_design(problem: Problem, method: str, gain: Matrix, stable: Bool[ArrayLike, ""]) -> Design:
    return _design(problem, method, gain, jnp.where(stable, Status.SUCCESS.value, Status.UNSTABLE.value))


@eqx.filter_jit
def _polished_design(problem: Problem, polished: Polished) -> Design:
    status = jnp.where(polished.converged, Status.SUCCESS.value, Status.UNCONVERGED.value)
    return dataclasses.replace(_design(problem, "polished", polished.gain, status), steps=polished.steps)


def _design(
    problem: Problem, method: str, gain: Matrix, status: Int[Array, ""], target: Array | None = None
) -> Design:
    target = steady_state(problem) if target is None else target
    controller = settling_controller(problem, gain, target)
    unsolved = ~jnp.isfinite(controller.offset).all() & (status != Status.UNCERTIFIED.value)
    status = jnp.where(unsolved, Status.UNSOLVED.value, status)
    posed = is_well_posed(problem.dynamics, problem.cost) & problem.reduced().convex
    status = jnp.where(posed, status, Status.ILL_POSED.value)
    return Design(method, None, controller, target, status, roster=problem.network.roster)


def _reported(problem: Problem, design: Design) -> Design:
    """Outside a batch, failure is an exception."""
    if not is_concrete(design.status):
        return design
    status = Status(int(design.status))
    message = f"{design.method}: {status.reason}."
    if status == Status.ILL_POSED:
        if is_concrete(problem):
            check_assumptions(problem.dynamics, problem.cost, problem.initial, problem.groups)
        raise AssumptionError(
            f"{message} Build it with jaxrec.Problem, outside jit and grad, to learn which."
        )
    if status in (Status.UNCERTIFIED, Status.UNSOLVED):
        raise ConvergenceError(f"{message} Try normalize = 'rows', other weights or another solver.")
    if status == Status.UNCONVERGED:
        remedy = (
            "The gain is stable, and jaxrec.structured_lqr can go on from it."
            if design.method == "polished"
            else "Allow the solver more steps or a looser tolerance."
        )
        warnings.warn(f"{message} {remedy}", JaxrecWarning, stacklevel=3)
    if status == Status.UNSTABLE:
        warnings.warn(
            f"{message} Use dissipativity or h2, which certify stability.", JaxrecWarning, stacklevel=3
        )
    return design

"""The one entry point to every design: ask the method, check its answer, and report how it ended."""

import dataclasses
import warnings
from operator import attrgetter

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrec._tracing import is_concrete
from jaxrec.analysis.stability import is_stable
from jaxrec.analysis.steady_state import settling_controller, steady_state
from jaxrec.errors import AssumptionError, ConvergenceError, InputError, JaxrecWarning
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.assumptions import check_assumptions, is_well_posed
from jaxrec.model.controller import Controller
from jaxrec.model.problem import Problem, check_problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.inequalities.program import AbstractSolver
from jaxrec.synthesis.methods.base import AbstractMethod, AbstractOwnMethod, Proposal, Task
from jaxrec.synthesis.methods.registry import Method, names_of, resolve_method
from jaxrec.synthesis.solvers.by_name import resolve_solver


def synthesize(
    problem: Problem,
    structure: Structure | None = None,
    weights: Weights | FreeWeights | str = "free",
    *,
    method: Method = "dissipativity",
    solver: AbstractSolver | str = "native",
    disturbance: ArrayLike | None = None,
) -> Design:
    """Designs a policy that takes opinions to the optimal steady state.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `design.status`. Otherwise a design
    that is unusable raises, and one that is merely unconverged or unstable warns.

    Args:
        problem: the network, its dynamics and the cost.
        structure: blocks, mask and clusters; `Structure(problem)` by default.
        weights: how a certificate is split among the clusters: `free`, `neutral`, `strength`, or `Weights`.
        method: a name, such as `sparse-riccati` for a local gain near the optimum, or your own
            `AbstractMethod`.
        solver: `native`, `cvxpy`, `admm`, or a configured solver such as `NativeSolver(tolerance=1e-8)`.
        disturbance: B0 for the H2 designs and `polished`, as in `exact_cost`.

    Example:
        design = jaxrec.synthesize(problem, method="h2")
        print(design.bound, design.controller(problem.initial))
    """
    method = resolve_method(method)
    check_problem(problem)
    if disturbance is not None and not method.takes_disturbance:
        others = " or ".join(names_of(attrgetter("takes_disturbance")))
        raise InputError(f"{method.name} takes no disturbance. Leave it out, or use {others}.")
    task = Task(problem, structure, weights, resolve_solver(solver), disturbance)
    design = checked_design(problem, method.name, method.propose(task))
    if is_concrete(design.status):
        _report(task, method, design)
    return design


def checked_design(problem: Problem, method: str, proposal: Proposal) -> Design:
    """No method's word is taken: its certificate is checked, or else its loop is tested for stability."""
    target = steady_state(problem) if proposal.target is None else proposal.target
    offset, status = _settled(problem, proposal.gain, target, jnp.asarray(proposal.converged))
    design = Design(
        method,
        proposal.solver,
        Controller(proposal.gain, offset, problem.reduced().cross),
        target,
        status,
        steps=proposal.steps,
        history=proposal.history,
        roster=problem.network.roster,
    )
    if proposal.certificate is None:
        stable = proposal.stable or is_stable(problem, proposal.gain)
        return dataclasses.replace(design, status=_worsened(design.status, stable, Status.UNSTABLE))
    holds, bound = map(jnp.asarray, proposal.certificate.check(problem, design.controller))
    status, bound = _status_and_bound(
        design.status, holds, bound, proposal.least_bound, proposal.expected_bound
    )
    return dataclasses.replace(design, status=status, bound=bound, certificate=proposal.certificate)


@eqx.filter_jit
def _settled(problem: Problem, gain: Matrix, target: Array, converged: Array) -> tuple[Array, Array]:
    """The offset, and the status so far."""
    offset = settling_controller(problem, gain, target).offset
    status = jnp.where(converged, Status.SUCCESS.value, Status.UNCONVERGED.value)
    status = jnp.where(jnp.isfinite(offset).all(), status, Status.UNSOLVED.value)
    posed = is_well_posed(problem.dynamics, problem.cost) & problem.reduced().convex
    return offset, jnp.where(posed, status, Status.ILL_POSED.value)


@eqx.filter_jit
def _worsened(status: Array, holds: ArrayLike, otherwise: Status) -> Array:
    return jnp.where(holds, status, jnp.maximum(status, otherwise.value))


@eqx.filter_jit
def _status_and_bound(
    status: Array, holds: Array, bound: Array, least: ArrayLike, expected: ArrayLike
) -> tuple[Array, Array]:
    posed, holds = status != Status.ILL_POSED.value, holds & jnp.isfinite(bound)
    status = _worsened(status, bound <= expected, Status.UNCONVERGED)
    status = jnp.where(posed & ~holds, Status.UNCERTIFIED.value, status)
    return status, jnp.where(posed & holds, jnp.maximum(bound, least), jnp.nan)


def _report(task: Task, method: AbstractMethod, design: Design) -> None:
    """Outside a batch, failure is an exception."""
    problem, status = task.problem, Status(int(design.status))
    message, own = f"{design.method}: {status.reason}.", isinstance(method, AbstractOwnMethod)
    if status == Status.ILL_POSED:
        if is_concrete(problem):
            check_assumptions(problem.dynamics, problem.cost, problem.initial, problem.groups)
        raise AssumptionError(
            f"{message} Build it with jaxrec.Problem, outside jit and grad, to learn which."
        )
    if status in (Status.UNCERTIFIED, Status.UNSOLVED):
        remedy = "Try normalize = 'rows', other weights or another solver."
        raise ConvergenceError(
            f"{message} {remedy if own else 'Check what its gain and certificate return.'}"
        )
    caveats = []
    if status == Status.UNCONVERGED:
        caveats.append(f"{message} {method.if_unconverged}")
    if status == Status.UNSTABLE:
        caveats.append(f"{message} Use dissipativity or h2, which certify stability.")
    doubtful = not own and method.local and is_concrete(design.controller.feedback)
    if doubtful and (breach := task.structure.breach(design.controller, problem.agents)):
        caveats.append(f"{design.method}: {breach}. Keep to structure.agent_mask, or set local = False.")
    for caveat in caveats:
        warnings.warn(caveat, JaxrecWarning, stacklevel=3)

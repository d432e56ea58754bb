"""The one entry point to every design: ask the method, check its answer, and report how it ended."""

import dataclasses
import warnings
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.stability import is_stable
from jaxrec.analysis.steady_state import closed_loop_equilibrium, settling_controller, steady_state
from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate
from jaxrec.errors import AssumptionError, ConvergenceError, InputError, JaxrecWarning
from jaxrec.model.assumptions import check_assumptions, is_well_posed
from jaxrec.model.controller import controller_for
from jaxrec.model.problem import Problem, check_problem
from jaxrec.policies.platform_policy import platform_policy
from jaxrec.policies.stability import stability
from jaxrec.policies.taming import tamed_gain
from jaxrec.programs.shared import deferring
from jaxrec.programs.trees import finished
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.inequalities.program import AbstractSolver
from jaxrec.synthesis.methods.base import AbstractMethod, AbstractOwnMethod, Proposal, Task
from jaxrec.synthesis.methods.registry import Method, check_honoured, names_of, resolve_method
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
        problem: the network, its dynamics, the cost and any platform.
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
    check_problem(problem, ideal=False)
    if problem.platform is not None:
        check_honoured([method])
    problem = with_agents_chosen(problem)
    if disturbance is not None and not method.takes_disturbance:
        others = " or ".join(names_of(attrgetter("takes_disturbance")))
        raise InputError(f"{method.name} takes no disturbance. Leave it out, or use {others}.")
    task = Task(problem, structure, weights, resolve_solver(solver), disturbance)
    proposal = method.propose(task)
    if problem.platform is not None:
        design = _platform_design(problem, method, finished(proposal))
    else:
        design = checked_design(
            problem, method.name, _without_offset(problem, proposal) if method.myopic else proposal
        )
    if is_concrete(design.status):
        _report(task, method, design)
    return design


def checked_design(problem: Problem, method: str, proposal: Proposal) -> Design:
    """No method's word is taken: its certificate is checked, or else its loop is tested for stability."""
    certificate = proposal.certificate
    verdict: Any = None
    with deferring():
        if type(certificate).__module__.startswith("jaxrec.") and isinstance(
            certificate, AbstractLyapunovCertificate
        ):
            verdict = certificate.check_gain(problem, proposal.gain)
        target = steady_state(problem) if proposal.target is None else proposal.target
        plant = problem.reduced()
        controller = settling_controller(problem, proposal.gain, target)
    proposal, plant, target, controller, verdict = finished((proposal, plant, target, controller, verdict))
    certificate, posed = proposal.certificate, is_well_posed(problem.dynamics, problem.cost)
    if certificate is None:
        verdict = proposal.stable or is_stable(problem, proposal.gain), None
    elif verdict is None:
        verdict = certificate.check(problem, controller)
    status, bound = _status_and_bound(proposal, [posed, plant.convex], controller.offset, *verdict)
    return Design(
        method,
        proposal.solver,
        controller,
        target,
        status,
        bound,
        certificate,
        proposal.steps,
        proposal.history,
        roster=problem.network.roster,
    )


def _without_offset(problem: Problem, proposal: Proposal) -> Proposal:
    controller = controller_for(problem, proposal.gain, untraced_arrays(np.zeros(problem.states)))
    return dataclasses.replace(proposal, target=closed_loop_equilibrium(problem, controller))


def _platform_design(problem: Problem, method: AbstractMethod, proposal: Proposal) -> Design:
    """A certificate is for the ideal loop, so none is kept."""
    if method.myopic and problem.constraints.opinion_limits is not None:
        raise InputError(
            "myopic does not look ahead, so it cannot keep limits on opinions. Use sparse-riccati."
        )
    policy, target = platform_policy(problem, proposal.gain, method.myopic), steady_state(problem)
    proof = stability(problem, policy) if is_concrete(problem, policy) else None
    if (
        proof is not None
        and not proof.stable
        and method.yields_to_proof
        and (tamed := tamed_gain(problem, policy))
    ):
        policy = platform_policy(problem, tamed[0])
        proof = stability(problem, policy)
        message = f"{method.name}: for a proof of stability, feedback is weakened for {tamed[1]:,} of the"
        warnings.warn(f"{message} agents. The steady state is the same.", JaxrecWarning, stacklevel=3)
    stable = is_stable(problem, policy.feedback) if proof is None else proof.stable
    posed = [is_well_posed(problem.dynamics, problem.cost), problem.reduced().convex]
    xp, solved = with_namespace((policy.offset, target))
    status, _ = _status_and_bound(proposal, posed, xp.append(*solved), stable, None)
    roster = problem.network.roster
    return Design(
        method.name,
        proposal.solver,
        policy,
        target,
        status,
        steps=proposal.steps,
        roster=roster,
        stability=proof,
    )


def _status_and_bound(
    proposal: Proposal, posed: list, offset: Array, holds: Any, bound: Any
) -> tuple[Array, Any]:
    """`holds` is the certificate's verdict; or if there is no bound, whether the loop is stable."""
    claims = proposal.converged, proposal.least_bound, proposal.expected_bound
    xp, ((converged, least, expected), posed, offset, holds, bound) = with_namespace(
        (claims, posed, offset, holds, bound)
    )
    ill_posed, unsolved = ~xp.all(xp.array(posed)), ~xp.isfinite(offset).all()
    if bound is None:
        faults = {Status.UNSOLVED: unsolved, Status.UNSTABLE: xp.logical_not(holds)}
    else:
        holds, converged = xp.logical_and(holds, xp.isfinite(bound)), converged & (bound <= expected)
        faults = {Status.UNCERTIFIED: ~holds, Status.UNSOLVED: unsolved}
        bound = xp.where(holds & ~ill_posed, xp.maximum(bound, least), xp.nan)
    faults = {Status.ILL_POSED: ill_posed, **faults, Status.UNCONVERGED: xp.logical_not(converged)}
    status = xp.asarray(Status.SUCCESS.value)
    for fault, found in reversed(faults.items()):
        status = xp.where(found, fault.value, status)
    return untraced_arrays((status, bound))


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
    if status == Status.UNSTABLE and design.stability is not None:
        caveats.append(f"{design.method}: {design.stability.reason}")
    elif status == Status.UNSTABLE:
        caveats.append(f"{message} Use dissipativity or h2, which certify stability.")
    doubtful = not own and method.local and is_concrete(design.controller.feedback)
    if doubtful and (breach := task.structure.breach(design.controller, problem.agents)):
        caveats.append(f"{design.method}: {breach}. Keep to structure.agent_mask, or set local = False.")
    for caveat in caveats:
        warnings.warn(caveat, JaxrecWarning, stacklevel=3)

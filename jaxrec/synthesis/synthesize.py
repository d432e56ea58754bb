"""The one entry point to every design: ask the method, check its answer, and report how it ended."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrec._guards import expect
from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec._warnings import warn
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.stability import is_stable
from jaxrec.certificates.base import AbstractCertificate
from jaxrec.errors import AssumptionError, ConvergenceError, InputError
from jaxrec.model.assumptions import check_assumptions, is_well_posed
from jaxrec.model.controller import Controller
from jaxrec.model.own_dynamics import linearity
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem, check_problem, warn_if_nonlinear
from jaxrec.policies.checking import checked_policy
from jaxrec.policies.stability import obstacle_to_proof, stability, unproved
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.inequalities.program import AbstractSolver
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task
from jaxrec.synthesis.methods.registry import Method, check_honoured, is_built_in, names_of, resolve_method
from jaxrec.synthesis.solvers.by_name import resolve_solver


def synthesize(
    problem: Problem,
    structure: Structure | None = None,
    weights: Weights | FreeWeights | str = "free",
    *,
    method: Method = "dissipativity",
    solver: AbstractSolver | str = "native",
    disturbance: ArrayLike | None = None,
    draws: Mapping[str, Any] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    horizon: float | None = None,
) -> Design:
    """Designs a policy that takes opinions to the optimal steady state.

    Works under `jit`, `vmap` and `grad`, where a failure shows in `design.status`. Otherwise a design
    that is unusable raises, and one that is merely unconverged or unstable warns.

    Args:
        problem: the network, its dynamics, the cost and any platform.
        structure: blocks, mask and clusters; `Structure(problem)` by default.
        weights: how a certificate is split among the clusters: `free`, `neutral`, `strength`, or `Weights`.
        method: a name, such as `sparse-riccati` for a local gain near the optimum, your own
            `AbstractMethod`, or a `Given` policy.
        solver: `native`, `cvxpy`, `admm`, or a configured solver such as `NativeSolver(tolerance=1e-8)`.
        disturbance: B0 for the H2 designs and `polished`, as in `exact_cost`.
        draws, ranges, horizon: for `robust` and `trained`, as in `train`.

    Example:
        design = jaxrec.synthesize(problem, method="h2")
        print(design.bound, design.controller(problem.initial))
    """
    method = resolve_method(method)
    check_problem(problem, linear=False, ideal=False)
    if not (method.honours_response and problem.dynamics.has_response):
        warn_if_nonlinear(problem.dynamics, 3)
    check_honoured(problem, [method])
    problem = with_agents_chosen(problem)
    if disturbance is not None and not method.takes_disturbance:
        others = " or ".join(names_of(attrgetter("takes_disturbance")))
        raise InputError(f"{method.name} takes no disturbance. Leave it out, or use {others}.")
    task = Task(method.model_of(problem), structure, weights, resolve_solver(solver), disturbance)
    training = {"draws": draws, "ranges": ranges, "horizon": horizon}
    for name in (name for name, value in training.items() if value is not None):
        if not method.is_trained:
            raise InputError(f"{method.name} takes no {name}. Leave that out, or use robust or trained.")
        setattr(task, name, training[name])
    task.prepared = method.prepare(task)
    design = design_for(problem, task, method)
    if is_concrete(design.status):
        _report(task, method, design)
    return design


def design_for(problem: Problem, task: Task, method: AbstractMethod) -> Design:
    """For a task that is prepared, and judged on this problem. A failure shows in the status."""
    proposal = method.propose(task)
    expect(proposal, Proposal, f"a jaxrec.Proposal from the propose of {method.name}")
    expect(
        proposal.certificate, AbstractCertificate | None, f"a jaxrec.AbstractCertificate from {method.name}"
    )
    return checked_design(problem, method.name, proposal)


def checked_design(problem: Problem, method: str, proposal: Proposal) -> Design:
    """No method's word is taken: its certificate is checked, or else its loop is tested for stability."""
    policy, target = proposal.policy, proposal.steady_state
    checked_policy(problem, policy)
    # A certificate is for an affine policy on the ideal platform.
    affine = isinstance(policy, Controller)
    ideal = affine and problem.platform is None and not isinstance(policy, AbstractPolicy)
    certificate, proof = proposal.certificate if ideal else None, None
    if not ideal or linearity(problem.dynamics) is False:
        if obstacle := obstacle_to_proof(problem, policy):
            proof = unproved(obstacle)
        elif is_concrete(problem, policy):
            proof = stability(problem, policy)
    verdict: tuple
    if certificate is not None:
        verdict = certificate.check(problem.linear, policy)
    elif problem.dynamics.has_response:
        # No proof is no sign of instability here. Only a simulation can tell, and a study runs that.
        verdict = True, None
    elif proof is not None:
        # Likewise where no argument could apply.
        verdict = proof.stable or obstacle is not None, None
    else:
        cross = None if proposal.aims_at_optimum else policy.cross
        verdict = proposal.stable or is_stable(problem, policy.feedback, cross), None
    posed = [is_well_posed(problem.dynamics, problem.cost), problem.reduced().convex]
    solved = [policy.offset if affine else None, target]
    status, bound = _status_and_bound(proposal, posed, solved, *verdict)
    target = untraced_arrays(np.full(problem.initial.shape, np.nan)) if target is None else target
    found = policy, target, status, bound, certificate, proposal.steps, proposal.history
    roster, aims = problem.network.roster, proposal.aims_at_optimum
    return Design(method, proposal.solver, *found, roster=roster, stability=proof, aims_at_optimum=aims)


def _status_and_bound(
    proposal: Proposal, posed: list, solved: list, holds: Any, bound: Any
) -> tuple[Array, Any]:
    """`holds` is the certificate's verdict; or if there is no bound, whether the loop is stable."""
    claims = proposal.converged, proposal.least_bound, proposal.expected_bound
    xp, ((converged, least, expected), posed, solved, holds, bound) = with_namespace(
        (claims, posed, solved, holds, bound)
    )
    ill_posed = ~xp.all(xp.array(posed))
    unsolved = ~xp.all(xp.array([True, *(xp.isfinite(part).all() for part in solved if part is not None)]))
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
    message, own = f"{design.method}: {status.reason}.", is_built_in(method)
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
    doubtful = not own and method.local and isinstance(design.controller, Controller) and is_concrete(design)
    if doubtful and (breach := task.structure.breach(design.controller, problem.agents)):
        caveats.append(f"{design.method}: {breach}. Keep to structure.agent_mask, or set local = False.")
    for caveat in caveats:
        warn(caveat, 3)

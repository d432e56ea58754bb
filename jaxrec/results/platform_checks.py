"""What must hold of results whose loop is not the ideal, linear one."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import bicgstab, spsolve

from jaxrec import thresholds
from jaxrec.model.platform import nearest_allowed, offered_items
from jaxrec.model.problem import Problem
from jaxrec.policies.platform_policy import PlatformPolicy, myopic_policy, platform_policy
from jaxrec.policies.stability import stability
from jaxrec.results.checks import (
    BOUND_KEYS,
    RATIO_TOLERANCE,
    STABILITY_KEYS,
    Check,
    claimed,
    state_tolerance,
    tolerance,
)
from jaxrec.results.loading import Results, SavedDesign
from jaxrec.results.summary import DESIGNED
from jaxrec.synthesis.methods.learned import Robust
from jaxrec.synthesis.methods.myopic import Myopic

# Whether a check holds, and what it found.
Finding = tuple[bool, str]


def on_a_platform(results: Results, designs: Mapping[str, SavedDesign]) -> Iterator[Check]:
    """Also for people who respond nonlinearly. The offsets of those designs show in their long-run costs."""
    allowed, problem = state_tolerance(results), results.problem
    if results.aim is None:
        yield Check("steady state", "optimal", *_optimal(results, allowed))
    if problem.platform is not None:
        reached = [str(problem.agents[place]) for place in np.flatnonzero(problem.constraints.reach)]
        agrees = (
            isinstance(listed := results.summary.get("reach"), list) and list(map(str, listed)) == reached
        )
        finding = f"the summary lists {'those' if agrees else 'others than those'} reached"
        yield Check("platform", "reach", agrees, finding)
    for method, design in designs.items():
        policy: Any = design.controller
        if claimed(design.figures, BOUND_KEYS):
            yield Check(
                method, "bound", False, "a bound is claimed, but none holds on a platform or with a response"
            )
        yield from stable_as_claimed(method, problem, policy, design.figures)
        if design.figures["policy"] == DESIGNED and results.aim is None and method != Robust.name:
            yield Check(method, "offset", *_aims_rightly(results, policy, method == Myopic.name, allowed))


def _optimal(results: Results, tolerance: float) -> Finding:
    """The conditions of optimality, from the saved numbers and in SciPy. The program is strictly convex."""
    assert results.optimum is not None
    problem, platform, shape = results.problem, results.problem.constraints, results.steady_state.shape

    def flat(values: object) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), shape).ravel()

    z = flat(results.steady_state)
    w, multipliers = flat(results.optimum["recommendations"]), flat(results.optimum["multipliers"])
    cost, reached = problem.cost, flat(np.asarray(platform.reach)[:, None])
    A, d = problem.dynamics.drift_matrix().to_scipy().astype(float), flat(problem.dynamics.forcing)
    R = problem.ideal.reduced().R.to_scipy().astype(float)
    pull = reached * flat(problem.dynamics.responsiveness)
    steered, cross = A - scipy.sparse.diags_array(pull), -flat(cost.engagement) - 2 * flat(cost.mismatch)
    state = 2 * (flat(cost.deviation) + flat(cost.polarization) + flat(cost.mismatch))
    by_z = state * z + cross * w - 2 * flat(cost.deviation) * _solved(A, -d)
    by_w = 2 * (R @ w) + cross * z
    slope = by_w + pull * _solved(steered.T, -(by_z + (1 - reached) * by_w + multipliers))
    descended = nearest_allowed(platform, (w - slope / (2 * R.diagonal().max())).reshape(shape))  # type: ignore[arg-type]
    low, high = map(flat, platform.opinion_limits or (-np.inf, np.inf))
    faults = (
        z - _solved(steered, -d - pull * w),
        w - np.where(reached > 0, flat(descended), z),
        z - np.clip(z + multipliers / state, low, high),
    )
    worst = float(np.abs(faults).max())
    holds = worst <= tolerance * max(np.abs([z, w]).max(), np.abs(d).max())
    return bool(holds), f"the conditions for the best that the platform allows hold to {worst:.1e}"


def _solved(matrix: scipy.sparse.sparray, rhs: np.ndarray) -> np.ndarray:
    if len(rhs) <= thresholds.EXACT_STATES:
        return spsolve(scipy.sparse.csc_array(matrix), rhs)
    size = np.abs(rhs / matrix.diagonal()).max() or 1.0
    scaled = scipy.sparse.diags_array(1 / matrix.diagonal()) @ matrix
    found, failed = bicgstab(scaled, rhs / matrix.diagonal() / size, rtol=1e-11)
    return np.full_like(rhs, np.nan) if failed else size * found


def _aims_rightly(results: Results, policy: PlatformPolicy, myopic: bool, tolerance: float) -> Finding:
    assert results.optimum is not None
    problem, z = results.problem, results.steady_state
    if myopic or not problem.constraints.knows_beliefs:
        rebuilt = myopic_policy(problem) if myopic else platform_policy(problem, policy.feedback)
        expected = np.asarray(rebuilt.offset)
        distance = np.abs(np.asarray(policy.offset) - expected).max()
        finding = f"the offset is {distance:.1e} from the one that reads no belief"
        return bool(distance <= tolerance * (1 + np.abs(expected).max())), finding
    wish = policy.allowed(policy.signal(z) - policy.cross @ z)  # type: ignore[operator]
    shown = np.where(np.asarray(problem.constraints.reach)[:, None], wish, z)
    distance = np.abs(shown - results.optimum["recommendations"]).max()
    finding = f"at the steady state it recommends within {distance:.1e} of the best"
    return bool(distance <= tolerance * np.abs([z, shown]).max()), finding


def stable_as_claimed(name: str, problem: Problem, policy: Any, claims: Mapping[str, Any]) -> Iterator[Check]:
    if claimed(claims, STABILITY_KEYS):
        proof, change = stability(problem, policy), claims.get("weight_change") or 0
        holds = all(
            getattr(proof, key) for key in claimed(claims, ("stable", "any_network", "locally_stable"))
        )
        holds &= proof.stable or proof.locally_stable
        allowed = (1 + tolerance(RATIO_TOLERANCE)) * proof.weight_change
        yield Check(
            name, "stable", holds and isinstance(change, float | int) and change <= allowed, proof.reason
        )


def keeps_the_platform(results: Results, run: dict[str, np.ndarray]) -> Finding:
    platform, shown = results.problem.constraints, run["recommendations"]
    reached, (low, high) = np.asarray(platform.reach), np.asarray(platform.limits)
    faults = {
        "goes to someone beyond reach": (shown != run["opinions"])[:, ~reached].any(),
        "is beyond the limits": not ((shown >= low) & (shown <= high))[:, reached].all(),
    }
    if platform.catalogue is not None:
        items = set(map(tuple, np.asarray(offered_items(platform))))
        distinct = np.unique(shown[:, reached].reshape(-1, shown.shape[-1]), axis=0)
        faults["is not in the catalogue"] = not items.issuperset(map(tuple, distinct))
    for fault in filter(faults.get, faults):
        return False, f"a saved recommendation {fault}"
    return True, "the saved recommendations keep the reach, the limits and any catalogue"

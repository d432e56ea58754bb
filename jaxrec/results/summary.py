"""The content of summary.json."""

import dataclasses
import math
from collections.abc import Mapping
from importlib.metadata import version
from itertools import compress
from typing import Any

import numpy as np

import jaxrec
from jaxrec.analysis.steady_state import needs_aim
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.own_dynamics import linearity
from jaxrec.model.partition import json_labels
from jaxrec.model.problem import Problem
from jaxrec.model.response import is_own
from jaxrec.policies.aimed_policy import AbstractAimedPolicy
from jaxrec.policies.stability import Stability
from jaxrec.results.folder import FIRST_FORMAT, FORMAT, PLATFORM_FORMAT
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.comparison import Comparison, Tuned
from jaxrec.studies.goals import Bargain
from jaxrec.studies.outcome import Outcome
from jaxrec.studies.performance import Performance
from jaxrec.studies.platform_study import PlatformStudy
from jaxrec.studies.robustness import Robustness
from jaxrec.studies.transient import REFERENCES
from jaxrec.synthesis.design import Design
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.learned import Robust, Trained
from jaxrec.synthesis.methods.registry import METHODS

# How a policy is saved: a gain and an offset of ours, those and an aim, any other affine map, or only its
# arrays.
DESIGNED, AIMED, AFFINE, OWN = "designed", "aimed", "affine", "own"
FIGURES = ("bound", "exact_cost", "estimated_cost", "standard_error")


def policy_kind(design: Design) -> str:
    """Of `trained`, it is that of the design which its network corrects."""
    policy, ours = _corrected(design), design.aims_at_optimum or design.method in METHODS
    if isinstance(policy, AbstractAimedPolicy) and ours:
        return AIMED
    if type(policy) is Controller and (not ours or design.method == Robust.name):
        return AFFINE
    return DESIGNED if isinstance(policy, Controller) and ours else OWN


def _corrected(design: Design) -> Any:
    return design.controller.design if design.method == Trained.name else design.controller


def own_class(dynamics: Dynamics) -> str:
    """The name of a user's dynamics, or else of a user's response."""
    responses = filter(is_own, (dynamics.response, dynamics.peers))
    return type(next(responses, dynamics) if type(dynamics) is Dynamics else dynamics).__name__


def pair_counts(controller: Any) -> dict[str, int | None]:
    """How many pairs of agents the gain ties, and how many the recommendation does."""
    return {
        f"{name}_pairs": controller and int(getattr(controller, f"{name}_pattern")().count_nonzero())
        for name in ("signal", "recommendation")
    }


def saved_controller(problem: Problem, design: Design) -> Controller | None:
    """What is applied is w, so a controller that was made for other weights has another K on this problem."""
    if (kind := policy_kind(design)) != AFFINE:
        return _corrected(design) if kind != OWN else None
    own = design.controller
    gain = own.sparse_gain() + (own.cross.to_scipy() - problem.ideal.reduced().cross.to_scipy())
    return Controller.from_gain(problem.ideal, gain, own.offset)


def summarize(comparison: Comparison) -> dict[str, Any]:
    """Plain data that is strict JSON: a number that is not finite becomes None."""
    scenario, methods = comparison.scenario, comparison.methods
    dynamics = scenario.problem.dynamics
    added = comparison.platform, dynamics.given_influence, dynamics.given_responsiveness
    kinds = {policy_kind(one.design) for one in comparison.outcomes.values() if one.design is not None}
    own = {"class": own_class(dynamics), "linear": bool(linearity(dynamics))}
    newer = (
        dynamics.has_own_code or needs_aim(scenario.problem) or dynamics.network.signed or kinds != {DESIGNED}
    )
    newer |= any(methods[name].is_trained for name in comparison.outcomes)
    bound = comparison.bound
    lowest = FIRST_FORMAT if all(part is None for part in added) else PLATFORM_FORMAT
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}

    def entries(outcomes: Mapping[str, Outcome], saved: bool) -> dict[str, Any]:
        return {name: _design(scenario.problem, methods[name], one, saved) for name, one in outcomes.items()}

    return {
        "format": FORMAT if newer else lowest,
        "versions": {"jaxrec": jaxrec.__version__} | versions,
        "designs": entries(comparison.outcomes, True),
        "references": entries(comparison.references, False),
        "uncontrolled": _long_run(comparison.idle),
        "long_run_bound": None if bound is None else _finite(bound.value),
        "long_run_bound_proved": bound is not None and bound.proved and math.isfinite(bound.value),
        "resistance": [
            {
                name: value if isinstance(value, str) else _finite(value)
                for name, value in point._asdict().items()
            }
            for point in comparison.resistance
        ],
        **({"dynamics": own} if dynamics.has_own_code else {}),
        **({} if comparison.tuned is None else {"tuning": _tuning(comparison.tuned)}),
        **({} if comparison.platform is None else _platform(scenario.problem, comparison.platform)),
        **({} if comparison.bargain is None else {"goal": _goal(comparison.bargain)}),
        "notes": list(scenario.notes),
        "warnings": list(comparison.warnings),
        "topics": scenario.problem.topics,
        "agents": json_labels(scenario.problem.agents),
    }


def _design(problem: Problem, method: AbstractMethod, outcome: Outcome, saved: bool) -> dict[str, Any]:
    design = outcome.design
    certificate = design.certificate if design is not None and outcome.is_affine else None
    return {
        **{name: _finite(getattr(outcome, name)) for name in FIGURES},
        **_long_run(outcome.performance),
        "stable": outcome.stable,
        "proved_ratio": _finite(outcome.proof.ratio),
        "proved_ratio_from_start": _finite(outcome.proof_from_start.ratio),
        "failure_probability": outcome.proof.failure_probability,
        **_stability(None if design is None else design.stability),
        **({} if outcome.robustness is None else {"robustness": _robustness(outcome.robustness)}),
        "saved": saved and design is not None,
        "converged": outcome.converged,
        "status": outcome.status,
        "local": method.local,
        "policy": design and policy_kind(design),
        "certificate": None if certificate is None else certificate.kind,
        "solver": design and design.solver,
        "steps": None if design is None or design.steps is None else int(design.steps),
        "seconds": round(outcome.seconds, 3),
        "disturbance": outcome.disturbed,
        **{f"relative_to_{name}": _finite(outcome.relative_cost.get(name)) for name in REFERENCES},
        "ratio_standard_error": _finite(outcome.relative_error.get("feedforward")),
        **pair_counts(None if method.name == Trained.name else design and saved_controller(problem, design)),
    }


def _long_run(performance: Performance | None) -> dict[str, Any]:
    found = performance or Performance()
    return {
        "long_run_cost": _finite(found.long_run_cost) if found.steady else None,
        "long_run_evaluator": found.evaluator,
        "measures": dict(found.measures) if found.settled else None,
    }


def _stability(proof: Stability | None) -> dict[str, Any]:
    return {} if proof is None else dataclasses.asdict(proof)


def _platform(problem: Problem, study: PlatformStudy) -> dict[str, Any]:
    def ids(marks: Any) -> list[Any]:
        return json_labels(compress(problem.agents, np.broadcast_to(marks, problem.network.size)))

    figures, reach = ("long_run_cost", "total_cost", "polarization", "engagement"), study.reach
    policies = {
        name: {figure: _finite(getattr(policy, figure)) for figure in figures}
        | {"exact": policy.exact, "settled": policy.settled, **_stability(policy.stability)}
        for name, policy in study.policies.items()
    }
    prices = [
        {"constraint": name, "long_run_cost": _finite(settled), "total_cost": _finite(total)}
        for name, settled, total in study.prices
    ]
    entry: dict = {"best_cost": _finite(study.best_cost), "method": study.method, "policies": policies}
    choice = reach and {"agents": json_labels(reach.agents), "costs": reach.costs.tolist()}
    entry |= {"prices": prices, "choice": reach and choice | {"exhaustive": reach.exhaustive}}  # type: ignore[operator]
    reached, seen = problem.constraints.reach, problem.constraints.observed
    return {"reach": ids(reached), "observed": ids(seen is None or seen), "platform": entry}


def _goal(bargain: Bargain) -> dict[str, Any]:
    names = "kept", "engagement", "polarization", "before", "attainable", "at_limit"
    weights = {name: np.asarray(weight).tolist() for name, weight in bargain.weights.items()}
    figures = {name: getattr(bargain, name) for name in names}
    return figures | {"weights": weights, "curve": bargain.curve.tolist()}


def _robustness(found: Robustness) -> dict[str, Any]:
    counts = {"draws": len(found.cost), "unsettled": int(np.isnan(found.cost).sum()), "wins": found.wins}
    counts["stable"] = found.stable
    names = "cost", "polarization", "engagement"
    return counts | {name: list(map(_finite, found.spread(name))) for name in names}


def _tuning(tuned: Tuned) -> dict[str, Any]:
    search = tuned.search
    return {
        "method": tuned.method,
        "objective": tuned.objective,
        "start_value": _finite(search.start_value),
        "final_value": _finite(search.value),
        "steps": len(search.history),
        "converged": search.converged,
        "improved": tuned.improved,
        "split": "free" if isinstance(search.weights, FreeWeights) else "fixed",
        "start_bound": _finite(tuned.before.bound),
        "start_exact_cost": _finite(tuned.before.exact_cost),
        "start_estimated_cost": _finite(tuned.before.estimated_cost),
    }


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None

"""The content of summary.json."""

import math
from importlib.metadata import version
from typing import Any

import jaxrec
from jaxrec.model.partition import json_labels
from jaxrec.results.folder import FORMAT
from jaxrec.structure.weights import FreeWeights
from jaxrec.studies.comparison import REFERENCES, Comparison, Tuned
from jaxrec.studies.outcome import Outcome
from jaxrec.synthesis.methods.base import AbstractMethod


def summarize(comparison: Comparison) -> dict[str, Any]:
    """Plain data that is strict JSON: a number that is not finite becomes None."""
    scenario, methods = comparison.scenario, comparison.methods
    return {
        "format": FORMAT,
        "versions": {"jaxrec": jaxrec.__version__}
        | {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")},
        "designs": {
            method: _design(methods[method], outcome) for method, outcome in comparison.outcomes.items()
        },
        "references": {
            method: _design(methods[method], outcome, saved=False)
            for method, outcome in comparison.references.items()
        },
        **({} if comparison.tuned is None else {"tuning": _tuning(comparison.tuned)}),
        "notes": list(scenario.notes),
        "warnings": list(comparison.warnings),
        "topics": scenario.problem.topics,
        "agents": json_labels(scenario.problem.agents),
    }


def _design(method: AbstractMethod, outcome: Outcome, saved: bool = True) -> dict[str, Any]:
    design = outcome.design
    return {
        "bound": _finite(outcome.bound),
        "exact_cost": _finite(outcome.exact_cost),
        "estimated_cost": _finite(outcome.estimated_cost),
        "standard_error": _finite(outcome.standard_error),
        "stable": outcome.stable,
        "proved_ratio": _finite(outcome.proof.ratio),
        "proved_ratio_from_start": _finite(outcome.proof_from_start.ratio),
        "failure_probability": outcome.proof.failure_probability,
        "saved": saved and design is not None,
        "converged": outcome.converged,
        "status": outcome.status,
        "local": method.local,
        "certificate": None if design is None or design.certificate is None else design.certificate.kind,
        "solver": design and design.solver,
        "steps": None if design is None or design.steps is None else int(design.steps),
        "seconds": round(outcome.seconds, 3),
        "disturbance": outcome.disturbed,
        **{f"relative_to_{name}": _finite(outcome.relative_cost.get(name)) for name in REFERENCES},
        "ratio_standard_error": _finite(outcome.relative_error.get("feedforward")),
        "signal_pairs": design and int(design.controller.signal_pattern().count_nonzero()),
        "recommendation_pairs": design and int(design.controller.recommendation_pattern().count_nonzero()),
    }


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

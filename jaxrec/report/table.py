"""The table of designs, as text for the terminal and the report."""

import math

from jaxrec.report.wording import at_most
from jaxrec.studies.comparison import Comparison, Tuned
from jaxrec.studies.outcome import Outcome
from jaxrec.studies.transient import REFERENCES
from jaxrec.synthesis.design import Status


def comparison_table(comparison: Comparison) -> tuple[list[list[str]], list[str]]:
    """The headings and rows, and remarks that explain them."""
    outcomes = _rows(comparison)
    rows = [["design", "bound", "cost", "vs Riccati", "vs no feedback", "proved", "from start", "status"]]
    for method, one in outcomes.items():
        costs = _number(one.bound, "{:.6g}"), _number(one.cost, "{:.6g}", one.standard_error)
        ratios = (
            _number(one.relative_cost.get(name), "{:.4f}×", one.relative_error.get(name))
            for name in REFERENCES
        )
        proved = at_most(one.proof.ratio), at_most(one.proof_from_start.ratio)
        rows.append([method + "*" * one.disturbed, *costs, *ratios, *proved, _status(one)])
    remarks = [
        "The cost is that of reaching the steady state, tr S(K); the bound is its certified upper limit.",
        "riccati reads every opinion and costs least; feedforward has no feedback.",
        "proved bounds the cost as a multiple of the optimal controller's; from start, for these opinions.",
    ]
    if any(outcome.myopic for outcome in outcomes.values()):
        remarks.append("myopic does not lead to the best steady state, so it has no such cost.")
    for name, outcome in outcomes.items():
        if outcome.design is not None and outcome.cost and not outcome.design.aims_at_optimum:
            remarks.append(f"{name} has its own steady state, so compare it by its long-run cost.")
    if chance := max(outcome.proof.failure_probability for outcome in outcomes.values()):
        remarks.append(
            f"proved fails with a chance of at most {chance:g}. Stability and from start are certain."
        )
    if any(outcome.estimate is not None for outcome in outcomes.values()):
        remarks.append("± is the standard error of an estimate from random probes.")
    if any(outcome.disturbed for outcome in outcomes.values()):
        remarks.append("* Bound, cost and the two ratios beside it are for the scenario's disturbance B0.")
    return rows, remarks


def _rows(comparison: Comparison) -> dict[str, Outcome]:
    rows: dict[str, Outcome] = {}
    tuned = comparison.tuned
    for method, outcome in {**comparison.outcomes, **comparison.references}.items():
        if tuned is not None and method == tuned.method:
            rows |= {f"{method}, before": tuned.before, f"{method}, after": outcome}
        else:
            rows[method] = outcome
    return rows


def tuning_verdict(tuned: Tuned) -> str:
    search = tuned.search
    effort = f"{len(search.history):,} steps, {'converged' if search.converged else 'not converged'}"
    if tuned.improved:
        change = f"from {search.start_value:.6g} to {search.value:.6g}"
        return f"Tuning lowered the {tuned.objective} {change} ({effort})."
    return f"Tuning did not beat its start ({effort}), so the start is what is saved."


def _number(value: float | None, template: str, error: float | None = None) -> str:
    spread = f" ± {float(f'{error:.2g}'):g}" if error and math.isfinite(error) else ""
    return "-" if value is None or math.isnan(value) else template.format(value) + spread


def _status(outcome: Outcome) -> str:
    if outcome.design is None:
        return "failed"
    if not outcome.converged:
        return Status(int(outcome.design.status) or Status.UNSTABLE).name.lower()
    if not outcome.is_affine:
        return "not affine"
    return "certified" if outcome.bound is not None else "stable" if outcome.stable else "converged"

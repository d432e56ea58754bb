"""The report of a run on a platform: the policy beside its baselines, and what each constraint costs."""

import math

import numpy as np

from jaxrec.model.platform import is_blurred
from jaxrec.report.figures import platform_pictures
from jaxrec.report.page import Finding, Page, Table, inputs_of
from jaxrec.report.wording import MEANINGS, against, change, number
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import UNCONTROLLED
from jaxrec.studies.performance import Performance
from jaxrec.studies.platform_study import NAIVE, PlatformStudy

_BASELINES = {
    UNCONTROLLED: "no intervention",
    "myopic": "the myopic policy",
    NAIVE: "the ideal design applied naively",
}


def platform_page(comparison: Comparison, study: PlatformStudy, title: str) -> Page:
    policy, idle = study.policies[study.method], study.policies.get(UNCONTROLLED)
    headline, findings = "The policy was not seen to settle on this platform", []
    if policy.settled and idle is not None:
        values = {name: (getattr(idle, name), getattr(policy, name)) for name in MEANINGS}
        headline = (
            f"On this platform the policy {' and '.join(change(*values[name], name) for name in values)}"
        )
        findings = [*(settled_finding(name, *pair) for name, pair in values.items()), _cost(study)]
    findings += [_proof(study.method, policy), *_uncertainty(comparison)]
    return Page(
        title,
        inputs_of(comparison.scenario),
        comparison.scenario.notes,
        headline,
        findings,
        [],
        platform_pictures(comparison, study),
        comparison.warnings,
    )


def settled_finding(name: str, before: float, after: float) -> Finding:
    return Finding(
        name,
        f"{number(before)} → {number(after)}",
        f"Once opinions have settled, the policy {change(before, after, name)} against no intervention. "
        f"This is {MEANINGS[name]}.",
    )


def platform_tables(comparison: Comparison, study: PlatformStudy) -> list[Table]:
    until = f"up to time {comparison.scenario.horizon:g}"
    rows = [["policy", "long-run cost", f"cost {until}", "polarization", "engagement", "proved stable"]]
    for name, policy in study.policies.items():
        sums = _figure(policy.long_run_cost) + "?" * (not policy.settled), _figure(policy.total_cost)
        rows.append(
            [name, *sums, _figure(policy.polarization, 3), _figure(policy.engagement, 3), _where(policy)]
        )
    rows += [
        [name, *"----", "failed"] for name, outcome in comparison.outcomes.items() if outcome.design is None
    ]
    remarks = [
        "The long-run cost is the six terms for each unit of time. The best steady state has "
        f"{_figure(study.best_cost)}.",
        "myopic minimizes the present cost alone; naive is the design for the paper's assumptions, applied "
        "as it is.",
        "Costs are simulated or solved for, and are not proved. No bound of the ideal loop holds on a "
        "platform.",
    ]
    if comparison.scenario.problem.constraints.opinion_limits is not None:
        remarks.append(
            "The baselines do not keep the limits on opinions, so they may cost less than that best."
        )
    if not all(policy.settled for policy in study.policies.values()):
        remarks.append("? marks a cost that was still changing, or could not be simulated.")
    tables = [Table("The policies", rows, remarks)]
    if len(study.prices) > 1:
        rows = [["constraint", "long-run cost", "adds", f"cost {until}", "adds"]]
        known = [math.nan, math.nan]
        for place, (name, *costs) in enumerate(study.prices):
            cells = [(_figure(cost), _added(cost, before)) for cost, before in zip(costs, known, strict=True)]
            rows.append(["+ " * bool(place) + str(name), *cells[0], *cells[1]])
            known = [
                cost if math.isfinite(cost) else before for cost, before in zip(costs, known, strict=True)
            ]
        remark = f"Each row is {study.method}, designed for that constraint and all those above it."
        tables.append(Table("What each constraint costs", rows, [remark]))
    return tables


def _cost(study: PlatformStudy) -> Finding:
    cost = study.policies[study.method].long_run_cost
    others = {
        name: study.policies[name] for name in _BASELINES if name in study.policies and name != study.method
    }
    ratios = {
        name: cost / other.long_run_cost
        for name, other in others.items()
        if other.settled and other.long_run_cost > 0
    }
    compared = [
        against(ratio if abs(ratio - 1) > 1e-5 else 1, _BASELINES[name]) for name, ratio in ratios.items()
    ]
    text = f"For each unit of time, {study.method} costs {'; '.join(compared)}." if compared else ""
    if study.prices and math.isfinite(ideal := study.prices[0].long_run_cost):
        text += f" Under the paper's assumptions it would be {number(ideal, 4)}."
    return Finding("the long-run cost", number(cost, 4), text, max(ratios.values(), default=1) > 1.001)


def _proof(method: str, policy: Performance) -> Finding:
    assert policy.stability is not None
    proof = policy.stability
    text = f"This is for {method}. {proof.reason} Nothing is proved of its cost."
    return Finding("the proof", "stable" if proof.stable else "none", text, not proof.stable)


def _uncertainty(comparison: Comparison) -> list[Finding]:
    platform, estimator = comparison.scenario.problem.constraints, comparison.recommended_policy.estimator
    if estimator is None:
        return []
    if not is_blurred(platform):
        text = "Every opinion is seen exactly, so each belief is learnt from an agent and its ties."
        return [Finding("what stays uncertain", "nothing", text)]
    noun = "opinion" if platform.knows_beliefs else "belief"
    errors = np.asarray(getattr(estimator.uncertainty, f"{noun}s"))
    known = errors[np.isfinite(errors)]
    size = math.sqrt(np.mean(known**2))
    text = f"That is the long-run error of the estimated {noun}s, as a root mean square. "
    text += f"For the least known agent it is {number(known.max(), 2)}."
    text += " With nothing seen, beliefs spread over [−1, 1] would be off by 0.58." * (noun == "belief")
    text += " That leaves out those who follow unseen agents." * (known.size < errors.size)
    return [Finding("what stays uncertain", f"± {number(size, 2)}", f"{text} agents.csv has each agent's.")]


def _where(policy: Performance) -> str:
    if (proof := policy.stability) is None or not proof.stable:
        return "-" if proof is None else "no proof"
    if proof.any_network:
        return "any network"
    return (
        f"weights ±{math.floor(100 * proof.weight_change)}%"
        if proof.weight_change >= 0.01
        else "this network"
    )


def _figure(value: float, digits: int = 6) -> str:
    return number(value, digits) if math.isfinite(value) else "-"


def _added(cost: float, before: float) -> str:
    if not math.isfinite(cost - before):
        return "-"
    return "0" if abs(cost - before) < 1e-6 * abs(cost) else "+" * (cost > before) + number(cost - before)

"""What a report says of the long run: the policies beside their baselines, and what each constraint costs."""

import math
from collections.abc import Sequence

from jaxrec.report.page import Finding, Table
from jaxrec.report.wording import MEANINGS, against, change, number, rounded_down
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import UNCONTROLLED
from jaxrec.studies.performance import Performance
from jaxrec.studies.platform_study import NAIVE, PlatformStudy, Price

_BASELINES = {
    UNCONTROLLED: UNCONTROLLED,
    "myopic": "the myopic policy",
    NAIVE: "the ideal design applied naively",
}


def settled_finding(name: str, before: float, after: float) -> Finding:
    text = f"Once opinions have settled, the policy {change(before, after, name)} against no intervention."
    return Finding(name, f"{number(before)} → {number(after)}", f"{text} This is {MEANINGS[name]}.")


def cost_finding(comparison: Comparison) -> Finding:
    method, policies, study = comparison.recommended, comparison.performances, comparison.platform
    cost = policies[method].long_run_cost
    ratios = {
        name: cost / other.long_run_cost
        for name in _BASELINES
        if name != method and (other := policies.get(name)) and other.settled and other.long_run_cost > 0
    }
    compared = [
        against(ratio if abs(ratio - 1) > 1e-5 else 1, _BASELINES[name]) for name, ratio in ratios.items()
    ]
    text = f"For each unit of time, {method} costs {'; '.join(compared)}." if compared else ""
    if study is not None and study.prices and math.isfinite(ideal := study.prices[0].long_run_cost):
        text += f" With {study.prices[0].constraint} it would be {number(ideal, 4)}."
    text += " This is an estimate from a simulation." * (not policies[method].exact)
    return Finding("the long-run cost", number(cost, 4), text, max(ratios.values(), default=1) > 1.001)


def long_run_tables(comparison: Comparison) -> list[Table]:
    until, policies = f"cost up to time {comparison.scenario.horizon:g}", comparison.performances
    rows = [["policy", "long-run cost", until, "polarization", "engagement", "proved stable"]]
    for name, policy in policies.items():
        sums = _figure(policy.long_run_cost) + "?" * (not policy.settled), _figure(policy.total_cost)
        proved = name in comparison.outcomes and comparison.outcomes[name].stable
        measured = _figure(policy.polarization, 3), _figure(policy.engagement, 3)
        rows.append([name, *sums, *measured, _where(policy, proved)])
    rows += [[name, *"----", "failed"] for name, one in comparison.outcomes.items() if one.design is None]
    remarks = ["The long-run cost is the six terms for each unit of time. Costs are simulated or solved for."]
    if (bound := comparison.bound) is not None and math.isfinite(bound.value):
        kind = "proved" if bound.proved else "estimated"
        remarks.append(
            f"It is {kind} that no policy has a long-run cost below {rounded_down(bound.value, 6)}."
        )
    if not all(policy.settled for policy in policies.values()):
        remarks.append("? marks opinions that did not settle, or could not be simulated.")
    if (study := comparison.platform) is None:
        return [Table("The policies", rows, remarks)]
    tables = [Table("The policies", rows, remarks + _platform_remarks(comparison, study))]
    return tables + [_price_table(study.prices, study.method, until)] * (len(study.prices) > 1)


def _platform_remarks(comparison: Comparison, study: PlatformStudy) -> list[str]:
    remarks = [f"The best steady state has {_figure(study.best_cost)}."] * math.isfinite(study.best_cost)
    naive = "; naive is the design for the paper's assumptions, applied as it is" * (NAIVE in study.policies)
    remarks.append(f"myopic minimizes the present cost alone{naive}.")
    remarks.append("No bound on the transient cost holds on a platform.")
    if comparison.scenario.problem.constraints.opinion_limits is not None:
        remarks.append("The baselines do not keep the limits on opinions, so they may cost less.")
    return remarks


def _price_table(prices: Sequence[Price], method: str, until: str) -> Table:
    rows, known = [["constraint", "long-run cost", "adds", until, "adds"]], [math.nan, math.nan]
    for place, (name, *costs) in enumerate(prices):
        cells = [(_figure(cost), _added(cost, before)) for cost, before in zip(costs, known, strict=True)]
        rows.append(["+ " * bool(place) + str(name), *cells[0], *cells[1]])
        known = [cost if math.isfinite(cost) else before for cost, before in zip(costs, known, strict=True)]
    remark = f"Each row is {method}, designed for that constraint and all those above it."
    return Table("What each constraint costs", rows, [remark])


def _where(policy: Performance, proved: bool) -> str:
    if (proof := policy.stability) is None or not proof.stable:
        unproved = "only locally" if proof is not None and proof.locally_stable else "no proof"
        return unproved if proof is not None else "this network" if proved else "-"
    if proof.any_network:
        return "any network"
    share = math.floor(100 * proof.weight_change)
    return f"weights ±{share}%" if share else "this network"


def _figure(value: float, digits: int = 6) -> str:
    return number(value, digits) if math.isfinite(value) else "-"


def _added(cost: float, before: float) -> str:
    if not math.isfinite(cost - before):
        return "-"
    return "0" if abs(cost - before) < 1e-6 * abs(cost) else "+" * (cost > before) + number(cost - before)

"""The report of `run` and `tune`, which leads with the answer in plain words."""

import dataclasses
import math

from jaxrec.model.controller import Controller
from jaxrec.programs.shared import shared
from jaxrec.report.decisions import decision_tables, with_decisions
from jaxrec.report.figures import comparison_pictures
from jaxrec.report.page import Finding, Page, Table, inputs_of
from jaxrec.report.platform_page import platform_page, platform_tables, settled_finding
from jaxrec.report.table import comparison_table, tuning_verdict
from jaxrec.report.wording import MEANINGS, against, change, excess, number, share_above
from jaxrec.simulation.measures import measures
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import Outcome
from jaxrec.synthesis.design import Design, Status

_shown = shared(Controller.__call__)


def comparison_page(comparison: Comparison, title: str) -> Page:
    study = comparison.platform
    page = _ideal_page(comparison, title) if study is None else platform_page(comparison, study, title)
    method = _recommended(comparison)[1].method if study is None else study.method
    return with_decisions(dataclasses.replace(page, tables=comparison_tables(comparison)), comparison, method)


def _ideal_page(comparison: Comparison, title: str) -> Page:
    problem, outcome, design = comparison.scenario.problem, *_recommended(comparison)
    rest, target = problem.dynamics.equilibrium(), design.steady_state
    before, after = (
        measures(problem.network, rest, rest),
        measures(problem.network, target, _shown(design.controller, target)),
    )
    values = {name: (float(before[name]), float(after[name])) for name in MEANINGS}
    findings = [settled_finding(name, *pair) for name, pair in values.items()]
    headline = f"The policy {' and '.join(change(*values[name], name) for name in values)}"
    if int(design.status) == Status.UNSTABLE and not outcome.stable:
        headline, findings = "No policy was shown to be stable, so opinions may never settle", []
    findings += [_locality(outcome, design), _proof(outcome, design)]
    if (tuned := comparison.tuned) is not None:
        ratio = tuned.search.value / tuned.search.start_value
        findings.append(
            Finding("tuning", excess(ratio) if tuned.improved else "no gain", tuning_verdict(tuned))
        )
    return Page(
        title,
        inputs_of(comparison.scenario),
        comparison.scenario.notes,
        headline,
        findings,
        [],
        comparison_pictures(comparison),
        comparison.warnings,
    )


def comparison_tables(comparison: Comparison) -> list[Table]:
    study = comparison.platform
    designs = (
        [Table("The designs", *comparison_table(comparison))]
        if study is None
        else platform_tables(comparison, study)
    )
    return designs + decision_tables(comparison)


def _recommended(comparison: Comparison) -> tuple[Outcome, Design]:
    """The tuned design; or the cheapest local one that is proved; or the nearest to that."""
    tuned = comparison.tuned and comparison.tuned.method

    def rank(pair: tuple[Outcome, Design]) -> tuple:
        outcome, design = pair
        cost = outcome.relative_cost.get("feedforward", math.inf)
        return (
            design.method != tuned,
            outcome.myopic,
            not outcome.stable,
            int(design.status) == Status.UNSTABLE,
            not comparison.methods[design.method].local,
            math.isinf(outcome.proof.ratio),
            outcome.disturbed,
            cost,
        )

    return min(
        ((outcome, outcome.design) for outcome in comparison.outcomes.values() if outcome.design), key=rank
    )


def _locality(outcome: Outcome, design: Design) -> Finding:
    agents, ratios = len(design.agents), outcome.relative_cost
    reads = number(design.controller.agents_read())
    text = f"Under {design.method}, a recommendation reads on average {reads} of the {agents:,} agents. "
    others = {"riccati": "the best gain, which reads everyone", "feedforward": "using no feedback"}
    compared = [
        against(ratios[name], words)
        for name, words in others.items()
        if name != design.method and math.isfinite(ratios.get(name, math.nan))
    ]
    if compared:
        verb = "costs" if outcome.estimate is None else "costs an estimated"
        text += f"Getting to the steady state {verb} {', and '.join(compared)}."
    if outcome.cost == math.inf:
        return Finding(
            "the cost of locality", "infinite", f"{text}Its closed loop is not stable.", alarming=True
        )
    if not math.isfinite(ratio := ratios.get("riccati", math.nan)):
        if math.isfinite(limit := outcome.proof.ratio) and not outcome.disturbed:
            return Finding("the cost of locality", f"at most {share_above(limit)}", text, limit > 1.5)
        return Finding(
            "the cost of locality",
            "not known",
            f"{text} The best gain's cost, to compare with, is not known.",
        )
    remedy = " A free split usually closes most of this gap." * (
        ratio > 1.5 and getattr(design.certificate, "weights", None) is not None
    )
    return Finding(
        "the cost of locality",
        "none" if design.method == "riccati" else excess(ratio),
        text + remedy,
        ratio > 1.5,
    )


def _proof(outcome: Outcome, design: Design) -> Finding:
    if not outcome.stable:
        text = f"{design.method} could not be proved stable. The methods dissipativity and h2 certify theirs."
        return Finding("the proof", "none", text, alarming=True)
    text, proof = f"A separate check proves that {design.method} is stable. ", outcome.proof
    if math.isfinite(proof.ratio):
        text += f"It costs at most {share_above(proof.ratio)} more than the best policy of all"
        text += (
            f", but for a chance of {proof.failure_probability:g}. " if proof.failure_probability else ". "
        )
    if math.isfinite(ratio := outcome.proof_from_start.ratio):
        text += f"From these initial opinions it costs at most {share_above(ratio)} more. "
    if outcome.bound is not None:
        text += f"By its certificate it costs at most {number(outcome.bound, 5)}"
        if outcome.cost is not None:
            text += f"; the {'exact' if outcome.estimate is None else 'estimated'} cost is "
            text += number(outcome.cost, 5)
        text += ", for the scenario's disturbance" * outcome.disturbed + ". "
    text += "That holds for the linear model, with these parameters and no limit on recommendations."
    if not outcome.converged:
        text += " The solver stopped short, so a better design may exist."
    figure = f"within {share_above(proof.ratio)}" if proof.ratio < 2 else "stable"
    return Finding("the proof", figure, text, alarming=not outcome.converged)

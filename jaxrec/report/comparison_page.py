"""The report of `run` and `tune`, which leads with the answer in plain words."""

import math
from functools import partial
from itertools import chain

import numpy as np

from jaxrec.model.platform import is_blurred
from jaxrec.policies.estimators import AbstractEstimator
from jaxrec.report.decisions import decision_findings, decision_pictures, decision_tables
from jaxrec.report.figures import comparison_pictures
from jaxrec.report.long_run import cost_finding, long_run_tables, settled_finding
from jaxrec.report.page import Finding, Page, Table, inputs_of
from jaxrec.report.resistance import (
    bound_finding,
    resistance_findings,
    resistance_pictures,
    resistance_tables,
)
from jaxrec.report.table import comparison_table, tuning_verdict
from jaxrec.report.wording import MEANINGS, against, change, excess, number, share_above
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import Outcome
from jaxrec.synthesis.design import Design


def comparison_page(comparison: Comparison, title: str) -> Page:
    method, scenario = comparison.recommended, comparison.scenario
    outcome, (headline, findings) = comparison.outcomes[method], _answer(comparison)
    assert outcome.design is not None
    findings += [bound_finding(comparison), *resistance_findings(comparison)]
    if outcome.is_affine:
        findings += [_locality(outcome, outcome.design), _proof(outcome, outcome.design)]
    else:
        findings += [_stability(outcome.design), *_uncertainty(comparison)]
    if (tuned := comparison.tuned) is not None:
        ratio = tuned.search.value / tuned.search.start_value
        figure = excess(ratio) if tuned.improved else "no gain"
        findings.append(Finding("tuning", figure, tuning_verdict(tuned)))
    findings, tables = decision_findings(comparison, findings), comparison_tables(comparison)
    pictures = chain(
        decision_pictures(comparison), resistance_pictures(comparison), comparison_pictures(comparison)
    )
    inputs, tables = inputs_of(scenario), [*tables, *resistance_tables(comparison)]
    return Page(title, inputs, scenario.notes, headline, findings, tables, pictures, comparison.warnings)


def comparison_tables(comparison: Comparison) -> list[Table]:
    affine = any(outcome.is_affine for outcome in comparison.outcomes.values())
    transient = [Table("The designs", *comparison_table(comparison))] if affine else []
    return [*long_run_tables(comparison), *transient, *decision_tables(comparison)]


def _answer(comparison: Comparison) -> tuple[str, list[Finding]]:
    """The headline, and the findings on where opinions settle."""
    outcome, idle = comparison.outcomes[comparison.recommended], comparison.idle
    if outcome.measures is None:
        if outcome.is_affine and not outcome.stable:
            return "No policy was shown to be stable, so opinions may never settle", []
        return "The policy was not seen to settle", []
    if not idle.settled:
        headline = "The policy settles, and opinions with no intervention were not seen to"
        return headline, [cost_finding(comparison)]
    values = {name: (idle.measures[name], outcome.measures[name]) for name in MEANINGS}
    findings = [*(settled_finding(name, *pair) for name, pair in values.items()), cost_finding(comparison)]
    return f"The policy {' and '.join(change(*values[name], name) for name in values)}", findings


def _stability(design: Design) -> Finding:
    assert design.stability is not None
    proof = design.stability
    text = f"This is for {design.method}. {proof.reason} Nothing is proved of its transient cost."
    figure = "stable" if proof.stable else "only local" if proof.locally_stable else "none"
    return Finding("the proof", figure, text, not proof.stable)


def _uncertainty(comparison: Comparison) -> list[Finding]:
    platform = comparison.scenario.problem.constraints
    estimator = getattr(comparison.recommended_policy, "estimator", None)
    if not isinstance(estimator, AbstractEstimator):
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
    finding = partial(Finding, "the cost of locality")
    if outcome.cost == math.inf:
        return finding("infinite", f"{text}Its closed loop is not stable.", alarming=True)
    if not math.isfinite(ratio := ratios.get("riccati", math.nan)):
        if math.isfinite(limit := outcome.proof.ratio) and not outcome.disturbed:
            return finding(f"at most {share_above(limit)}", text, limit > 1.5)
        return finding("not known", f"{text} The best gain's cost, to compare with, is not known.")
    if ratio > 1.5 and getattr(design.certificate, "weights", None) is not None:
        text += " A free split usually closes most of this gap."
    return finding("none" if design.method == "riccati" else excess(ratio), text, ratio > 1.5)


def _proof(outcome: Outcome, design: Design) -> Finding:
    if not outcome.stable:
        text = f"{design.method} could not be proved stable. The methods dissipativity and h2 certify theirs."
        return Finding("the proof", "none", text, alarming=True)
    text, proof = f"A separate check proves that {design.method} is stable. ", outcome.proof
    if math.isfinite(proof.ratio):
        text += f"It costs at most {share_above(proof.ratio)} more than the best policy of all"
        text += (
            f", but for a chance of {proof.failure_probability:g}" * bool(proof.failure_probability) + ". "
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

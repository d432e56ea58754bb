"""What a report says of the lower bound, and of people who resist."""

import math
from collections.abc import Iterator
from itertools import groupby

from jaxrec.analysis.bound.lower_bound import obstacle_to_bound
from jaxrec.report.figures import Picture, grid, share_legend
from jaxrec.report.page import Finding, Table
from jaxrec.report.plots.resistance import against_width
from jaxrec.report.wording import against, number, rounded_down, share_above
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.resistance import Resisted

_SUBJECT = "What if people resist?"
_BEHAVIOUR = {
    "bounded-confidence": "ignore content that is further than about {} from their opinion",
    "backfire": "are repelled by content that is further than {} from their opinion",
    "saturating": "are pulled by at most {}, however far the content is",
}


def bound_finding(comparison: Comparison) -> Finding:
    bound, cost = comparison.bound, comparison.outcomes[comparison.recommended].long_run_cost
    if bound is None or not math.isfinite(bound.value):
        cause = obstacle_to_bound(comparison.scenario.problem) or "none could be computed"
        return Finding(
            "the lower bound", "none", f"Nothing limits how much better a policy could do, since {cause}."
        )
    text = (
        "No policy can have a lower long-run cost on this model and platform, even one that reads everyone. "
    )
    text += (
        "That is proved."
        if bound.proved
        else "That is an estimate, since the response states no bound on its slope."
    )
    if cost is not None and bound.value > 0:
        text += f" {comparison.recommended} costs at most {share_above(cost / bound.value)} more."
    if comparison.scenario.problem.constraints.opinion_limits is not None:
        text += " The bound also covers policies that break the limits on opinions."
    return Finding("the lower bound", rounded_down(bound.value, 4), text)


def resistance_findings(comparison: Comparison) -> list[Finding]:
    points, idle, method = comparison.resistance, comparison.idle.long_run_cost, comparison.recommended
    if not points or not idle > 0:
        return []
    losing = [point for point in points if not point.cost <= 1.001 * idle]
    worst = max(losing or points, key=lambda point: point.width if losing else point.cost)
    people = _BEHAVIOUR.get(worst.response, "respond with the width {}").format(number(worst.width, 2))
    does = (
        f"costs {against(worst.cost / idle, 'no intervention')}"
        if worst.cost > 0
        else "was not seen to settle"
    )
    text = f"If people {people}, {method} {does}."
    if worst.designed_cost > 0:
        designed = against(worst.designed_cost / idle, "no intervention")
        text += f" The design for such people would cost {designed}."
    text += (
        " That is the widest response at which it loses."
        if losing
        else " That is the worst case that was tried."
    )
    text += " These responses are hypotheses, and the figures are estimates."
    return [Finding("if people resist", "it can lose" if losing else "it still wins", text, bool(losing))]


def resistance_tables(comparison: Comparison) -> list[Table]:
    if not comparison.resistance:
        return []
    rows = [
        ["response", "width", "long-run cost", "if designed for it", "polarization", "if designed for it"]
    ]
    rows += map(_row, comparison.resistance)
    idle = comparison.idle
    rows.append(["no intervention", "-", _cell(idle.long_run_cost), "-", _cell(idle.polarization), "-"])
    remark = (
        f"Estimates for {comparison.recommended} as it is, beside sparse-riccati's design for that width."
    )
    return [Table(_SUBJECT, rows, [remark])]


def _row(point: Resisted) -> list[str]:
    figures = point.cost, point.designed_cost, point.polarization, point.designed_polarization
    return [point.response, number(point.width, 2), *map(_cell, figures)]


def _cell(value: float) -> str:
    return number(value, 4) if math.isfinite(value) else "-"


def resistance_pictures(comparison: Comparison) -> Iterator[Picture]:
    curves = [list(points) for _, points in groupby(comparison.resistance, lambda point: point.response)]
    if not curves:
        return
    idle = {"cost": comparison.idle.long_run_cost, "polarization": comparison.idle.polarization}
    figure, axes = grid(len(curves), 2, 0.6 + 2.6 * len(curves))
    panels = ((points, measure) for points in curves for measure in idle)
    for (points, measure), ax in zip(panels, axes, strict=True):
        against_width(points, measure, idle[measure], comparison.recommended, ax)
    share_legend(figure, axes)
    caption = (
        "Resistance grows to the right. With bounded confidence, people ignore content beyond about the "
        "width. With backfire, such content repels them. A missing point did not settle."
    )
    yield Picture("resistance", _SUBJECT, caption, figure)

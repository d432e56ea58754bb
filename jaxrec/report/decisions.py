"""What a goal and an uncertain model add to a run's report."""

import math
from collections.abc import Iterator

import numpy as np

from jaxrec.report.figures import Picture, grid
from jaxrec.report.page import Finding, Table
from jaxrec.report.plots import decisions
from jaxrec.report.wording import counted, number
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.goals import Bargain
from jaxrec.studies.robustness import Robustness


def decision_findings(comparison: Comparison, others: list[Finding]) -> list[Finding]:
    """The goal comes before the others, and the doubt after them."""
    bargain, method = comparison.bargain, comparison.recommended
    spread = comparison.outcomes[method].robustness
    return ([_goal(bargain)] if bargain else []) + others + ([_doubt(method, spread)] if spread else [])


def decision_tables(comparison: Comparison) -> list[Table]:
    tables = []
    if (bargain := comparison.bargain) is not None:
        rows = [
            ["weights", "engagement kept", "polarization left"],
            ["as given", *(f"{share:.1%}" for share in bargain.before)],
            [bargain.describe_weights(), f"{bargain.engagement:.1%}", f"{bargain.polarization:.1%}"],
        ]
        tables.append(Table("The goal", rows, [_range(bargain)]))
    judged = {name: one.robustness for name, one in comparison.outcomes.items() if one.robustness is not None}
    if judged:
        rows = [["on other models", "long-run cost", "polarization", "beats no intervention"]]
        rows[0].append("not shown to settle")
        for name, found in judged.items():
            spreads = _spread(found, "cost"), _spread(found, "polarization")
            rows.append([name, *spreads, _wins(found), f"{np.isnan(found.cost).sum():,}"])
        spreads = _spread(found, "idle_cost"), _spread(found, "idle_polarization")
        rows.append(["no intervention", *spreads, "-", "-"])
        remark = f"Each policy as it is, on {counted(len(found.cost), 'draw')} of {', '.join(found.draws)}"
        remark += ": the median, and the middle 90%."
        tables.append(Table("If the model is wrong", rows, [remark]))
    return tables


def _spread(found: Robustness, name: str) -> str:
    low, middle, high = found.spread(name)
    return f"{number(middle)} ({number(low)} to {number(high)})" if math.isfinite(middle) else "-"


def _wins(found: Robustness) -> str:
    """Rounded down, so that one loss in many still shows."""
    return f"{math.floor(100 * found.wins + 1e-9)}%"


def _range(bargain: Bargain) -> str:
    least, most = bargain.attainable
    limited = f" At a limit of the search: the weight of {', and of '.join(bargain.at_limit)}."
    limited *= bool(bargain.at_limit)
    return f"These weights can give from {least:.1%} to {most:,.1%} of {bargain.kept}.{limited}"


def _goal(bargain: Bargain) -> Finding:
    other = "polarization" if bargain.kept == "engagement" else "engagement"
    text = f"That leaves {getattr(bargain, other):.1%} of {other}, the best that was found. "
    text += f"The weights are now: {bargain.describe_weights()}."
    return Finding("the goal", f"{getattr(bargain, bargain.kept):.1%} of {bargain.kept}", text)


def _doubt(method: str, found: Robustness) -> Finding:
    text = (
        f"That is how often {method} costs less than no intervention, over "
        f"{counted(len(found.cost), 'other model')}. Its long-run cost is {_spread(found, 'cost')}, and the "
        f"polarization {_spread(found, 'polarization')}."
    )
    text += (
        " It is proved stable on every model within these ranges."
        if found.stable
        else " Its stability on other models is not proved."
    )
    return Finding("if the model is wrong", f"wins in {_wins(found)}", text, found.wins < 0.95)


def decision_pictures(comparison: Comparison) -> Iterator[Picture]:
    if (bargain := comparison.bargain) is not None:
        figure, (ax,) = grid(1, 1, 4.0, 7.5)
        decisions.bargain(bargain, ax=ax)
        caption = "Settled values, as shares of those with no intervention. Up and left is better."
        yield Picture("goal", "Engagement against polarization", caption, figure)
    if (spread := comparison.outcomes[comparison.recommended].robustness) is not None:
        figure, axes = grid(1, 2, 3.2)
        for measure, ax in zip(("cost", "polarization"), axes, strict=True):
            decisions.robustness(spread, measure, ax=ax)
        caption = f"{comparison.recommended} as it is, on each drawn model."
        yield Picture("robustness", "If the model is wrong", caption, figure)

"""The report of a fit, which leads with whether the network predicts anything."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrec.fitting.fit import Fit
from jaxrec.model.dynamics import RATES
from jaxrec.report.figures import Picture, grid
from jaxrec.report.page import Finding, Page, Table
from jaxrec.report.plots import fits
from jaxrec.report.wording import counted, number

_VERDICTS = {
    True: "The network helps to predict these opinions",
    False: "The network does not matter here: it does not clearly help to predict these opinions",
    None: "A model was fitted, but its predictions were not tested",
}
_MEANINGS = {
    "influence": "How fast opinions move towards those followed, for a tie of weight 1.",
    "anchoring": "How fast opinions return to beliefs.",
    "responsiveness": "How fast opinions move towards a recommendation.",
}


def verdict(fit: Fit) -> str:
    return _VERDICTS[fit.network_matters]


def fit_page(fit: Fit, title: str) -> Page:
    series, network = fit.uncertainty.series, fit.problem.network
    inputs = {
        "Network": f"{counted(network.size, 'agent')} and {counted(len(network.edges), 'tie')}, each "
        "direction counted",
        "Observations": f"{series.seen.sum():,}, in {counted(series.values.shape[2], 'episode')} of up to "
        f"{len(series.values):,} times",
        "Topics": ", ".join(fit.topics) or "1",
        "Rates are for": f"one {fit.time_unit or 'unit of the observed times'}",
    }
    findings = [*_prediction(fit), *(_rate(fit, name) for name in RATES)]
    return Page(
        title, inputs, fit.notes, verdict(fit), findings, fit_tables(fit), _pictures(fit), cautions(fit)
    )


def cautions(fit: Fit) -> list[str]:
    found = [] if fit.converged else ["The search stopped short of its tolerance, so a better fit may exist."]
    found += [f"The data do not determine {name}: {cause}." for name, cause in fit.undetermined.items()]
    if fit.network_matters is False:
        found.append("A policy designed on this model should not count on the network.")
    return found


def fit_tables(fit: Fit) -> list[Table]:
    rows = [["parameter", "estimate", "95% interval"]]
    for name in RATES:
        values, ends = fit.parameters[name], fit.intervals.get(name)
        for label, value in values.items() if isinstance(values, dict) else [("", values)]:
            interval = ends.get(label) if isinstance(ends, dict) else ends
            rows.append(
                [f"{name}{f', {label}' * isinstance(values, dict)}", number(value, 4), _interval(interval)]
            )
    for row, column in np.ndindex(fit.parameters["coupling"].shape) if "coupling" in fit.intervals else ():
        name = f"coupling of {fit.topics[row]} to {fit.topics[column]}"
        entries = [matrix[row, column] for matrix in (fit.parameters["coupling"], *fit.intervals["coupling"])]
        rows.append([name, number(entries[0], 4), _interval(entries[1:])])
    remark = "The intervals are estimates, which assume that the model has the right form."
    tables = [Table("The parameters", rows, [remark])]
    if fit.validation is not None:
        errors = fit.held_out
        rows = [["prediction", "held-out error", "against no change"]]
        for name, words in fits.PREDICTIONS.items():
            ratio = f"{errors[name] / errors['no_change']:.3f}×" if errors["no_change"] else "-"
            rows.append([words, number(errors[name], 4), ratio])
        remark = f"Root mean squares over {len(fit.validation.truth):,} observations. "
        remark += f"The fit left out {fit.validation.scheme}."
        tables.append(Table("Predicting what was left out", rows, [remark]))
    return tables


def _interval(ends: Any) -> str:
    return "assumed" if ends is None else f"{number(ends[0])} to {number(ends[1])}"


def _prediction(fit: Fit) -> list[Finding]:
    if not (errors := fit.held_out):
        return []
    others = ", ".join(
        f"{number(errors[name])} for {words}" for name, words in list(fits.PREDICTIONS.items())[1:]
    )
    text = f"That is on observations that were left out of the fit. It is {others}."
    text += " Beating no change proves little, since noise alone allows that." * (not fit.network_matters)
    return [Finding("the error of prediction", number(errors["model"]), text, not fit.network_matters)]


def _rate(fit: Fit, name: str) -> Finding:
    value, doubt = fit.parameters[name], fit.undetermined.get(name)
    if isinstance(value, dict):
        ends = min(value.values()), max(value.values())
        figure, text = " to ".join(dict.fromkeys(map(number, ends))), " Each group has its own."
    else:
        figure, text = number(value), f" Its 95% interval is {_interval(fit.intervals.get(name))}."
    if name not in fit.intervals:
        figure, text = f"{figure}, assumed", ""
    text += f" The data do not determine it: {doubt}." * bool(doubt)
    return Finding(name, figure, _MEANINGS[name] + text, bool(doubt))


def _pictures(fit: Fit) -> Iterator[Picture]:
    if fit.validation is not None:
        figure, axes = grid(1, 2, 3.6)
        fits.held_out(fit, ax=axes[0])
        fits.predicted_changes(fit.validation, axes[1])
        caption = "On the right, each point is the change from an agent's last observation."
        yield Picture("held-out", "Predictions that were tested", caption, figure)
    figure, (ax,) = grid(1, 1, 3.8, 8.0)
    fits.some_series(fit, ax)
    caption = "Dots are observed. A line joins the predictions, each made before that time's observations."
    caption += " This is the first topic." * (fit.problem.topics > 1)
    yield Picture("series", "Some agents through time", caption, figure)
    if by_group := [name for name in RATES if isinstance(fit.intervals.get(name), dict)]:
        figure, axes = grid(1, len(by_group), 1.2 + 0.3 * len(fit.parameters["anchoring"]))
        for name, ax in zip(by_group, axes, strict=True):
            fits.rates_by_group(fit, name, ax)
        yield Picture("groups", "The groups", "Each estimate, with its 95% interval.", figure)

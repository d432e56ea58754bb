"""How well a fitted model predicts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxrec.errors import InputError
from jaxrec.report.plots.style import COMMUNITY_COLOURS, design_style, legend, plain, prepared

if TYPE_CHECKING:
    from jaxrec.fitting.fit import Fit
    from jaxrec.fitting.validation import Validation

PREDICTIONS = {
    "model": "the model",
    "no_change": "no change",
    "towards_mean": "a step towards the mean",
    "shuffled": "a shuffled network",
}
_COLOUR = design_style("sparse-riccati")["color"]
_DRAWN_POINTS, _DRAWN_AGENTS = 4000, 5


def held_out(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The error on observations that were left out, beside those of three baselines.

    Args:
        fit: from `fit`, with validation.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.held_out(fitted)
    """
    if not (errors := getattr(fit, "held_out", None)):
        raise InputError("Expected the result of jaxrec.fit, with validation.")
    ax = prepared(ax, "root mean square error")
    lengths = [errors[name] for name in PREDICTIONS]
    bars = ax.barh(list(PREDICTIONS.values()), lengths, 0.65, color=[_COLOUR, *["0.6"] * 3])
    ax.bar_label(bars, fmt="%.3g", padding=3, size="small")
    ax.grid(False, axis="y")
    ax.margins(x=0.15)
    ax.invert_yaxis()
    return ax


def predicted_changes(found: Validation, ax: Axes) -> None:
    prepared(ax, "predicted change", "observed change")
    drawn = np.random.default_rng(0).permutation(len(found.truth))[:_DRAWN_POINTS]
    changes = ((values - found.before)[drawn] for values in (found.predicted, found.truth))
    ax.plot(*changes, ".", color=_COLOUR, markersize=3, alpha=0.35)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)


def some_series(fit: Fit, ax: Axes) -> None:
    """A few well-observed agents from low to high opinions, in the fullest episode and on the first topic."""
    series, predicted = fit.uncertainty.series, fit.uncertainty.best.solution.prediction.values
    episode = series.seen[..., 0].sum((0, 1)).argmax()
    values, counts = series.size * series.values[:, :, episode, 0], series.seen[:, :, episode, 0].sum(0)
    agents = np.flatnonzero(counts >= np.median(counts[counts > 0]))
    agents = agents[np.argsort(np.nanmean(values[:, agents], 0))]
    times = series.tick * np.cumsum(series.lengths[:, episode])
    prepared(
        ax, f"time from the first observation{f', in {fit.time_unit}s' * bool(fit.time_unit)}", "opinion"
    )
    places = np.unique(np.linspace(0.05, 0.95, _DRAWN_AGENTS) * len(agents) // 1).astype(int)
    for agent, colour in zip(agents[places], COMMUNITY_COLOURS, strict=False):
        line = series.size * np.asarray(predicted)[:, agent, episode, 0]
        if fit.uncertainty.best.solution.starts is None:
            # Up to its first observation, nothing predicts an agent.
            later = np.arange(len(line)) > series.seen[:, agent, episode, 0].argmax()
            line = np.where(
                later, line, np.where(series.first[:, agent, episode, 0], values[:, agent], np.nan)
            )
        ax.plot(times, line, color=colour, linewidth=1.3, label=plain(fit.problem.agents[agent]))
        ax.plot(times, values[:, agent], "o", color=colour, markersize=3.5)
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.5, title="agent")


def rates_by_group(fit: Fit, name: str, ax: Axes) -> None:
    labels = list(fit.intervals[name])
    values = np.array([fit.parameters[name][label] for label in labels])
    errors = np.abs(np.array(list(fit.intervals[name].values())).T - values)
    prepared(ax, name).errorbar(values, range(len(labels)), xerr=errors, fmt="o", color=_COLOUR, capsize=3)
    ax.set_yticks(range(len(labels)), list(map(plain, labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)

"""The tables that `jaxrec.sweep` gives. Only points that converged are drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxrec.errors import InputError
from jaxrec.model.cost import TERMS
from jaxrec.report.plots.dynamics import TERM_TITLES, mark_if_zero
from jaxrec.report.plots.style import design_style, legend, line_style, plain, prepared, six_axes

if TYPE_CHECKING:
    import pandas as pd

_MARKED_POINTS, _DRAWN_POINTS, SEPARATE_LINES = 12, 3000, 4
GRAPH, RELATIVE_COST = "network", "relative_cost"
# The quantiles between which a band over graphs runs.
_BAND = (0.1, 0.9)


def sweep(
    table: pd.DataFrame, column: str | None = None, key: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A column against a varied key, for each method.

    A second key with up to four values gets a shade for each. Over more, a line is the median and a band
    the range. Over graphs, a line is the mean and a band holds the middle 80% of them.

    Values of the key at which no point converged are shaded.

    Args:
        table: what `sweep` returned.
        column: the column to show, by default the cost; or `relative_cost`, the cost as a multiple of
            that of `riccati` at the same point.
        key: by default the first, passing over the graphs' numbers.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.sweep(table, "final_polarization")
    """
    key, keys = _known(table, key or axis_keys(table)[0]), axis_keys(table)
    if column == RELATIVE_COST:
        table = with_relative_cost(table)
    column = _known(table, column or cost_column(table))
    ax, methods = prepared(ax, plain(key), plain(column.replace("_", " "))), list(table.method.unique())
    if column == RELATIVE_COST:
        ax.set_ylabel("cost ÷ that of riccati")
    others = [other for other in keys if other != key and table[other].nunique() > 1]
    few = len(others) == 1 and table[others[0]].nunique() <= SEPARATE_LINES
    draw = _draw_graphs if key == GRAPH else _draw_mean if GRAPH in table else _draw_median
    for method, rows in table.groupby("method", sort=False):
        marker = design_style(method, methods)["marker"] if rows[key].nunique() <= _MARKED_POINTS else None
        style, values = line_style(method, methods, marker), rows[column].where(rows.converged)
        parts = [part for _, part in values.groupby(rows[others[0]])] if few else [values]
        for shade, part in zip(_shades(len(parts)), parts, strict=True):
            draw(ax, part, rows[key], style | {"alpha": shade} | ({} if shade == 1 else {"label": None}))
    if few:
        shown = np.unique(table[others[0]])
        for shade, value in zip(_shades(len(shown)), shown, strict=True):
            ax.plot([], [], color="0.1", alpha=shade, linewidth=5, label=f"{plain(others[0])} = {value:g}")
    solved = table.groupby(key).converged.any()
    if not solved.all():
        at = solved.index.to_numpy(float)
        edges = np.r_[at[0], (at[1:] + at[:-1]) / 2, at[-1]]
        look: dict = {"transform": ax.get_xaxis_transform(), "color": "0.88", "linewidth": 0}
        failed = np.repeat(~solved.to_numpy(), 2)
        ax.fill_between(np.repeat(edges, 2)[1:-1], 0, 1, failed, **look, label="no design")
    legend(ax)
    return ax


def _draw_median(ax: Axes, values: pd.Series, at: pd.Series, style: dict[str, Any]) -> None:
    spread = values.groupby(at).agg(["median", "min", "max", "count", "size"])
    # A median over only the points that happened to converge would jump about.
    ax.plot(spread.index, spread["median"].where(spread["count"] == spread["size"]), markersize=4, **style)
    if spread["size"].max() > 1:
        _band(ax, spread.index, [spread["min"], spread["max"]], style)


def _draw_mean(ax: Axes, values: pd.Series, at: pd.Series, style: dict[str, Any]) -> None:
    groups = values.groupby(at)
    mean = groups.mean()
    ax.plot(mean.index, mean, markersize=4, **style)
    _band(ax, mean.index, [groups.quantile(share) for share in _BAND], style)
    if len(partial := mean[groups.count() < groups.size()].dropna()):
        label = "some graphs failed"
        label = "" if label in ax.get_legend_handles_labels()[1] else label
        ax.plot(partial.index, partial, "x", color="#b2182b", markersize=9, label=label)


def _draw_graphs(ax: Axes, values: pd.Series, at: pd.Series, style: dict[str, Any]) -> None:
    """The graphs have no order, so each is a dot beside their mean."""
    each = values.groupby(at).mean()
    ends = [each.index.min() - 0.5, each.index.max() + 0.5]
    ax.plot(each.index, each, ".", color=style["color"], alpha=0.5 * style["alpha"], markersize=4)
    style = {**style, "marker": None}
    ax.plot(ends, [each.mean()] * 2, **style)
    _band(ax, ends, [each.quantile(share) for share in _BAND], style)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _band(ax: Axes, at: Any, ends: list, style: dict[str, Any]) -> None:
    ax.fill_between(at, ends[0], ends[1], color=style["color"], alpha=0.12 * style["alpha"], linewidth=0)


def _shades(count: int) -> np.ndarray:
    return np.linspace(1, 0.25, count)[::-1]


def sweep_components(table: pd.DataFrame, key: str | None = None, *, axes: Any = None) -> list[Axes]:
    """Each of the cost's six terms, summed up to the horizon, against a varied key, on six axes.

    Args:
        table: what `sweep` returned.
        key: the swept key for the horizontal axis; by default as in `sweep`.
        axes: six axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.sweep_components(table)
    """
    panels = six_axes(axes)
    for term, ax in zip(TERMS, panels, strict=True):
        sweep(table, term, key, ax=ax).set_ylabel("")
        ax.set_title(TERM_TITLES[term], size="medium")
        mark_if_zero(ax)
        if ax is not panels[0] and (shown := ax.get_legend()):
            shown.remove()
    return panels


def tradeoff(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Engagement against polarization at the horizon, for each point and method.

    Over graphs and one more key, the line runs through the means.

    Args:
        table: what `sweep` returned.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.tradeoff(table)
    """
    keys, methods = axis_keys(table), list(table.method.unique())
    ax, solved = prepared(ax, "final polarization", "final engagement"), table[table.converged]
    lined = len(keys) == 1 and keys != [GRAPH]
    if GRAPH in table or not lined:
        for method, rows in solved.groupby("method", sort=False):
            rows = rows.sample(min(len(rows), _DRAWN_POINTS), random_state=0)
            look = {"alpha": 0.15} if lined else {"alpha": 0.6, "label": plain(method)}
            style = design_style(method, methods, linestyle="none", markersize=3, **look)
            ax.plot(rows.final_polarization, rows.final_engagement, **style)
    if lined:
        solved = solved.groupby(["method", *keys], sort=False, as_index=False)[
            ["final_polarization", "final_engagement"]
        ].mean()
        for method, rows in solved.groupby("method", sort=False):
            rows = rows.sort_values(keys[0])
            ax.plot(rows.final_polarization, rows.final_engagement, **line_style(method, methods))
    if lined and len(solved):
        for _, end in solved.loc[[solved[keys[0]].idxmin(), solved[keys[0]].idxmax()]].iterrows():
            point = end.final_polarization, end.final_engagement
            side = -1 if point[0] > np.mean(ax.dataLim.intervalx) else 1
            ax.plot(*point, "o", color="0.2", markersize=4)
            label = f"{plain(keys[0])} = {end[keys[0]]:g}"
            place: dict = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
            ax.annotate(label, point, (8 * side, 0), **place, va="center", size="small")
    legend(ax)
    return ax


def varied_keys(table: pd.DataFrame) -> list[str]:
    """The columns before `method`."""
    columns = list(getattr(table, "columns", []))
    if "method" not in columns[1:] or "converged" not in columns:
        raise InputError("Expected the table from jaxrec.sweep, or sweep.csv as pandas reads it.")
    return columns[: columns.index("method")]


def axis_keys(table: pd.DataFrame) -> list[str]:
    """The varied keys, without the graphs' numbers unless nothing else varies."""
    keys = varied_keys(table)
    varied = [key for key in keys if key != GRAPH and (GRAPH not in keys or table[key].nunique() > 1)]
    return varied or [GRAPH]


def with_relative_cost(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the other methods, with their cost as a multiple of that of `riccati`."""
    best = table.method == "riccati"
    if best.all() or not best.any():
        raise InputError(f"{RELATIVE_COST} needs a sweep of riccati together with another method.")
    costs = table[cost_column(table)].where(table.converged)
    points = [table[key] for key in varied_keys(table)]
    unit = costs.where(best).groupby(points, dropna=False).transform("max")
    return table.assign(**{RELATIVE_COST: costs / unit})[~best]


def cost_column(table: pd.DataFrame) -> str:
    """The transient cost, unless some loop has none. `myopic` never has one."""
    exact, estimated = table.exact_cost.notna(), table.estimated_cost.notna()
    lacking = ~exact & ~estimated & (table.method != "myopic") & table.converged
    if "best_cost" in table or ("long_run_cost" in table and lacking.any()):
        return "long_run_cost"
    return "estimated_cost" if estimated.any() and not exact.any() else "exact_cost"


def _known(table: pd.DataFrame, column: str) -> str:
    if column not in table:
        raise InputError(f"The table has no column {column!r}. Choose among {', '.join(table.columns)}.")
    return column

"""The tables that `jaxrec.sweep` gives. Only points that converged are drawn."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxrec.errors import InputError
from jaxrec.model.cost import TERMS
from jaxrec.report.plots.dynamics import TERM_TITLES, mark_if_zero
from jaxrec.report.plots.style import design_style, legend, line_style, plain, prepared, six_axes

_MARKED_POINTS, _DRAWN_POINTS, SEPARATE_LINES = 12, 3000, 4


def sweep(
    table: pd.DataFrame, column: str | None = None, key: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A column against a varied key, for each method.

    A second key with up to four values gets a shade for each. Over more, a line is the median and a band
    the range.

    Values of the key at which no point converged are shaded.

    Args:
        table: what `sweep` returned.
        column: the column to show.
        key: by default the first.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.sweep(table, "final_polarization")
    """
    key, column = _known(table, key or varied_keys(table)[0]), _known(table, column or cost_column(table))
    ax, methods = prepared(ax, plain(key), plain(column.replace("_", " "))), list(table.method.unique())
    others = [other for other in varied_keys(table) if other != key and table[other].nunique() > 1]
    few = len(others) == 1 and table[others[0]].nunique() <= SEPARATE_LINES
    for method, rows in table.groupby("method", sort=False):
        marker = design_style(method, methods)["marker"] if rows[key].nunique() <= _MARKED_POINTS else None
        style, values = line_style(method, methods, marker), rows[column].where(rows.converged)
        if few:
            _draw_separately(ax, values.groupby([rows[key], rows[others[0]]]).first().unstack(), style)
            continue
        spread = values.groupby(rows[key]).agg(["median", "min", "max"])
        # A median over only the points that happened to converge would jump about.
        whole = rows.converged.groupby(rows[key]).all()
        ax.plot(spread.index, spread["median"].where(whole), markersize=4, **style)
        if others:
            ax.fill_between(
                spread.index, spread["min"], spread["max"], color=style["color"], alpha=0.12, linewidth=0
            )
    if few:
        for shade, value in zip(
            _shades(table[others[0]].nunique()), np.unique(table[others[0]]), strict=True
        ):
            ax.plot([], [], color="0.1", alpha=shade, linewidth=5, label=f"{plain(others[0])} = {value:g}")
    solved = table.groupby(key).converged.any()
    if not solved.all():
        at = solved.index.to_numpy(float)
        edges = np.r_[at[0], (at[1:] + at[:-1]) / 2, at[-1]]
        across = ax.get_xaxis_transform()
        failed = np.repeat(~solved.to_numpy(), 2)
        ax.fill_between(
            np.repeat(edges, 2)[1:-1],
            0,
            1,
            failed,
            transform=across,
            color="0.88",
            linewidth=0,
            label="no design",
        )
    legend(ax)
    return ax


def _draw_separately(ax: Axes, lines: pd.DataFrame, style: dict[str, Any]) -> None:
    for shade, (_, line) in zip(_shades(lines.shape[1]), lines.items(), strict=True):
        ax.plot(
            line.index, line, alpha=shade, markersize=4, **(style if shade == 1 else {**style, "label": None})
        )


def _shades(count: int) -> np.ndarray:
    return np.linspace(0.25, 1, count)


def sweep_components(table: pd.DataFrame, key: str | None = None, *, axes: Any = None) -> list[Axes]:
    """Each of the cost's six terms, summed up to the horizon, against a varied key, on six axes.

    Args:
        table: what `sweep` returned.
        key: the swept key for the horizontal axis; by default the first.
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

    Args:
        table: what `sweep` returned.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.tradeoff(table)
    """
    keys, methods = varied_keys(table), list(table.method.unique())
    ax, solved = prepared(ax, "final polarization", "final engagement"), table[table.converged]
    for method, rows in solved.groupby("method", sort=False):
        if len(keys) == 1:
            rows, style = rows.sort_values(keys[0]), line_style(method, methods)
        else:
            rows = rows.sample(min(len(rows), _DRAWN_POINTS), random_state=0)
            style = design_style(
                method, methods, linestyle="none", markersize=3, alpha=0.6, label=plain(method)
            )
        ax.plot(rows.final_polarization, rows.final_engagement, **style)
    if len(keys) == 1 and len(solved):
        for _, end in solved.loc[[solved[keys[0]].idxmin(), solved[keys[0]].idxmax()]].iterrows():
            point = end.final_polarization, end.final_engagement
            side = -1 if point[0] > np.mean(ax.dataLim.intervalx) else 1
            ax.plot(*point, "o", color="0.2", markersize=4)
            label = f"{plain(keys[0])} = {end[keys[0]]:g}"
            ax.annotate(
                label,
                point,
                (8 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                size="small",
            )
    legend(ax)
    return ax


def varied_keys(table: pd.DataFrame) -> list[str]:
    """The columns before `method`."""
    columns = list(getattr(table, "columns", []))
    if "method" not in columns[1:] or "converged" not in columns:
        raise InputError("Expected the table from jaxrec.sweep, or sweep.csv as pandas reads it.")
    return columns[: columns.index("method")]


def cost_column(table: pd.DataFrame) -> str:
    return (
        "estimated_cost"
        if table.exact_cost.isna().all() and table.estimated_cost.notna().any()
        else "exact_cost"
    )


def _known(table: pd.DataFrame, column: str) -> str:
    if column not in table:
        raise InputError(f"The table has no column {column!r}. Choose among {', '.join(table.columns)}.")
    return column

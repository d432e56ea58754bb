"""Whose opinions a policy reads, and what reading few of them costs."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgba
from matplotlib.ticker import MaxNLocator

from jaxrec.errors import InputError
from jaxrec.model.controller import Controller
from jaxrec.report.plots.style import design_style, legend, logarithmic_if_wide, plain, prepared
from jaxrec.synthesis.design import Design

DOTTED_AGENTS, _BINS = 120, 100
_NEGLIGIBLE = 1e-4


def gain_pattern(design: Design, *, ax: Axes | None = None) -> Axes:
    """A dot at (i, j) if the gain of agent i reads agent j, and a ring if only the recommendation does.

    Beyond 120 agents, shades show the share of pairs that the recommendation reads.

    Args:
        design: from `synthesize`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.gain_pattern(design)
    """
    ax, colour = prepared(ax, "reads agent", "agent"), design_style(design.method)["color"]
    controller = _without_rounding(design.controller)
    shown, n = controller.recommendation_pattern(), len(design.agents)
    if n <= DOTTED_AGENTS:
        signal = controller.signal_pattern()
        size = (0.6 * 72 * min(ax.bbox.size) / ax.figure.dpi / n) ** 2
        for pattern, face in ((signal, colour), (shown > signal, "none")):
            rows, cols = pattern.nonzero()
            look: dict = {"facecolors": face, "edgecolors": colour, "linewidths": 0.6 * (face == "none")}
            ax.scatter(cols + 1, rows + 1, min(size, 60), **look)
    else:
        rows, cols = (index.astype(np.int64) * _BINS // n for index in shown.nonzero())
        widths = np.bincount(np.arange(n) * _BINS // n)
        pairs = np.bincount(rows * _BINS + cols, minlength=_BINS**2).reshape(_BINS, _BINS)
        share = pairs / np.outer(widths, widths)
        shades = LinearSegmentedColormap.from_list("", [to_rgba(colour, 0.5), to_rgba(colour)])
        least = min(share[share > 0].min(initial=1), 0.5)
        ax.imshow(
            share, shades, LogNorm(least, 1), extent=(0.5, n + 0.5, n + 0.5, 0.5), interpolation="nearest"
        )
    ax.set(xlim=(0.5, n + 0.5), ylim=(n + 0.5, 0.5), aspect="equal")
    name = design.method + ": no gain" * (controller is not design.controller)
    ax.set_title(f"{name}\nreads {shown.count_nonzero() / n:,.4g} of {n:,} on average", size="medium")
    ax.grid(False)
    ax.spines[:].set(visible=True, color="0.7")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))
    return ax


def _without_rounding(controller: Controller) -> Controller:
    """With a gain of zero, if all that a solver left of it is negligible beside the policy's other term."""
    gain, cross = (
        np.ptp([0, *(end(np.asarray(matrix.values)) for end in (np.min, np.max))])
        for matrix in (controller.feedback, controller.cross)
    )
    if not 0 < gain < _NEGLIGIBLE * cross:
        return controller
    return dataclasses.replace(
        controller, feedback=controller.feedback.with_values(np.zeros_like(controller.feedback.values))
    )


def cost_against_locality(
    designs: Mapping[str, Design],
    costs: Mapping[str, float],
    *,
    curve: Sequence[tuple[int | None, float, float]] = (),
    ax: Axes | None = None,
) -> Axes:
    """Each design's cost, against how many agents a recommendation reads. A bar rises to any certified bound.

    Args:
        designs: by name.
        costs: under the same names, as from `exact_cost`. That of `riccati`, if given, is the unit.
        curve: a comparison's `locality`, drawn as a line.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        cost = jaxrec.exact_cost(problem, design.controller)
        jaxrec.plot.cost_against_locality({"dissipativity": design}, {"dissipativity": cost})
    """
    if designs.keys() - costs.keys():
        raise InputError(
            f"There is no cost for {', '.join(designs.keys() - costs.keys())}. Give one for each design."
        )
    unit = float(costs.get("riccati", 1.0))
    ax = prepared(
        ax, "agents that a recommendation reads, on average", "cost" + " ÷ riccati's" * ("riccati" in costs)
    )
    reads = {name: _without_rounding(design.controller).agents_read() for name, design in designs.items()}
    if curve:
        _draw_curve(ax, curve, unit)
    for name, design in designs.items():
        style, cost = design_style(name, list(designs), linestyle="none"), float(costs[name]) / unit
        ring: dict = style | {"markersize": 8, "fillstyle": "none", "markeredgewidth": 1.8}
        ax.plot(reads[name], cost, **ring, label=plain(name), zorder=3)
        if design.bound is not None:
            ends = [cost, float(design.bound) / unit]
            bar: dict = {"color": style["color"], "marker": "_", "markersize": 12, "alpha": 0.7}
            ax.plot([reads[name]] * 2, ends, **bar, markevery=[1])
    if any(design.bound is not None for design in designs.values()):
        ax.plot([], [], color="0.4", marker="_", linestyle="none", markersize=12, label="certified bound")
    logarithmic_if_wide(ax, "x")
    logarithmic_if_wide(ax, "y")
    ax.margins(0.08)
    if ax.get_xscale() == "linear":
        ax.set_xlim(0, 1 + 1.08 * max(ax.dataLim.x1, 0))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, handlelength=1)
    return ax


def _draw_curve(ax: Axes, curve: Sequence[tuple[int | None, float, float]], unit: float) -> None:
    colour, (_, reads, costs) = design_style("sparse-riccati")["color"], zip(*curve, strict=True)
    ax.plot(reads, np.divide(costs, unit), color=colour, marker=".", label="sparse-riccati, by max_read")
    for limit, read, cost in curve:
        label = {0: "itself", None: "all"}.get(limit, str(limit))
        ax.annotate(label, (read, cost / unit), (4, 7), textcoords="offset points", size=8, color=colour)

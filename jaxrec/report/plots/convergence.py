"""How the iterations went."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxrec.errors import InputError
from jaxrec.report.plots.style import design_style, legend, logarithmic_if_wide, prepared
from jaxrec.synthesis.design import Design

if TYPE_CHECKING:
    from jaxrec.studies.tuning import Tuning


def tuning_history(tuning: "Tuning", *, ax: Axes | None = None) -> Axes:
    """The objective and the bound at each step, with the values of the start and of the checked result.

    Args:
        tuning: what `tune` returned.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.tuning_history(tuning)
    """
    ax, history = prepared(ax, "step", "value"), tuning.history
    colour = design_style(tuning.design.method)["color"]
    ax.plot(history.index, history.objective, color=colour, linewidth=2, label="objective")
    if not history.objective.equals(history.bound):
        ax.plot(history.index, history.bound, color=colour, linewidth=1, linestyle="--", label="bound")
    ax.axhline(tuning.start_value, color="0.5", linestyle=":", label=f"start, {tuning.start_value:.5g}")
    ax.axhline(tuning.value, color="0.2", linewidth=0.8, label=f"result, {tuning.value:.5g}")
    logarithmic_if_wide(ax, "y")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def admm_residuals(design: Design, *, ax: Axes | None = None) -> Axes:
    """At each step, how far the clusters' copies disagree (primal) and their consensus moves (dual).

    Args:
        design: one that was solved by ADMM.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.admm_residuals(distributed)
    """
    if design.history is None:
        raise InputError('Only a design by ADMM has residuals. Make it with solver="admm".')
    ax, colour = prepared(ax, "step", "relative residual"), design_style(design.method)["color"]
    for name, dashes in (("primal", "-"), ("dual", ":")):
        values = np.asarray(design.history[f"{name}_residual"])[: design.steps]
        steps = 1 + np.arange(len(values))
        ax.semilogy(steps, values, color=colour, linestyle=dashes, label=f"{design.method}, {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax

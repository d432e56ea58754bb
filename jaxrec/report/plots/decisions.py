"""What a goal bought, and how a policy does on other models."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxrec._guards import expect
from jaxrec.errors import InputError
from jaxrec.report.plots.style import UNCONTROLLED, design_style, legend, prepared
from jaxrec.studies.goals import Bargain
from jaxrec.studies.robustness import Robustness

_COLOUR = design_style("sparse-riccati")["color"]


def bargain(found: Bargain, *, ax: Axes | None = None) -> Axes:
    """The best curve of engagement against polarization, with the chosen point on it.

    Args:
        found: from `meet_goal`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.bargain(bargain)
    """
    expect(found, Bargain, "the result of jaxrec.meet_goal")
    ax = prepared(ax, "polarization left", "engagement kept")
    ax.plot(*found.curve.T[::-1], color=_COLOUR, marker=".", label="the best that these weights allow")
    ax.plot(found.polarization, found.engagement, "o", color="#d55e00", markersize=9, label="chosen")
    ax.plot(*found.before[::-1], "s", color="0.2", fillstyle="none", label="the weights as given")
    ax.plot(1, 1, **design_style(UNCONTROLLED, linestyle="none"), markersize=8, label=UNCONTROLLED)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend(ax, handlelength=1.5)
    return ax


def robustness(found: Robustness, measure: str = "cost", *, ax: Axes | None = None) -> Axes:
    """Over the draws, a measure under the policy as a share of that with no intervention.

    Args:
        found: from `robustness`.
        measure: `cost` or `polarization`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.robustness(jaxrec.robustness(problem, design.controller, ranges={"influence": (0.5, 2)}))
    """
    if not isinstance(found, Robustness) or measure not in ("cost", "polarization"):
        raise InputError("Expected the result of jaxrec.robustness, and the measure cost or polarization.")
    ax = prepared(ax, f"long-run {measure}, against no intervention", "draws")
    with np.errstate(all="ignore"):
        shares = getattr(found, measure) / getattr(found, f"idle_{measure}")
    shares = shares[np.isfinite(shares)]
    # All draws may agree to rounding.
    span = (shares.min() - 1e-3, shares.max() + 1e-3) if len(shares) else (0, 1)
    ax.hist(shares, min(24, max(len(shares) // 3, 5)), range=span, color=_COLOUR)
    if span[0] - np.ptp(span) < 1 < span[1] + np.ptp(span):
        ax.axvline(1, **design_style(UNCONTROLLED, marker=None), label=UNCONTROLLED)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.locator_params(nbins=6)
    legend(ax)
    return ax

"""A policy's cost and polarization as people resist more."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxrec.report.plots.style import UNCONTROLLED, design_style, legend, logarithmic_if_wide, plain, prepared
from jaxrec.studies.resistance import Resisted


def against_width(points: Sequence[Resisted], measure: str, idle: float, method: str, ax: Axes) -> None:
    """`measure` is `cost` or `polarization`, and `idle` that of no intervention."""
    prepared(ax, f"width of {plain(points[0].response)}", "long-run cost" if measure == "cost" else measure)
    widths = [point.width for point in points]
    for name, label, style in (
        (measure, f"{plain(method)}, as it is", design_style("naive", marker="o", linestyle="-")),
        (f"designed_{measure}", "the design for that width", design_style("sparse-riccati")),
    ):
        ax.plot(widths, [getattr(point, name) for point in points], label=label, **style)
    ax.axhline(idle, label=UNCONTROLLED, **design_style(UNCONTROLLED, marker=None))
    ax.set_xscale("log")
    ax.set_xticks(widths, [f"{width:.2g}" for width in widths])
    ax.set_xticks([], minor=True)
    ax.invert_xaxis()
    logarithmic_if_wide(ax, "y")
    legend(ax)

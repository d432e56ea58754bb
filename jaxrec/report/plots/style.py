"""What all plots share: a colour for each design, plain axes, and users' text kept as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from jaxrec.errors import InputError
from jaxrec.studies.outcome import UNCONTROLLED as UNCONTROLLED

# From the palettes of Okabe and Ito, and of Paul Tol. Good designs nearly coincide, so dashes differ too.
_DESIGNS = {
    UNCONTROLLED: ("#8a8a8a", (0, (1, 1.4)), "x"),
    "riccati": ("#000000", "-", "s"),
    "sparse-riccati": ("#007a5e", (0, (6, 1.2)), "h"),
    "dissipativity": ("#0072b2", (0, (5, 2)), "o"),
    "h2": ("#d55e00", (0, (4, 1.5, 1, 1.5)), "^"),
    "dissipativity-paper": ("#56b4e9", (0, (2.5, 2.5)), "o"),
    "h2-paper": ("#e69f00", (0, (7, 2, 1, 2, 1, 2)), "^"),
    "feedforward": ("#cc79a7", (0, (2, 1.2)), "D"),
    "truncated": ("#8c6d31", (0, (8, 3)), "v"),
    "myopic": ("#e69f00", (0, (1, 1)), "<"),
    "naive": ("#d55e00", (0, (4, 1.5)), ">"),
    "polished": ("#332288", (0, (3, 3)), "P"),
}
_OTHERS = ("#882255", "#117733", "#999933", "#44aa99")
# Communities get hues that no common design has.
COMMUNITY_COLOURS = ("#882255", "#44aa99", "#999933", "#332288", "#cc6677", "#117733", "#88ccee", "#aa4499")
_LONGEST_LABEL = 28


def design_style(name: str, names: Sequence[str] = (), **changes: Any) -> dict[str, Any]:
    """The colour, dashes and marker of a method. Other names get theirs by their place among `names`."""
    others = [other for other in names if other not in _DESIGNS]
    spare = _OTHERS[others.index(name) % len(_OTHERS)] if name in others else _OTHERS[0]
    colour, dashes, marker = _DESIGNS.get(name, (spare, "-", "*"))
    return {"color": colour, "linestyle": dashes, "marker": marker} | changes


def line_style(name: str, names: Sequence[str], marker: str | None = None) -> dict[str, Any]:
    return design_style(name, names, marker=marker, linewidth=1.8, label=plain(name))


def plain(label: Any) -> str:
    """A label that Matplotlib shows as typed: not as mathematics, and not hidden from a legend."""
    text = " ".join("".join(sign if sign.isprintable() else " " for sign in str(label)).split())
    text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def prepared(ax: Axes | None, xlabel: str = "", ylabel: str = "") -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        ax = new_axes(1, 1)[0]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    return ax


def new_axes(rows: int, columns: int) -> list[Axes]:
    import matplotlib.pyplot as plt  # reports make their own figures, and need no window system

    size = (6, 4) if rows == columns == 1 else (3.3 * columns, 2.7 * rows)
    return list(plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel())


def six_axes(axes: Any) -> list[Axes]:
    panels = new_axes(2, 3) if axes is None else list(np.ravel(axes))
    if len(panels) != 6:
        raise InputError(f"The cost has six terms, so give six axes, not {len(panels)}.")
    return panels


def logarithmic_if_wide(ax: Axes, name: str) -> None:
    """Puts the axis `x` or `y` on a logarithmic scale, with plain numbers, if its data span a wide range."""
    low, high = getattr(ax.dataLim, f"interval{name}")
    if high > 15 * low > 0:
        ax.set(**{f"{name}scale": "log"})
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter(NullFormatter())


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"frameon": False, "fontsize": "small", "handlelength": 2.8} | options)

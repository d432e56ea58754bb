"""Opinions and costs through time. Where several runs are compared, they come by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrec._warnings import warn
from jaxrec.errors import InputError
from jaxrec.model.cost import TERMS
from jaxrec.model.problem import Problem
from jaxrec.report.plots.communities import members_by_label
from jaxrec.report.plots.style import (
    COMMUNITY_COLOURS,
    UNCONTROLLED,
    design_style,
    legend,
    line_style,
    plain,
    prepared,
    six_axes,
)
from jaxrec.simulation.trajectory import Trajectory

_DRAWN_AGENTS = 150
# Equilibria that differ by less than this share of the opinions are one.
_SAME_EQUILIBRIUM = 1e-4
TERM_TITLES = dict(zip(TERMS, TERMS, strict=True)) | {"engagement": "engagement (a reward)"}


def trajectories(
    problem: Problem, run: Trajectory, topic: int = 0, *, communities: Any = None, ax: Axes | None = None
) -> Axes:
    """Opinions on one topic: thin lines for up to 150 agents, and a thick one for each community's mean.

    Args:
        problem: the network, its dynamics and the cost.
        run: from `simulate`.
        topic: which topic to show, from 0.
        communities: an attribute's name or a label for each agent. By default the attribute `community`, or a
            few exposure groups, or the agents with low, middle and high beliefs.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.trajectories(problem, jaxrec.simulate(problem, design.controller))
    """
    parts = members_by_label(problem, communities, topic)
    ax = prepared(ax, "time", "opinion")
    times, opinions = np.asarray(run.times), np.asarray(run.opinions)[:, :, topic]
    share, faint = min(1, _DRAWN_AGENTS / len(problem.agents)), 0.4 if len(problem.agents) < 50 else 0.18
    for (label, members), colour in zip(parts.items(), COMMUNITY_COLOURS, strict=False):
        drawn = np.random.default_rng(0).permutation(members)[: int(np.ceil(share * len(members)))]
        ax.plot(times, opinions[:, drawn], color=colour, linewidth=0.6, alpha=faint)
        ax.plot(times, opinions[:, members].mean(1), color=colour, linewidth=2.4, label=label, zorder=3)
    ax.margins(x=0)
    legend(ax, loc="center right", handlelength=1.5)
    return ax


def opinion_ranges(
    problem: Problem,
    runs: Mapping[str, Trajectory],
    topic: int = 0,
    *,
    communities: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Within each community, the least, mean and greatest opinion at the end of each run.

    Args:
        problem: the network, its dynamics and the cost.
        runs: trajectories by name. Call the uncontrolled one `no intervention`.
        topic: which topic to show, from 0.
        communities: labels for the agents, or an attribute's name.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.opinion_ranges(problem, {"dissipativity": run})
    """
    parts = members_by_label(problem, communities, topic)
    ax, names = prepared(ax, "", "final opinion"), list(_checked(runs))
    for place, (name, run) in enumerate(runs.items()):
        style, final = design_style(name, names, linestyle="none"), np.asarray(run.opinions)[-1, :, topic]
        low, mean, high = (
            [reduce(final[members]) for members in parts.values()] for reduce in (np.min, np.mean, np.max)
        )
        at = np.arange(len(parts)) + 0.7 * ((place + 0.5) / len(runs) - 0.5)
        ax.vlines(at, low, high, color=style["color"], linewidth=1.4)
        ax.plot(np.tile(at, 2), low + high, "_", color=style["color"], markersize=7)
        ax.plot(at, mean, **style, markersize=3.5, label=plain(name))
    slanted = sum(map(len, parts)) > 8 * ax.bbox.width / ax.figure.dpi
    look: dict = {"rotation": 25, "ha": "right"} if slanted else {}
    ax.set_xticks(range(len(parts)), list(parts), size="small", **look)
    ax.grid(False, axis="x")
    legend(ax, handlelength=1)
    return ax


def energy(
    runs: Mapping[str, Trajectory], reference: str | None = "riccati", *, ax: Axes | None = None
) -> Axes:
    """The transient's cumulative energy, divided by that of the reference if it is among the runs.

    The reference is best only over all time, so a ratio may dip below 1 on the way. Energies compare only if
    they are measured about the same equilibrium: that of the reference, or else that of most runs. Any other
    run is left out with a warning, and so, in silence, is the one called `no intervention`.

    Args:
        runs: trajectories by name. Call the uncontrolled one `no intervention`.
        reference: the run by whose energy the others are divided, if it is among them.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.energy({"dissipativity": run})
    """
    names, runs = list(_checked(runs)), _about_one_equilibrium(runs, reference)
    base = runs.get(reference or "")
    base = base if base is not None and np.asarray(base.energy)[-1] > 0 else None
    ax = prepared(ax, "time", "cumulative energy" + ("" if base is None else f" ÷ {plain(reference)}'s"))
    for name, run in runs.items():
        times, values = np.asarray(run.times), np.asarray(run.energy)
        if base is not None:
            scale = np.interp(times, base.times, base.energy)
            values = values / np.where(scale > 0, scale, np.nan)
        if name != UNCONTROLLED:
            ax.plot(times, values, **line_style(name, names))
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax


def _about_one_equilibrium(runs: Mapping[str, Trajectory], reference: str | None) -> dict[str, Trajectory]:
    def like(name: str) -> list[str]:
        about = np.asarray(runs[name].equilibrium)
        allowed = _SAME_EQUILIBRIUM * max(np.abs(about).max(), np.abs(runs[name].opinions).max())
        sized = [other for other in runs if runs[other].equilibrium.shape == about.shape]
        return [
            other for other in sized if np.abs(np.asarray(runs[other].equilibrium) - about).max() <= allowed
        ]

    steered = [name for name in runs if name != UNCONTROLLED]
    kept: list[str] = max(
        map(like, [reference] if reference and reference in runs else steered), key=len, default=[]
    )
    if others := ", ".join(name for name in steered if name not in kept):
        warn(f"The energy of {others} is about another equilibrium, and is left out. Use cost_components.", 3)
    return {name: runs[name] for name in kept}


def cost_components(runs: Mapping[str, Trajectory], *, axes: Any = None) -> list[Axes]:
    """Each of the cost's six terms, summed through time, on six axes.

    Args:
        runs: trajectories by name. Call the uncontrolled one `no intervention`.
        axes: six axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.cost_components({"dissipativity": run})
    """
    panels = six_axes(axes)
    for term, ax in zip(TERMS, panels, strict=True):
        prepared(ax, "time").set_title(TERM_TITLES[term], size="medium")
        for name, run in _checked(runs).items():
            ax.plot(np.asarray(run.times), np.asarray(run.costs[term]), **line_style(name, list(runs)))
        mark_if_zero(ax)
    legend(panels[0])
    return panels


def mark_if_zero(ax: Axes) -> None:
    """Coherence is zero where each agent is a group of its own. Its rounding errors are not worth a plot."""
    if ax.lines and np.abs(ax.dataLim.intervaly).max() < 1e-9:
        ax.set(ylim=(-0.05, 1), yticks=[0])
        ax.text(0.5, 0.5, "zero throughout", ha="center", color="0.4", transform=ax.transAxes)


def _checked(runs: Any) -> Mapping[str, Trajectory]:
    given = runs.values() if isinstance(runs, Mapping) else [None]
    if not all(isinstance(run, Trajectory) and run.times.ndim == 1 for run in given):
        raise InputError("Give single runs by name, as in {'h2': jaxrec.simulate(problem, controller)}.")
    return runs

"""What a platform's constraints do: to costs, to recommendations, and to what a policy knows."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxrec._guards import expect
from jaxrec.analysis.choosing_agents import Reach
from jaxrec.model.problem import Problem
from jaxrec.report.plots.style import design_style, legend, plain, prepared
from jaxrec.simulation.trajectory import Trajectory

_NAMED_AGENTS, _DRAWN_AGENTS = 20, 60
_COLOUR = design_style("sparse-riccati")["color"]


def reach(choice: Reach, *, ax: Axes | None = None) -> Axes:
    """The settled cost as one agent after another is reached, with their ids if they are few.

    Args:
        choice: from `choose_reach`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        jaxrec.plot.reach(jaxrec.choose_reach(problem, 3))
    """
    expect(choice, Reach, "the result of jaxrec.choose_reach")
    ax = prepared(ax, "agents reached", "settled cost for each unit of time")
    few = len(choice.agents) <= _NAMED_AGENTS
    ax.plot(choice.costs, color=_COLOUR, marker="o" if few else None, markersize=4)
    for count, agent in enumerate(choice.agents if few else (), 1):
        place = count, choice.costs[count]
        ax.annotate(plain(agent), place, (3, 4), textcoords="offset points", size="small", rotation=35)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0.06, y=0.1)
    return ax


def cost_bars(costs: Mapping[str, float], ax: Axes, coloured: bool) -> None:
    """One for each name, from the top down."""
    names = list(costs)
    colours = [design_style(name, names)["color"] if coloured else "0.55" for name in names]
    bars = prepared(ax, "cost for each unit of time, in the long run").barh(
        range(len(names)), np.nan_to_num(list(costs.values()), posinf=0), color=colours, height=0.65
    )
    labels = [f"{cost:,.5g}" if np.isfinite(cost) else "not found" for cost in costs.values()]
    ax.bar_label(bars, labels, padding=3, size="small")
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.grid(False, axis="y")
    ax.margins(x=0.16)
    ax.invert_yaxis()


def recommendations(problem: Problem, run: Trajectory, ax: Axes) -> None:
    """On the first topic, a row for each of some who are reached, in the order of their beliefs."""
    reached = np.flatnonzero(problem.constraints.reach)
    reached = reached[np.argsort(np.asarray(problem.dynamics.beliefs)[reached, 0], kind="stable")]
    drawn = reached[np.linspace(0, len(reached) - 1, min(len(reached), _DRAWN_AGENTS)).round().astype(int)]
    shown = np.asarray(run.recommendations)[:-1, drawn, 0].T
    size = np.abs(shown).max() or 1.0
    edges = np.asarray(run.times), np.arange(len(drawn) + 1) - 0.5
    mesh = prepared(ax, "time", "agents reached").pcolormesh(
        *edges, shown, cmap="PuOr", vmin=-size, vmax=size
    )
    named = drawn if len(drawn) <= _NAMED_AGENTS else ()
    ax.set_yticks(range(len(named)), [plain(problem.agents[agent]) for agent in named], size="small")
    ax.grid(False)
    ax.figure.colorbar(mesh, ax=ax, label="recommendation")


def learning(problem: Problem, run: Trajectory, ax: Axes) -> None:
    """The root mean square errors of the policy's estimates."""
    prepared(ax, "time", "error of the estimate")
    errors = {"opinions": np.subtract(run.state.opinions, run.opinions)}
    if not problem.constraints.knows_beliefs:
        errors["beliefs"] = np.subtract(run.state.beliefs, problem.dynamics.beliefs)
    for name, error in errors.items():
        style: dict = {"color": _COLOUR} if name == "beliefs" else {"color": "0.45", "linestyle": "--"}
        ax.plot(np.asarray(run.times), np.sqrt(np.mean(error**2, (1, 2))), label=name, **style)
    ax.set_ylim(bottom=0)
    legend(ax)

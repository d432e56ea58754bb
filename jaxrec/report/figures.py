"""Whole figures, with their captions, from the plots."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxrec._warnings import filtered
from jaxrec.model.problem import Problem
from jaxrec.policies.estimators import Estimate
from jaxrec.report.plots import convergence, dynamics, gains, graph, platform, sweeps
from jaxrec.report.plots.style import UNCONTROLLED, design_style
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.studies.comparison import Comparison

if TYPE_CHECKING:
    import pandas as pd

_BELOW: Any = "outside lower center"
_WIDTH, _MOST_TOPICS, _DOTS_PER_INCH = 10.0, 3, 130


@dataclass(frozen=True)
class Picture:
    """A figure of a report. `name` suits a file."""

    name: str
    title: str
    caption: str
    figure: Figure

    def rendered(self, kind: str = "png") -> bytes:
        stream = io.BytesIO()
        with filtered("Glyph "):  # a font lacks it, but the page itself shows such labels
            if engine := self.figure.get_layout_engine():
                # Left to `savefig`, the layout would take a whole drawing of its own.
                self.figure.set_dpi(_DOTS_PER_INCH)
                engine.execute(self.figure)
                self.figure.set_layout_engine(None)
            metadata = {"Creator" if kind == "pdf" else "Software": None}
            self.figure.savefig(stream, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
        return stream.getvalue()


def comparison_pictures(comparison: Comparison) -> Iterator[Picture]:
    problem, performances = comparison.scenario.problem, comparison.performances
    order = sorted(performances, key=lambda name: name != UNCONTROLLED)
    runs = {name: run for name in order if (run := performances[name].trajectory) is not None}
    outcomes = {name: one for name, one in comparison.outcomes.items() if one.design is not None}
    # These all settle at the best steady state, and differ only on the way there.
    alike = [name for name, one in outcomes.items() if one.is_affine and one.aims_at_optimum]
    if len(alike) < len(outcomes):
        yield from _long_run(comparison)
    if runs:
        yield _trajectories(problem, runs)
        yield _ranges(problem, runs)
    if comparison.recommended in runs and not outcomes[comparison.recommended].is_affine:
        yield from _what_is_shown(problem, comparison.recommended, runs[comparison.recommended])
    yield from _convergence(comparison)
    if any(outcome.is_affine for outcome in outcomes.values()):
        yield from _locality(comparison)
    if transients := {name: runs[name] for name in runs if name in alike}:
        figure, (ax,) = grid(1, 1, 3.6, 7.5)
        dynamics.energy(transients, ax=ax)
        caption = "The cost of the transient from this start, summed through time."
        caption += " The best gain is best only over all time, so a ratio can dip below 1." * (
            "riccati" in transients
        )
        yield Picture("energy", "Energy of the transient", caption, figure)
    if runs.keys() - {UNCONTROLLED}:
        figure, axes = grid(2, 3, 5.4)
        share_legend(figure, dynamics.cost_components(runs, axes=axes))
        caption = "Each is weighted, and summed through time."
        yield Picture("cost-components", "The six terms of the cost", caption, figure)
    yield _network(comparison)


def _long_run(comparison: Comparison) -> Iterator[Picture]:
    study = comparison.platform
    policies = comparison.performances
    costs = {name: one.long_run_cost if one.steady else np.nan for name, one in policies.items()}
    prices = {
        "+ " * bool(place) + price.constraint: price.long_run_cost
        for place, price in enumerate(study.prices if study else ())
    }
    figure, axes = grid(1, 1 + bool(prices), 1.2 + 0.36 * max(len(costs), len(prices)))
    for ax, bars, title in zip(axes, (costs, prices), ("by policy", "by constraint"), strict=False):
        platform.cost_bars(bars, ax, bars is costs)
        ax.set_title(title, size="medium")
    caption = "Lower is better."
    caption += " On the right, each bar has its constraint and all those above it." * bool(prices)
    yield Picture("costs", "What it costs in the long run", caption, figure)
    if study is not None and study.reach is not None:
        figure, (ax,) = grid(1, 1, 3.6, 7.5)
        platform.reach(study.reach, ax=ax)
        caption = "Each point is the best steady state with the agents chosen so far."
        caption += " It is the mean over beliefs drawn at random, since the true ones are hidden." * (
            not comparison.scenario.problem.constraints.knows_beliefs
        )
        caption += " Only the most promising candidates were tried." * (not study.reach.exhaustive)
        yield Picture("reach", "What each further agent buys", caption, figure)


def _what_is_shown(problem: Problem, method: str, run: Trajectory) -> Iterator[Picture]:
    figure, (ax,) = grid(1, 1, 3.6, 7.5)
    platform.recommendations(problem.with_bound_platform(), run, ax)
    caption = f"Under {method}, at the saved times. At most 60 agents, in the order of their beliefs."
    caption += " This is the first topic." * (problem.topics > 1)
    yield Picture("shown", "What people are shown", caption, figure)
    if isinstance(run.state, Estimate):
        figure, (ax,) = grid(1, 1, 3.2, 7.5)
        platform.learning(problem, run, ax)
        caption = "The root mean square over agents and topics."
        yield Picture("learning", "What the policy learns", caption, figure)


def _network(comparison: Comparison) -> Picture:
    figure, (ax,) = grid(1, 1, 4.8, 8.0)
    graph.network(comparison.scenario.problem, comparison.scenario.structure, ax=ax)
    caption = "Colours show blocks, or else beliefs on the first topic. Directions and weights are not drawn."
    return Picture("network", "The network", caption, figure)


def sweep_pictures(table: pd.DataFrame, relative: Sequence[str] = ()) -> Iterator[Picture]:
    """`relative` names `riccati` and the methods whose costs are to be divided by its cost."""
    keys, cost = sweeps.axis_keys(table), sweeps.cost_column(table)
    spread = " Any band is the range over the other keys, and its line their median." * (len(keys) > 1)
    if sweeps.GRAPH in table:
        spread = " A line is the mean over the graphs, and its band holds the middle 80% of them."
        spread += " They also run over any key that is not shown." * (len(keys) > 1)
    figure, (ax,) = grid(1, 1, 4.0, 7.5)
    sweeps.tradeoff(table, ax=ax)
    caption = "Every design heads for the same steady state, so methods differ only if the horizon is short."
    if cost == "long_run_cost" or (table.method == "myopic").any():
        caption = "Both are measured at the horizon."
    yield Picture("tradeoff", "Engagement against polarization", caption, figure)
    fewest, *others = sorted(keys, key=lambda key: table[key].nunique())
    # A second key with few values is shown whole in the other's plots.
    for key in others if len(others) == 1 and table[fewest].nunique() <= sweeps.SEPARATE_LINES else keys:
        figure, axes = grid(1, 3, 3.2)
        for column, ax in zip(("final_polarization", "final_engagement", cost), axes, strict=True):
            sweeps.sweep(table, column, key, ax=ax)
        share_legend(figure, axes)
        caption = (
            f"The cost is that of {'the long run' if cost == 'long_run_cost' else 'the transient'}.{spread}"
        )
        yield Picture(f"{key}-outcome", f"The outcome as {key} varies", caption, figure)
        if relative:
            figure, (ax,) = grid(1, 1, 3.6, 7.5)
            sweeps.sweep(table[table.method.isin(relative)], sweeps.RELATIVE_COST, key, ax=ax)
            caption = f"Each cost is divided by that of the best gain at the same point.{spread}"
            yield Picture(f"{key}-locality", f"The cost of locality as {key} varies", caption, figure)
        figure, axes = grid(2, 3, 5.4)
        share_legend(figure, sweeps.sweep_components(table, key, axes=axes))
        caption = f"Each is weighted, and summed up to the horizon.{spread}"
        yield Picture(f"{key}-components", f"The six terms of the cost as {key} varies", caption, figure)


def _trajectories(problem: Problem, runs: Mapping[str, Trajectory]) -> Picture:
    topics = min(problem.topics, _MOST_TOPICS)
    # Runs stand side by side while they fit.
    across = len(runs) <= 6
    rows, columns = (topics, len(runs)) if across else (len(runs), topics)
    figure, axes = grid(rows, columns, 0.9 + (2.6 if rows == 1 else 1.8) * rows, sharex=True, sharey=True)
    for place, (name, run) in enumerate(runs.items()):
        for topic in range(topics):
            ax = axes[topic * columns + place if across else place * columns + topic]
            dynamics.trajectories(problem, run, topic, ax=ax)
            ax.set_ylabel("opinion" + f" on topic {topic + 1}" * (problem.topics > 1))
            if topic == 0 or not across:
                title = name + f", topic {topic + 1}" * (not across)
                ax.set_title(title, size="medium", color=design_style(name)["color"])
            ax.label_outer()
    share_legend(figure, axes)
    caption = "Thin lines are agents, at most 150 of them, and thick lines are the means of the sets named."
    return Picture("trajectories", "Opinions through time", caption + _topics_left_out(problem), figure)


def _ranges(problem: Problem, runs: Mapping[str, Trajectory]) -> Picture:
    topics = min(problem.topics, _MOST_TOPICS)
    figure, axes = grid(1, topics, 3.6, _WIDTH if topics > 1 else 7.5, sharey=True)
    for topic, ax in enumerate(axes):
        dynamics.opinion_ranges(problem, runs, topic, ax=ax)
        ax.set_title(f"topic {topic + 1}" * (problem.topics > 1), size="medium")
        ax.label_outer()
    share_legend(figure, axes)
    caption = "The least, mean and greatest opinion at the end of the simulation."
    return Picture("opinion-ranges", "Where opinions end", caption + _topics_left_out(problem), figure)


def _convergence(comparison: Comparison) -> Iterator[Picture]:
    if comparison.tuned is not None:
        figure, (ax,) = grid(1, 1, 3.6, 7.5)
        convergence.tuning_history(comparison.tuned.search, ax=ax)
        caption = "Steps are solved roughly and are not checked. The result is solved in full, and checked."
        yield Picture("tuning", f"Tuning the {comparison.tuned.objective}", caption, figure)
    designs = [outcome.design for outcome in comparison.outcomes.values()]
    if by_admm := [design for design in designs if design is not None and design.history is not None]:
        figure, (ax,) = grid(1, 1, 3.6, 7.5)
        for design in by_admm:
            convergence.admm_residuals(design, ax=ax)
        caption = "How far the clusters' copies disagree (primal), and how far their consensus moves (dual)."
        yield Picture("admm", "Consensus among the clusters", caption, figure)


def _locality(comparison: Comparison) -> Iterator[Picture]:
    outcomes = {**comparison.references, **comparison.outcomes}
    designs = {name: one.design for name, one in outcomes.items() if one.design is not None and one.is_affine}
    # Costs for the scenario's own disturbance are not comparable with the others.
    costs = {name: one.cost for name, one in outcomes.items() if one.cost and not one.disturbed}
    costs = {name: cost for name, cost in costs.items() if np.isfinite(cost)}
    if len(costs) > 1:
        costed, curve = {name: designs[name] for name in costs}, comparison.locality
        near = {name: costed[name] for name in costed if name in ("sparse-riccati", "feedforward")}
        # A poor design would flatten the curve, so the others get a panel of their own.
        panels = [(near, curve)] * bool(curve) + [(costed, ())] * (not curve or len(costed) > len(near))
        figure, axes = grid(1, len(panels), 3.8, 5.0 + 2.5 * len(panels))
        for (chosen, line), ax in zip(panels, axes, strict=True):
            gains.cost_against_locality(chosen, costs, curve=line, ax=ax)
        caption = "Lower is cheaper, and further left is more local."
        caption += " Along the line, each block reads at most that many of its neighbours." * bool(curve)
        yield Picture("locality", "Cost against locality", caption, figure)
    shown = [designs[name] for name in comparison.outcomes if name in designs]
    columns = len(shown) if len(shown) <= 4 else -(-len(shown) // 2)
    rows = -(-len(shown) // columns)
    figure, axes = grid(rows, columns, rows * (0.6 + min(3.0, _WIDTH / columns)), min(_WIDTH, 3.4 * columns))
    for design, ax in zip(shown, axes, strict=False):
        gains.gain_pattern(design, ax=ax)
    for ax in axes[len(shown) :]:
        ax.remove()
    caption = (
        "A mark means that the recommendation to the row's agent uses an opinion of the column's agent. "
    )
    caption += (
        "A ring is a pair that the gain leaves out, but that shares an exposure group."
        if len(shown[0].agents) <= gains.DOTTED_AGENTS
        else "Agents are binned, and a darker bin has more such pairs."
    )
    yield Picture("gain-patterns", "Whose opinions each policy reads", caption, figure)


def grid(
    rows: int, columns: int, height: float, width: float = _WIDTH, **sharing: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def share_legend(figure: Figure, axes: list[Any]) -> None:
    """One legend below all the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if ax.get_legend():
            ax.get_legend().remove()
    columns = len(entries) if len(entries) <= 6 else -(-len(entries) // 2)
    look = {"frameon": False, "fontsize": "small", "handlelength": 3}
    figure.legend(entries.values(), entries, loc=_BELOW, ncols=columns, **look)


def _topics_left_out(problem: Problem) -> str:
    return f" Only {_MOST_TOPICS} of the {problem.topics} topics are shown." * (problem.topics > _MOST_TOPICS)

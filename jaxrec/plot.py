"""Plots that take and return Matplotlib axes. A method keeps its colour-blind-safe style in all of them."""

from jaxrec.report.plots.convergence import admm_residuals, tuning_history
from jaxrec.report.plots.decisions import bargain, robustness
from jaxrec.report.plots.dynamics import cost_components, energy, opinion_ranges, trajectories
from jaxrec.report.plots.fits import held_out
from jaxrec.report.plots.gains import cost_against_locality, gain_pattern
from jaxrec.report.plots.graph import network
from jaxrec.report.plots.platform import reach
from jaxrec.report.plots.sweeps import sweep, sweep_components, tradeoff

__all__ = [
    "admm_residuals",
    "bargain",
    "cost_against_locality",
    "cost_components",
    "energy",
    "gain_pattern",
    "held_out",
    "network",
    "opinion_ranges",
    "reach",
    "robustness",
    "sweep",
    "sweep_components",
    "tradeoff",
    "trajectories",
    "tuning_history",
]

"""Stability for people who respond nonlinearly, from the sector in which the response's slope lies.

The difference δ of two runs obeys δ̇ = A_uz δ + κ J Δe, where each agent's J is symmetric with its eigenvalues
between two known slopes, and Δe is the difference of the nudges. Feedback gives Δe = −E δ. Clipping, and the
radius of a nudge, scale parts of that by between 0 and 1, and holding delays it. Take sizes agent by agent.
All runs approach each other if some v > 0 makes every row's growth negative. With v = 1 the network drops
out.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxrec._tracing import namespace_of
from jaxrec.analysis.optimality.dominance import compared, positive_solution
from jaxrec.analysis.optimality.loops import ROUNDING
from jaxrec.policies.contraction import LureSystem


class Sector(NamedTuple):
    """Each array has an entry for each agent.

    Attributes:
        low, high: the slopes of the response.
        pull: κ, and zero beyond reach.
        clipped: whether limits may change the recommendation.
        has_radius: whether the feedback on a nudge is bounded.
    """

    low: Any
    high: Any
    pull: Any
    clipped: Any
    has_radius: bool

    @property
    def steepest(self) -> Any:
        return namespace_of(self.low).maximum(-self.low, self.high)

    def separates_own(self, topics: int) -> Any:
        """Whether an agent's feedback on itself keeps its sign. Two projections in a row may turn it."""
        return ~(self.clipped & (self.has_radius and topics > 1))

    def own_growth(self, own: Any, topics: int) -> Any:
        """The most that J Δe adds to an agent's rate, if E has this multiple of the identity there."""
        xp, low, high = namespace_of(self.low, own), self.low, self.high
        # Δe = −M δ, where M is symmetric with its eigenvalues between these.
        ends = xp.stack([own, 0 * own if self.has_radius else own, xp.where(self.clipped, 1, own)])
        least, most = ends.min(0), ends.max(0)
        at_least, at_most = (xp.maximum(-end * low, -end * high) for end in (least, most))
        if topics == 1:
            return xp.maximum(at_least, at_most)
        middle, spread = (high + low) / 2, (high - low) / 2
        share = xp.where(2 * middle > spread, spread / xp.where(middle > 0, 2 * middle, 1), 1)
        return at_least + (most - least) * share * (spread - middle * share)


@np.errstate(all="ignore")
def tolerated_change(loop: LureSystem, sector: Sector) -> float | None:
    """Infinite if all runs approach each other on any network, 0 if on this one, and None with no proof."""
    m, pull = loop.topics, sector.pull
    by_state = diags_array(pull.repeat(m))
    # The system holds κ F, and E = F + I.
    E = csr_array(diags_array(1 / np.where(pull > 0, pull, np.inf).repeat(m)) @ (loop.F + by_state))
    E.data[np.abs(E.data) <= ROUNDING] = 0
    own = E.diagonal().reshape(-1, m).mean(1) * sector.separates_own(m)
    others = compared(csr_array(E - diags_array(own.repeat(m))), m)[1]
    steepest, ties = diags_array(pull * sector.steepest), abs(loop.ties)
    unsteered, sizes = compared(csr_array(loop.own + by_state), m)
    local = unsteered + diags_array(pull * sector.own_growth(own, m)) + steepest @ others
    whole, speed = local + ties - diags_array(ties.sum(1)), sizes + ties + diags_array(ties.sum(1))
    # What is held lags behind by the holding time times the speed of the opinions that it read.
    read, ones = 0 * steepest, np.ones(len(pull))
    if loop.interval and sector.has_radius:
        read = steepest @ (others + diags_array(1 + np.abs(own)))
    elif loop.interval:
        read = diags_array(sector.steepest) @ compared(loop.F, m)[1]
    lag = csr_array(loop.interval * read)

    def holds(growth: csr_array, v: np.ndarray, fastest: csr_array) -> bool:
        delayed = lag @ (fastest @ v + steepest @ v + read @ v) if loop.interval else 0
        return bool(np.all(growth @ v + delayed + ROUNDING * (abs(growth) @ v + fastest @ v) < 0))

    if not lag.count_nonzero() and holds(local, ones, sizes):
        return np.inf
    found = positive_solution(csr_array(whole), ones)
    return 0.0 if any(holds(whole, v, speed) for v in [ones, *([found[0]] if found else [])]) else None

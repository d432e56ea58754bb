"""Stability from contraction in a weighted maximum norm, which clipping, holding and new ties leave intact.

The difference e of two runs obeys ė = A e − Θ F e(τ), where τ is the last decision, and Θ is what clipping
leaves of a difference. Take sizes state by state, or agent by agent in the 2-norm, and let ⌈M⌉ keep M's
diagonal and take the sizes of its other entries. All runs converge if some v > 0 has, in each row, one of

    ⌈A⌉ v + |F| v < 0,                                 for any clipping, holding or delay;
    ⌈A − θ F⌉ v + h |F| (|A| + |F|) v < 0,             for θ = 1 and, with clipping, θ = 0,

where h is the holding time. With v = 1 a Laplacian drops out of ⌈A⌉ v, whatever its weights and their signs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from jaxrec.analysis.optimality.dominance import compared, positive_solution
from jaxrec.analysis.optimality.loops import ROUNDING


@dataclass(frozen=True, eq=False)
class LureSystem:
    """ż = (own − L ⊗ I) z − diag(shares) clip(F z(τ)), without its constant terms.

    Attributes:
        ties: Γ, agents × agents.
        clipping: `none`; `states` where each state is clipped by itself; `agents` where an agent's topics
            are projected together; `groups` where agents draw each other along, within the sizes of F.
        shares: for each state, in (0, 1]. They are below 1 only where topics that are projected together
            differ in responsiveness. A bound on sizes may ignore them, but no argument from signs.
    """

    own: csr_array
    ties: csr_array
    F: csr_array
    clipping: str
    interval: float
    shares: np.ndarray | float = 1.0

    @property
    def topics(self) -> int:
        return self.F.shape[0] // self.ties.shape[0]

    @property
    def tile_sizes(self) -> set[int]:
        """Those in whose norm the clipping never widens a difference."""
        return {"agents": {self.topics}, "groups": {1}}.get(self.clipping, {1, self.topics})

    def keeps_sign(self, size: int) -> bool:
        """Whether a row's own feedback still damps it, as it does if the row is scaled as a whole."""
        return self.clipping == "none" or (self.clipping == "states" and size == 1)

    def spread(self, ties: scipy.sparse.sparray) -> csr_array:
        """A matrix over agents, as one over states."""
        return csr_array(scipy.sparse.kron(ties, scipy.sparse.eye_array(self.topics), "csr"))

    @property
    def A(self) -> csr_array:
        return self.own + self.spread(self.ties - diags_array(abs(self.ties).sum(1)))


def tolerated_change(loop: LureSystem) -> float | None:
    """The share by which weights may change, in time too; infinite for any network; None with no proof."""
    if any((growth_on_any_network(loop, size) < 0).all() for size in loop.tile_sizes):
        return np.inf
    return max((share for size in loop.tile_sizes for share in _shares(loop, size)), default=None)


def growth_on_any_network(loop: LureSystem, size: int) -> np.ndarray:
    """For v = 1, in each row of tiles of this size. It is convex in F, and allows for rounding."""
    (own, own_sizes), (pull, F) = compared(loop.own, size), compared(-loop.F, size)
    feedback = F.sum(1)
    if loop.keeps_sign(size) and not loop.interval:
        feedback = pull.sum(1) if loop.clipping == "none" else np.maximum(pull.sum(1), 0)
    return own.sum(1) + feedback + ROUNDING * (own_sizes.sum(1) + F.sum(1))


def _shares(loop: LureSystem, size: int) -> Iterator[float]:
    """One for each proof, by tiles of this size."""
    ties = abs(loop.spread(loop.ties) if size == 1 else loop.ties)
    degrees, pairs, h = ties.sum(1), ties.tocoo(), loop.interval
    (own, own_sizes), (pull, F) = compared(loop.own, size), compared(-loop.F, size)
    clipped, sloped = loop.clipping != "none", loop.keeps_sign(size)

    def feedback(v: np.ndarray) -> np.ndarray:
        return np.maximum(pull @ v, 0) if clipped else pull @ v

    ones = np.ones(len(degrees))
    A, A_sizes = own + ties - diags_array(degrees), own_sizes + ties + diags_array(degrees)
    closed = compared(loop.A - loop.F, size)[0]
    guesses = [A + F, *[A + pull, closed, closed.maximum(A)] * sloped]
    for v in [ones, *(found[0] for N in guesses if (found := positive_solution(csr_array(N), ones)))]:
        rounding, lag = ROUNDING * (A_sizes @ v + F @ v), h * (F @ (A_sizes @ v + F @ v))
        # What each row gains if every weight changes by its own size.
        apart = np.bincount(pairs.row, pairs.data * np.abs(v[pairs.col] - v[pairs.row]), len(v))
        whole = ties @ v + degrees * v
        rows = [(A @ v + F @ v, apart)]
        if sloped:
            together = np.maximum(closed @ v, A @ v) if clipped else closed @ v
            rows.append((A @ v + feedback(v) + lag, apart + h * (F @ whole)))
            rows.append((together + lag, whole + h * (F @ whole)))
        with np.errstate(all="ignore"):
            shares = [np.where(row + rounding < 0, -(row + rounding) / slope, -1) for row, slope in rows]
        if (share := np.max(shares, 0).min()) > 0:
            yield float(min(share, 1))

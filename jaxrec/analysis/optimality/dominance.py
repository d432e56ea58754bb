"""Stability from weighted diagonal dominance, and with it a diagonal matrix above the cost matrix S.

Take a positive diagonal D, and let N keep the diagonal of Fᵀ D + D F and take the size of every other entry.
If N v ≤ −α for positive vectors, then Fᵀ D + D F ⪯ −diag(α / v). With any weight M ⪯ diag(|M| v / v), the
solution of Fᵀ S + S F + M = 0 is therefore at most D · max(|M| v / α).
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxrec.analysis.optimality.loops import ROUNDING, Loop
from jaxrec.analysis.optimality.shifted import Shifted

_REFINEMENTS, BALANCING_STEPS = 6, 8
# How strongly a state with few ties keeps its weight.
INERTIA = 1e-3
# Beyond this many tiles, a bound on their 2-norms takes the place of their singular values.
_EXACT_NORMS = 50_000


@dataclass(frozen=True, eq=False)
class Ceiling:
    """S ⪯ diag(weights), so the loop is stable.

    Attributes:
        slowest, fastest: limits on the loop's rates.
    """

    weights: np.ndarray
    slowest: float
    fastest: float

    @property
    def rounding(self) -> float:
        """An allowance for the share of a cost that rounding may hide."""
        return 16 * ROUNDING * self.fastest / self.slowest

    def cost(self, starts: np.ndarray) -> np.ndarray:
        """At least the cost from each column."""
        return np.einsum("i,ij,ij->j", self.weights, starts, starts)


class _Weights(NamedTuple):
    """D, v and α, for each state."""

    D: np.ndarray
    v: np.ndarray
    alpha: np.ndarray


@np.errstate(all="ignore")
def dominance_ceiling(loop: Loop, tight: bool = True) -> Ceiling | None:
    """None if no weights were found, which does not show that the loop is unstable.

    Args:
        tight: false if any ceiling will do, as to show stability.
    """
    if not np.isfinite(loop.K.data).all():
        return None
    A, K = abs(loop.plant.A), abs(loop.K)

    def load(v: np.ndarray) -> np.ndarray:
        """|M| v."""
        return abs(loop.plant.Q) @ v + K.T @ (abs(loop.plant.R) @ (K @ v))

    for D, v, alpha in itertools.chain(_balanced(loop.F, tight), _by_rows_and_columns(loop, load)):
        u = D * v
        sizes = D * (A @ v + K @ v) + A.T @ u + K.T @ u
        if ((decay := alpha - ROUNDING * loop.plant.basis.shape[1] * sizes) > 0).all():
            return Ceiling(D * np.max(load(v) / decay), np.min(decay / u) / 2, np.max(sizes / u) / 2)
    return None


def is_dominant(loop: Loop) -> bool:
    """Whether it is proved stable. Plain row sums often show that at once."""
    own, sizes = loop.F.diagonal(), abs(loop.plant.A).sum(1) + abs(loop.K).sum(1)
    growth = abs(loop.F).sum(1) - np.abs(own) + own
    return bool(np.all(growth < -ROUNDING * sizes)) or dominance_ceiling(loop, tight=False) is not None


def _balanced(F: csr_array, tight: bool) -> Iterator[_Weights]:
    """D by Osborne's balancing. Ties of opposite sign then cancel, as when a hub resists its followers."""
    damping = -F.diagonal()
    if not (damping > 0).all():
        return
    squares, D = _with_diagonal(F.power(2), INERTIA * damping**2), np.ones(len(damping))
    for _ in range(BALANCING_STEPS):
        D = np.sqrt(D * np.sqrt((squares.T @ (D / damping)) / (squares @ (1 / (D * damping)))))
    weighted = csr_array((F.data * np.repeat(D, np.diff(F.indptr)), F.indices, F.indptr), F.shape)
    N = _with_diagonal(abs(weighted + weighted.T), -2 * D * damping)
    if found := positive_solution(N, np.sqrt(D)):
        # A step of inverse iteration evens out the rates that are proved.
        yield _Weights(D, *((tight and positive_solution(N, D * found[0])) or found))


def _by_rows_and_columns(loop: Loop, load: Callable[[np.ndarray], np.ndarray]) -> Iterator[_Weights]:
    """If F's own comparison matrix takes v to −α, and its transpose u to −β, then D = u / v serves."""
    # Single states; then whole agents, which forgives topics that rotate.
    for m in sorted({1, loop.plant.basis.shape[1]}):
        N, _ = compared(loop.F, m)
        rows = positive_solution(N, np.ones(N.shape[0]))
        columns = rows and positive_solution(N.T, load(np.repeat(rows[0], m)).reshape(-1, m).max(1))
        if rows and columns:
            (v, alpha), (u, beta) = rows, columns
            yield _Weights(*(np.repeat(part, m) for part in (u / v, v, beta + u / v * alpha)))


def compared(matrix: csr_array, size: int) -> tuple[csr_array, csr_array]:
    """By tiles of this size, in the 2-norm: the comparison matrix ⌈M⌉, and the tiles' sizes |M|."""
    if size == 1:
        return _with_diagonal(sizes := abs(matrix), matrix.diagonal()), csr_array(sizes)
    tiled, n = csr_array(matrix).tobsr((size, size)), matrix.shape[0] // size
    tiled.sum_duplicates()
    tiles, rows = tiled.data, np.repeat(np.arange(n), np.diff(tiled.indptr))
    if 0 < len(tiles) <= _EXACT_NORMS:
        norms = np.linalg.norm(tiles, 2, (1, 2))
    else:
        norms = np.sqrt(np.abs(tiles.swapaxes(1, 2) @ tiles).sum(2).max(1))
    own, sizes = np.zeros((n, size, size)), csr_array((norms, tiled.indices, tiled.indptr), (n, n))
    own[rows[rows == tiled.indices]] = tiles[rows == tiled.indices]
    return _with_diagonal(sizes, np.linalg.eigvalsh(own + own.swapaxes(1, 2))[:, -1] / 2), sizes


def _with_diagonal(sizes: csr_array, diagonal: np.ndarray) -> csr_array:
    return csr_array(sizes + scipy.sparse.diags_array(diagonal - sizes.diagonal()))


def positive_solution(N: scipy.sparse.sparray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Some v > 0 with −N v near `target` and positive, and −N v itself."""
    if not (N.diagonal() < 0).all():
        return None
    system, v, image = Shifted(N, 1 / target), np.zeros(len(target)), np.zeros(len(target))
    for _ in range(_REFINEMENTS):
        missing = (target - image)[:, None]
        v = v + system.solve(0.0, missing, max(np.linalg.norm(missing[:, 0] / target) / 1000, 0.05))[:, 0]
        image = -(N @ v)
        if not np.abs(image / target - 1).max() > 0.2:
            break
    return (v, image) if (v > 0).all() and (image > 0).all() else None

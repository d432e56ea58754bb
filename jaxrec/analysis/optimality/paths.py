"""A loop's path from some starts, a costate along it, and the limits on costs that these two prove.

Both are sums over the orthogonal functions χ_k(s) = 2σ_k / (s + σ_k) · Π_{j<k} (s − σ_j) / (s + σ_j) of the
ADI iteration, whose squares integrate to 2σ_k. A derivative stays within their span, so every integral is a
finite sum. Any costate p proves that no policy costs less than 2 p(0)ᵀz(0) − ∫ ‖ṗ + Aᵀp‖²_Q⁻¹ + ‖p‖²_R⁻¹.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxrec.analysis.optimality.dominance import Ceiling
from jaxrec.analysis.optimality.loops import Loop
from jaxrec.analysis.optimality.shifted import Shifted
from jaxrec.linalg.krylov import spread_shift

_MOST_SHIFTS, _GOOD_STEP = 300, 0.2
# The error that is allowed in all is shared among this many solves, and later ones get ever less.
_SOLVES = 8


@dataclass(eq=False)
class Path:
    """z = Σ χ_k states[k] under u = v − K z, for starts in columns.

    Attributes:
        rest: the start of what the sum leaves out.
        error: at least the square root of the cost of the solves' residuals.
    """

    start: np.ndarray
    rest: np.ndarray
    error: np.ndarray
    shifts: list[float] = field(default_factory=list)
    states: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Limits:
    """For each start. Only `floor` holds for a path with inputs v.

    Attributes:
        ceiling: the path's cost is at most this, and `estimate` is a close guess of it.
        floor: no policy costs less.
        excess: no policy saves more than this on the path's cost.
    """

    ceiling: np.ndarray
    estimate: np.ndarray
    floor: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True, eq=False)
class Passes:
    """The passes through time on one stable loop. Tolerances are square roots of costs, for all columns."""

    loop: Loop
    ceiling: Ceiling

    @cached_property
    def _ahead(self) -> Shifted:
        return Shifted(self.loop.F, np.sqrt(self.ceiling.weights))

    @cached_property
    def _behind(self) -> Shifted:
        return Shifted(self.loop.F.T, np.sqrt(self.loop.plant.Q_inverse.diagonal()))

    def forward(
        self,
        start: np.ndarray,
        tolerance: float,
        shifts: Sequence[float] = (),
        inputs: Sequence[np.ndarray] = (),
        to_the_end: bool = True,
    ) -> Path:
        """With these shifts and inputs v, and then with shifts of its own until little is left."""
        path = Path(start, start, np.zeros(start.shape[1]))
        for shift, push in zip(shifts, inputs, strict=True):
            self._step(path, shift, push, tolerance)
        before = np.inf
        while to_the_end and len(path.shifts) < _MOST_SHIFTS:
            if not (left := self.ceiling.cost(path.rest).sum()) > 4 * tolerance**2:
                break
            # Where rates lie far apart their mean damps none of them, so shifts then go through the range.
            spread = spread_shift(self.ceiling.slowest, self.ceiling.fastest, len(path.shifts))
            self._step(path, self._rate(path.rest) if left < _GOOD_STEP * before else spread, 0.0, tolerance)
            before = left
        return path

    def _step(self, path: Path, shift: float, push: np.ndarray | float, tolerance: float) -> None:
        share = _SOLVES * max(1, len(path.shifts) / _SOLVES) ** 2
        y = self._ahead.solve(shift, path.rest + push, tolerance / share)
        # The start for which y is exact.
        solved = shift * y - self.loop.F @ y - push
        path.error += np.sqrt(self.ceiling.cost(solved - path.rest))
        path.rest = solved - 2 * shift * y
        path.shifts.append(shift)
        path.states.append(y)

    def _rate(self, z: np.ndarray) -> float:
        """A shift that damps what is left: between its mean rate of decay and its mean speed."""
        speed, size = self.loop.F @ z, self.ceiling.cost(z).sum()
        decay = -np.einsum("i,ij,ij->", self.ceiling.weights, z, speed) / size
        rate = np.sqrt(max(decay, self.ceiling.slowest) * np.sqrt(self.ceiling.cost(speed).sum() / size))
        return float(rate)

    def backward(
        self, path: Path, tolerance: float, inputs: Sequence[np.ndarray] = (), keep: bool = False
    ) -> tuple[Limits, list[np.ndarray]]:
        """The limits; and with `keep`, half the cost's gradient in each input, per unit of ∫ χ_k²."""
        plant, K = self.loop.plant, self.loop.K
        later, gradients = np.zeros_like(path.start), []
        cost, price, pairing = np.zeros((3, path.start.shape[1]))
        for k in reversed(range(len(path.shifts))):
            shift, y = path.shifts[k], path.states[k]
            u = (inputs[k] if k < len(inputs) else 0.0) - K @ y
            Qy, Ru = plant.Q @ y, plant.R @ u
            p = self._behind.solve(shift, Qy - K.T @ Ru - later, tolerance / np.sqrt(2 * shift * _SOLVES))
            defect = plant.A.T @ p - shift * p - later  # ṗ + Aᵀp
            cost += 2 * shift * (_dot(y, Qy) + _dot(u, Ru))
            price += 2 * shift * (_dot(defect, plant.Q_inverse @ defect) + _dot(p, plant.R_inverse @ p))
            pairing -= 2 * shift * (_dot(y, defect) + _dot(u, p))
            later += 2 * shift * p
            gradients += [Ru + p] if keep else []
        worth, tail, slack = _dot(later, path.start), self.ceiling.cost(path.rest), self.ceiling.rounding
        # Each bound takes the multiple of the costate that suits it best.
        price = np.where(price > 0, price, np.inf)
        gap = np.maximum(cost - pairing**2 / price, 0) + slack * cost
        limits = Limits(
            ceiling=(1 + slack) * (np.sqrt(cost + tail) + path.error) ** 2,
            estimate=cost + 2 * (worth - pairing),
            floor=worth**2 / price / (1 + slack),
            excess=(np.sqrt(gap + tail) + path.error) ** 2,
        )
        return limits, gradients[::-1]


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)

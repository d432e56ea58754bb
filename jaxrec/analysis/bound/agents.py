"""What is left of the Lagrangian for one agent: a function of its nudge e, once the rest is minimized out.

Each row stands for an agent, or for an agent who is shown one item, and has the value

    base + Σ_topics (S e² + b e + H dist(w₀ + γ e, [low, high])²) + φ(‖e‖² / width²) Lᵀe.

At a given ‖e‖ = r the factor φ is a number. The constraint ‖e‖² = r² gets a multiplier ν, which splits the
rest by topic. Every ν gives a value that is not too high, so no proof rests on finding the best.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

_BISECTIONS = 26
# A curvature stays above this share of S.
_FLATTEST = 1e-9


@dataclass(frozen=True, eq=False)
class Rows:
    """Without limits, and with one S for all topics. `base` and `width` are columns, like every argument."""

    base: np.ndarray
    width: np.ndarray
    S: np.ndarray
    b: np.ndarray
    L: np.ndarray

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, **{part.name: getattr(self, part.name)[rows] for part in fields(self)})

    @cached_property
    def _products(self) -> list[np.ndarray]:
        pairs = (self.b, self.b), (self.b, self.L), (self.L, self.L)
        return [np.einsum("ij,ij->i", *pair)[:, None] for pair in pairs]

    def _squared_slope(self, factor: Any) -> np.ndarray:
        own, mixed, pulled = self._products
        return np.maximum(own + factor * (2 * mixed + factor * pulled), 0)

    @property
    def pull(self) -> np.ndarray:
        """‖L‖."""
        return np.sqrt(self._products[2])

    def at_radius(self, factor: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The least value for each of some radii."""
        return self.base + r * (self.S[:, :1] * r - np.sqrt(self._squared_slope(factor)))

    def multiplier(self, factor: np.ndarray, r: np.ndarray) -> np.ndarray:
        S = self.S[:, :1]
        return np.maximum(np.sqrt(self._squared_slope(factor)) / (2 * r), _FLATTEST * S) - S

    def relaxed(self, factor: Any, nu: Any) -> np.ndarray:
        """The least of the value plus ν ‖e‖², for a fixed factor. It is concave in that factor."""
        return self.base - self._squared_slope(factor) / (4 * (self.S[:, :1] + nu))

    def nudge(self, factor: Any, nu: Any) -> np.ndarray:
        """Where `relaxed` is attained."""
        return -(self.b + factor * self.L) / (2 * (self.S + nu))

    def _slope_at_zero(self) -> np.ndarray:
        return self.b

    def widest(self, largest_factor: float) -> np.ndarray:
        """A radius beyond which the value is above that of no nudge, if φ is at most so large."""
        slope = np.linalg.norm(self._slope_at_zero(), axis=1, keepdims=True) + largest_factor * self.pull
        return 1.001 * slope / self.S.min(1, keepdims=True)


@dataclass(frozen=True, eq=False)
class GeneralRows(Rows):
    """With limits on the recommendation, or with weights that differ by topic."""

    H: np.ndarray
    start: np.ndarray
    slope: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def at_radius(self, factor: np.ndarray, r: np.ndarray) -> np.ndarray:
        each, factor, r = (
            self[np.arange(len(self)).repeat(r.shape[1])],
            np.broadcast_to(factor, r.shape).reshape(-1, 1),
            r.reshape(-1, 1),
        )
        nu = each.multiplier(factor, r)
        return (each.relaxed(factor, nu) - nu * r**2).reshape(len(self), -1)

    def multiplier(self, factor: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The nudge shrinks as ν grows, so bisection finds it where the closed form does not hold."""
        nu = super().multiplier(factor, r)
        with np.errstate(all="ignore"):
            exact = np.abs(np.linalg.norm(self.nudge(factor, nu), axis=1) - r[:, 0]) <= 1e-9 * r[:, 0]
        wrong = np.flatnonzero(~exact | (nu[:, 0] <= -self.S.min(1)))
        rows, factor, r = self[wrong], factor[wrong], r[wrong]
        # Between two finite limits the minimum exists even where the value is concave.
        least = np.min(rows.S + np.isfinite(rows.high - rows.low) * rows.H * rows.slope**2, 1, keepdims=True)
        low = np.log(_FLATTEST * least)
        high = np.log(
            2 * least + np.linalg.norm(rows._slope_at_zero() + factor * rows.L, axis=1, keepdims=True) / r
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            long = np.sum(rows.nudge(factor, np.exp(middle) - least) ** 2, 1, keepdims=True) > r**2
            low, high = np.where(long, middle, low), np.where(long, high, middle)
        nu[wrong] = np.exp(high) - least
        return nu

    def relaxed(self, factor: Any, nu: Any) -> np.ndarray:
        e, w = self._minimizer(factor, nu)
        values = (
            e * ((self.S + nu) * e + self.b + factor * self.L)
            + self.H * (self.start + self.slope * e - w) ** 2
        )
        return self.base + values.sum(1, keepdims=True)

    def nudge(self, factor: Any, nu: Any) -> np.ndarray:
        return self._minimizer(factor, nu)[0]

    def _minimizer(self, factor: Any, nu: Any) -> tuple[np.ndarray, np.ndarray]:
        """e and w. In w the value is a multiple of (S + ν) (w − w₀)² + γ (b + φ L) (w − w₀)."""
        curvature, linear = self.S + nu, self.b + factor * self.L
        with np.errstate(all="ignore"):
            free = np.clip(self.start - self.slope * linear / (2 * curvature), self.low, self.high)
            rising = curvature * (self.low + self.high - 2 * self.start) + self.slope * linear > 0
        w = np.where(curvature > 0, free, np.where(rising, self.low, self.high))
        stiffness = self.H * self.slope
        return (stiffness * (w - self.start) - linear / 2) / (curvature + stiffness * self.slope), w

    def _slope_at_zero(self) -> np.ndarray:
        return self.b + 2 * self.H * self.slope * (self.start - np.clip(self.start, self.low, self.high))

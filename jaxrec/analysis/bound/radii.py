"""The least value of each row over the size of its nudge: an estimate on a grid, and a proof by branching.

Radii are r = width · sinh(s), so that even steps in s are fine near the width and coarse far from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrec.analysis.bound.agents import Rows
from jaxrec.errors import InputError

Factor = Callable[[np.ndarray], np.ndarray]

_STEPS, _SMALLEST = 36, 1e-9
# The response is tabulated on this many cells. The proof starts with the first number of intervals, and
# splits each into the second.
_CELLS, _FIRST_INTERVALS, _SPLIT = 2**18, 16, 4
_PAIRS_AT_ONCE = 2**16


class Least(NamedTuple):
    """For each row: its least value, the nudge there, and that nudge's pull."""

    value: np.ndarray
    nudge: np.ndarray
    felt: np.ndarray


def estimated(rows: Rows, factor: Factor | None, largest_factor: float) -> Least:
    """Exact for the linear response, which has no `factor`. Otherwise it may be slightly too high."""
    if factor is None:
        return Least(rows.relaxed(1.0, 0.0)[:, 0], nudge := rows.nudge(1.0, 0.0), nudge)
    pieces = (rows[part] for part in _pieces(len(rows), _STEPS))
    found = [_on_grids(piece, factor, largest_factor) for piece in pieces]
    return Least(*map(np.concatenate, zip(*found, strict=True)))


def _on_grids(rows: Rows, factor: Factor, largest_factor: float) -> Least:
    def values(s: np.ndarray) -> np.ndarray:
        x = np.sinh(np.maximum(np.abs(s), _SMALLEST))
        return rows.at_radius(factor(x * x), rows.width * x)

    # All rows share the first grid, so the response is evaluated on it just once.
    spacing, s = np.arcsinh(np.max(rows.widest(largest_factor) / rows.width)) / _STEPS, np.zeros((1, 1))
    for offsets in (np.arange(-1.0, _STEPS + 1), np.arange(-1, 2) / 8):
        near = values(s + spacing * offsets)
        best = 1 + near[:, 1:-1].argmin(1, keepdims=True)
        before, at, after = np.take_along_axis(near, best + np.arange(-1, 2), 1).T[:, :, None]
        vertex = (before - after) / np.maximum(2 * (before - 2 * at + after), 1e-300)
        s = s + spacing * (offsets[best] + (offsets[1] - offsets[0]) * np.clip(vertex, -2, 2))
    x = np.sinh(np.maximum(np.abs(s), _SMALLEST))
    phi, r = factor(x * x), rows.width * x
    nu = rows.multiplier(phi, r)
    nudge = rows.nudge(phi, nu)
    return Least((rows.relaxed(phi, nu) - nu * r**2)[:, 0], nudge, phi * nudge)


class Table:
    """The response on a fine grid, between whose points its slope is bounded.

    Attributes:
        slope: the stated bound on the slope of the pull, or else twice the largest that the grid shows.
    """

    def __init__(self, factor: Factor, stated: float | None, widest: float) -> None:
        self.end = float(np.ceil(np.arcsinh(widest) + 1e-3))
        self.x = np.sinh(np.linspace(0, self.end, _CELLS + 1))
        self.factors = factor(np.maximum(self.x**2, 1e-30))
        if not np.isfinite(self.factors).all():
            place = np.isfinite(self.factors).argmin()
            raise InputError(
                f"has a factor that is not finite, at q = {self.x[place] ** 2:g}.", argument="response"
            )
        seen = float(np.abs(np.diff(self.x * self.factors) / np.diff(self.x)).max())
        if stated is not None and seen > 1.0001 * stated:
            message = f"states the slope_bound {stated:g}, but its pull has a slope of {seen:.3g}. Raise it."
            raise InputError(message, argument="response")
        self.slope = 2 * seen if stated is None else stated

    def deviations(self, intervals: np.ndarray, cells: int) -> np.ndarray:
        """On each interval, the most by which the pull x φ departs from x times φ's chord in x²."""
        needed = np.flatnonzero(np.bincount(intervals))
        points = needed[:, None] * cells + np.arange(cells + 1)
        x, phi = self.x[points], self.factors[points]
        tilt = (phi[:, -1:] - phi[:, :1]) / (x[:, -1:] ** 2 - x[:, :1] ** 2)
        on_grid = np.abs(x * (phi - phi[:, :1] - tilt * (x**2 - x[:, :1] ** 2))).max(1)
        steepest = self.slope + np.abs(phi[:, [0, -1]]).max(1) + 2 * np.abs(tilt[:, 0]) * x[:, -1] ** 2
        found = np.zeros(needed.max(initial=0) + 1)
        found[needed] = on_grid + steepest * (x[:, -1] - x[:, -2]) / 2
        return found[intervals]


def proved(rows: Rows, table: Table, goals: np.ndarray) -> np.ndarray:
    """For each row, a number that its value is never below. No effort goes into raising it above its goal."""
    pieces = _pieces(len(rows), _FIRST_INTERVALS // 4)
    return np.concatenate([_branched(rows[part], table, goals[part]) for part in pieces])


def _branched(rows: Rows, table: Table, goals: np.ndarray) -> np.ndarray:
    least, cells, widest = np.full(len(rows), np.inf), _CELLS, rows.widest(table.slope)[:, 0]
    owners, intervals, parts = np.arange(len(rows)), np.zeros(len(rows), int), _FIRST_INTERVALS
    while len(owners):
        cells //= parts
        owners, intervals = owners.repeat(parts), (parts * intervals[:, None] + np.arange(parts)).ravel()
        within = rows.width[owners, 0] * table.x[intervals * cells] <= widest[owners]
        owners, intervals, parts = owners[within], intervals[within], _SPLIT
        floors, rounding = _floors(rows[owners], table, intervals, cells)
        # Splitting cannot remove what the table itself leaves open.
        closed = ~(floors + 3 * rounding < goals[owners]) | (cells <= _SPLIT**2)
        np.minimum.at(least, owners[closed], floors[closed])
        owners, intervals = owners[~closed], intervals[~closed]
    return least


def _floors(rows: Rows, table: Table, intervals: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """With φ on its chord and one ν, the relaxed value is concave in r², so it is least at an end."""
    first, middle, last = (intervals[:, None] * cells + step for step in (0, cells // 2, cells))
    nu = rows.multiplier(table.factors[middle], rows.width * table.x[middle])
    ends = (
        rows.relaxed(table.factors[end], nu) - nu * (rows.width * table.x[end]) ** 2 for end in (first, last)
    )
    scale = (rows.width * rows.pull)[:, 0]
    cell = table.x[last[:, 0]] - table.x[last[:, 0] - 1]
    return np.minimum(*ends)[:, 0] - scale * table.deviations(intervals, cells), scale * table.slope * cell


def _pieces(count: int, columns: int) -> list[Any]:
    """Slices that keep arrays within the processor's cache."""
    size = _PAIRS_AT_ONCE // columns
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]

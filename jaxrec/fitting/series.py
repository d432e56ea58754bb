"""Observations on a grid of times × agents × episodes × topics, in units in which they are about 1."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxrec._memory import require_memory
from jaxrec.errors import InputError
from jaxrec.model.network import Network
from jaxrec.parsing.observations import Observations

# An episode with more distinct times has them rounded to this many.
_MOST_TIMES = 1000
# Parts of the network with fewer agents are pooled.
_LEAST_PART = 10
_LEAST_TRANSITIONS = 10


@dataclass(frozen=True, eq=False)
class Series:
    """Gaps are NaN. Episodes have their own times, and the shorter ones end with steps of no length.

    Attributes:
        shown: the recommendation in force up to each time, if any was logged.
        lengths: times × episodes, each from the time before.
        part: for each agent, the connected part of the network that it is in.
        group: for each agent, whose parameters it has.
        size, tick: the units of opinions and of time.
    """

    values: np.ndarray
    shown: np.ndarray | None
    lengths: np.ndarray
    part: np.ndarray
    group: np.ndarray
    size: float
    tick: float

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def first(self) -> np.ndarray:
        """Where an opinion is seen for the first time."""
        return self.seen & (np.cumsum(self.seen, 0, np.int32) == 1)

    @cached_property
    def later(self) -> np.ndarray:
        return self.seen & ~self.first

    @cached_property
    def latest(self) -> np.ndarray:
        """What was last seen of each opinion, up to and at each time."""
        return _carried(self.values, self.seen)

    @cached_property
    def typical_start(self) -> np.ndarray:
        """For those not yet seen: the mean of the earliest opinions in their part, or else of all."""
        means = self.part_means(self.values)
        earliest = np.take_along_axis(means, np.isfinite(means).argmax(0)[None], 0)[0]
        return np.where(np.isnan(earliest), np.nanmean(self.values[self.first]), earliest)

    @cached_property
    def first_values(self) -> np.ndarray:
        """Each opinion as it was first seen, or else the typical one."""
        first = np.take_along_axis(self.values, self.seen.argmax(0)[None], 0)[0]
        return np.where(np.isnan(first), self.typical_start, first)

    def part_means(self, values: np.ndarray) -> np.ndarray:
        """For each agent, the mean over its part, without the gaps."""
        order, known = np.argsort(self.part, kind="stable"), ~np.isnan(values)
        starts = np.flatnonzero(np.diff(self.part[order], prepend=-1))
        sums, counts = (
            np.add.reduceat(each[:, order], starts, 1) for each in (np.where(known, values, 0), 1.0 * known)
        )
        return (sums / np.where(counts > 0, counts, np.nan))[:, self.part]

    def without(self, hidden: np.ndarray) -> "Series":
        return dataclasses.replace(self, values=np.where(hidden, np.nan, self.values))

    def moved(self, order: np.ndarray) -> "Series":
        """With the data of agent `order[i]` at place i of the network."""
        shown = None if self.shown is None else self.shown[:, order]
        return dataclasses.replace(self, values=self.values[:, order], shown=shown, group=self.group[order])


def series_of(
    observations: Observations, network: Network, group: np.ndarray, note: Callable[[str], None]
) -> Series:
    step, lengths = _grid(observations, note)
    shape = len(lengths), network.size, len(observations.episodes), len(observations.topics)
    require_memory(
        400 * float(np.prod(shape, dtype=float)),
        "Fitting {:,} times, {:,} agents, {:,} episodes and {:,} topics".format(*shape),
        "Round the times more coarsely, or fit fewer episodes.",
    )
    cells = np.ravel_multi_index((step, observations.agent, observations.episode, observations.topic), shape)

    def on_grid(values: np.ndarray) -> np.ndarray:
        known = ~np.isnan(values)
        sums, counts = (
            np.bincount(cells[known], weights, np.prod(shape)) for weights in (values[known], None)
        )
        return (sums / np.where(counts > 0, counts, np.nan)).reshape(shape)

    values, shown = on_grid(observations.value), None
    _check_enough(values, observations)
    if not np.isnan(observations.recommendation).all():
        rows = np.bincount(cells, minlength=np.prod(shape)).reshape(shape) > 0
        held = _carried(on_grid(observations.recommendation), rows)
        shown = np.concatenate([np.full_like(held[:1], np.nan), held[:-1]])
        note(
            "a recommendation holds from its row's time until the agent's next row, and a blank one is none."
        )
    size, tick = float(np.nanstd(values)), float(np.median(lengths[lengths > 0]))
    parts = connected_components(network.to_scipy(), connection="weak")[1]
    parts = np.unique(np.where(np.bincount(parts)[parts] < _LEAST_PART, -1, parts), return_inverse=True)[1]
    return Series(
        values / size, None if shown is None else shown / size, lengths / tick, parts, group, size, tick
    )


def _grid(observations: Observations, note: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's step, and the steps' lengths."""
    step, gaps = np.zeros(len(observations.time), int), []
    for episode in range(len(observations.episodes)):
        rows = observations.episode == episode
        times, at = np.unique(observations.time[rows], return_inverse=True)
        if len(times) > _MOST_TIMES:
            width = np.ptp(times) / (_MOST_TIMES - 1)
            note(f"rounded the times to multiples of {width:.3g}, and averaged what then fell together.")
            times, at = np.unique(
                width * np.round((observations.time[rows] - times[0]) / width), return_inverse=True
            )
        step[rows] = at
        gaps.append(np.diff(times, prepend=times[0]))
    most = max(map(len, gaps))
    return step, np.column_stack([np.pad(lengths, (0, most - len(lengths))) for lengths in gaps])


def _check_enough(values: np.ndarray, observations: Observations) -> None:
    counts = np.sum(~np.isnan(values), 0)
    transitions = np.maximum(counts - 1, 0).sum((0, 1))
    if not transitions.any():
        raise InputError(
            "No agent has more than one observation"
            + " in an episode" * (counts.shape[1] > 1)
            + ", so nothing "
            "shows how opinions change. Give two or more times for each agent. To use these values as "
            "beliefs, name the file in network.opinions."
        )
    for topic in np.flatnonzero(transitions < _LEAST_TRANSITIONS)[:1]:
        where = f" on the topic {observations.topics[topic]!r}" * (len(transitions) > 1)
        raise InputError(
            f"Only {transitions[topic]} observations{where} follow an earlier one of the same agent, and a "
            f"fit needs at least {_LEAST_TRANSITIONS}. Give more times or more agents."
        )
    if not (np.fmax.reduce(values, 0) > np.fmin.reduce(values, 0)).any():
        raise InputError("No opinion ever changes, so there is nothing to fit. Check the column of values.")


def _carried(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each entry that is given stands until the next."""
    steps = np.arange(len(values), dtype=np.int32).reshape(-1, 1, 1, 1)
    return np.take_along_axis(values, np.maximum.accumulate(np.where(given, steps, 0), 0), 0)

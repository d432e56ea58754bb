"""What it costs to read less: `sparse-riccati` from "reads itself" to "reads all neighbours"."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrec.analysis.optimality.proof import Prover
from jaxrec.model.controller import Controller
from jaxrec.model.problem import Problem
from jaxrec.structure.masks import reading_order
from jaxrec.structure.structure import Structure
from jaxrec.synthesis.methods.sparse_riccati import projection_on

_MOST_POINTS, _FEWEST_POINTS = 8, 3
# Beyond the fewest points, the curve gets this many entries of gains in all.
_ENTRIES = 1e7


class LocalityPoint(NamedTuple):
    """The design in which a block reads at most `max_read` others; None stands for all its neighbours."""

    max_read: int | None
    agents_read: float
    cost: float


def locality_curve(
    problem: Problem, structure: Structure, prover: Prover, designed: Controller, cost: float
) -> tuple[LocalityPoint, ...]:
    """The points that converge and are stable.

    Args:
        designed, cost: the design on `structure`. Estimates are scaled to it, which cancels most noise.
    """
    wide = structure.with_neighbors(problem)
    mask, blocks = wide.agent_mask, wide.blocks.index
    order = reading_order(wide.mask, problem, wide.blocks)
    if mask is not wide.mask:
        order = order[wide.mask.locate(blocks[mask.rows], blocks[mask.cols])]
    unit = cost / prover.cost(designed)

    def point(max_read: int | None) -> LocalityPoint:
        if max_read is None and wide is structure:
            return LocalityPoint(None, designed.agents_read(), cost)
        kept = None if max_read is None else order <= max_read
        found = projection_on(problem, mask).gain(problem, kept, rough=True)
        controller = dataclasses.replace(designed, feedback=found.gain)
        own_cost = unit * prover.cost(controller) if found.converged else math.nan
        return LocalityPoint(max_read, controller.agents_read(), own_cost)

    count = int(np.clip(_ENTRIES / (len(mask) * problem.topics), _FEWEST_POINTS, _MOST_POINTS))
    # Limits that add about as many pairs each.
    limits = np.unique(np.quantile(order, np.arange(count - 1) / (count - 1), method="lower"))
    limits = np.union1d(limits, [1] * (count > _FEWEST_POINTS))
    points = map(point, [*(int(limit) for limit in limits if limit < order.max()), None])
    return tuple(found for found in points if math.isfinite(found.cost))

"""Stability on every model within ranges of the parameters.

A row's growth in the maximum norm is free of the network, and so of the influence. It falls with the
anchoring, and is convex in the responsiveness and in the coupling. So the ends of the ranges decide.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrec._warnings import collected
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.model.problem import Problem
from jaxrec.policies import contraction, sector
from jaxrec.policies.stability import lure_system, obstacle_to_proof, sector_of, stability


def is_stable_over(problem: Problem, policy: Any, values: Mapping[str, np.ndarray]) -> bool:
    """Whether that is proved between the least and the greatest of these values, agent by agent."""
    # An estimator's error is apart from the loop only on its own model.
    if obstacle_to_proof(problem, policy) or getattr(policy, "estimator", None) is not None:
        return False
    if not stability(problem, policy).any_network:
        return False
    problem = with_agents_chosen(problem.with_bound_platform())
    ends: dict[str, Any] = {name: values[name] for name in ("coupling",) if name in values}
    ends |= {"anchoring": [values["anchoring"].min(0)]} if "anchoring" in values else {}
    if "responsiveness" in values:
        ends["responsiveness"] = [values["responsiveness"].min(0), values["responsiveness"].max(0)]
    sizes = {1, problem.topics}
    for corner in itertools.product(*ends.values()):
        with collected():
            model = problem.replace(**dict(zip(ends, corner, strict=True)))
        loop = lure_system(model, policy)
        if problem.dynamics.response is None:
            sizes = {
                size
                for size in sizes & loop.tile_sizes
                if (contraction.growth_on_any_network(loop, size) < 0).all()
            }
            continue
        # With another width, a nudge may meet any slope.
        slopes, anywhere = sector_of(model, policy), sector_of(model, None)
        if "response_width" in values:
            slopes = slopes._replace(low=anywhere.low, high=anywhere.high)
        sizes = sizes if sector.tolerated_change(loop, slopes) == np.inf else set()
    return bool(sizes)

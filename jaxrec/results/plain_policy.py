"""An affine policy as arrays that NumPy alone can apply: w = clip(f − F z, low, high)."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxrec.model.controller import Controller
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import NudgePolicy
from jaxrec.policies.platform_policy import PlatformPolicy


def plain_arrays(problem: Problem, policy: Any) -> dict[str, np.ndarray] | None:
    """With the platform's reach and limits. None if the policy has a state, or is not of that form."""
    platform, shape = problem.with_bound_platform().constraints, problem.initial.shape
    constant = isinstance(policy, NudgePolicy) and not np.any(policy.radius)
    if not (constant or type(policy) in (Controller, PlatformPolicy)) or platform.catalogue is not None:
        return None
    if getattr(policy, "estimator", None) is not None:
        return None
    reached = np.broadcast_to(np.asarray(platform.reach)[:, None], shape).ravel()
    seen = np.repeat(
        np.ones(shape[0]) if platform.observed is None else np.asarray(platform.observed, float), shape[1]
    )
    F, f = policy.sparse_gain() + policy.cross.to_scipy(), -np.asarray(policy.offset)
    if constant:
        F, f = -diags_array(np.ones(len(f))), np.ravel(policy.aim.nudge)
    F = csr_array(diags_array(1.0 * reached) @ F @ diags_array(seen) - diags_array(1.0 * ~reached))
    F.eliminate_zeros()
    low, high = (
        np.where(reached, np.ravel(limit), free)
        for limit, free in zip(platform.limits, (-np.inf, np.inf), strict=True)
    )
    return {
        "data": F.data,
        "indices": F.indices,
        "indptr": F.indptr,
        "f": reached * f,
        "low": low,
        "high": high,
    }


def same_policy(saved: dict[str, np.ndarray], expected: dict[str, np.ndarray], tolerance: float) -> bool:
    size = len(expected["f"])
    try:
        F, G = (
            csr_array((one["data"], one["indices"], one["indptr"]), (size, size)) for one in (saved, expected)
        )
        F.check_format()
        vectors = all(
            np.allclose(saved[name], expected[name], tolerance, tolerance) for name in ("f", "low", "high")
        )
    except (KeyError, ValueError, TypeError):
        return False
    return vectors and bool(abs(F - G).max() <= tolerance * (1 + abs(G).max()))

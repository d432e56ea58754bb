"""Weakening a gain, only in the rows that need it, until its loop contracts on every network."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxrec._tracing import with_fields
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.problem import Problem
from jaxrec.policies.contraction import growth_on_any_network
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.policies.stability import lure_system

# A weakened row keeps this share of the margin that it would have with the weakest gain.
_MARGIN = 0.05


def weakened_gain(problem: Problem, policy: PlatformPolicy) -> tuple[TiledMatrix, int] | None:
    """The gain, and how many agents' feedback is weaker; None if even K = 0 would not do.

    Agents first give up reading others, and only if that is not enough their own opinions too.
    """
    K, m = policy.sparse_gain(), problem.topics
    entries = K.tocoo()
    own = csr_array((entries.data * (entries.row // m == entries.col // m), entries.coords), K.shape)
    whole = lure_system(problem, policy)
    for weakest in (own, 0 * own):
        weak = lure_system(problem, with_fields(policy, feedback=TiledMatrix.from_scipy(weakest, m)))
        for size in sorted(whole.tile_sizes):
            least, most = growth_on_any_network(weak, size), growth_on_any_network(whole, size)
            if (least < 0).all():
                needed = most > _MARGIN * least
                kept = np.repeat(
                    np.where(needed, (_MARGIN - 1) * least / np.where(needed, most - least, 1), 1), size
                )
                gain = TiledMatrix.from_scipy(weakest + diags_array(kept) @ (K - weakest), m)
                return gain, int((kept < 1).reshape(-1, m).any(1).sum())
    return None

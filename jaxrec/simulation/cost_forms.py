"""The cost of a linear loop as quadratic forms in ξ = (x, 1), for NumPy and JAX alike."""

from typing import Any, NamedTuple

from jaxrec.model.cost import Cost


class Form(NamedTuple):
    """Σ_i weight_i (left ξ)_i (right ξ)_i, with a weight for each state."""

    weight: Any
    left: Any
    right: Any


def cost_forms(xp: Any, cost: Cost, R: Any, z: Any, w: Any, uncontrolled: Any) -> dict[str, Form]:
    """The six terms of `Problem.cost_terms`.

    Args:
        R: the plant's, dense.
        z, w: the matrices that take ξ to the opinions and to the recommendations.
        uncontrolled: z_eq, agents × topics.
    """

    def by_state(weight: Any) -> Any:
        return xp.broadcast_to(weight, uncontrolled.shape).ravel()

    away = xp.column_stack([z[:, :-1], z[:, -1] - uncontrolled.ravel()])
    discord = (R - xp.diag(by_state(cost.effort + cost.mismatch))) @ w
    return {
        "engagement": Form(by_state(cost.engagement), z, w),
        "polarization": Form(by_state(cost.polarization), z, z),
        "deviation": Form(by_state(cost.deviation), away, away),
        "effort": Form(by_state(cost.effort), w, w),
        "coherence": Form(by_state(1.0), w, discord),
        "mismatch": Form(by_state(cost.mismatch), z - w, z - w),
    }

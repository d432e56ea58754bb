"""The weights of the six-term cost."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

# The terms that have a weight for each agent and topic, then all six.
ENTRYWISE_TERMS = ("engagement", "polarization", "deviation", "effort", "mismatch")
TERMS = ("engagement", "polarization", "deviation", "effort", "coherence", "mismatch")


def total_of(terms: Mapping[str, Any]) -> Any:
    """The five penalties less engagement."""
    return sum((terms[term] for term in TERMS), -2 * terms["engagement"])


class Cost(eqx.Module):
    """The stage cost −J_EN + J_P + J_D + J_EX + J_F + J_C, by default with the paper's weights.

    Each weight but `coherence` is a number, an array over agents, over topics or over both, the name
    of an agent attribute, or a list with one of these for each topic. With as many agents as topics,
    say which is meant by the shape (n, 1) or (1, m).

    Attributes:
        engagement: W_EN rewards zᵀw, recommendations that agree with opinions.
        polarization: W_P penalizes zᵀz.
        deviation: W_D penalizes the distance from the uncontrolled equilibrium.
        effort: W_EX penalizes wᵀw.
        mismatch: W_C penalizes the distance between recommendation and opinion.
        coherence: α_F penalizes differing recommendations to neighbours in one exposure group.

    Example:
        cost = jaxrec.Cost(polarization=1.0, effort=np.linspace(1, 2, 5))
    """

    engagement: Any = 0.6
    polarization: Any = 0.4
    deviation: Any = 1.0
    effort: Any = 1.5
    mismatch: Any = 0.8
    coherence: Any = 0.25


def describe_cost(cost: Cost) -> str:
    """The weights of a problem's cost, in a line."""
    return ", ".join(f"{term} {value_range(getattr(cost, term))}" for term in TERMS)


def value_range(values: Any) -> str:
    """One number if all are alike, and otherwise the least and the greatest."""
    values = np.asarray(values)
    low, high = values.min(), values.max()
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

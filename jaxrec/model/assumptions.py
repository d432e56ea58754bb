"""The paper's assumptions: checked on the host, where a failure can name its culprit, and on the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrec._tracing import is_concrete, with_namespace
from jaxrec._warnings import warn
from jaxrec.errors import AssumptionError
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.model.cost import ENTRYWISE_TERMS, Cost
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.partition import Partition

# Rounding splits a defective eigenvalue by about the square root of the precision.
_EIGENVALUE_TOLERANCE = 1e-6


def check_assumptions(dynamics: Dynamics, cost: Cost, initial: Array, groups: Partition) -> None:
    """Raises `AssumptionError` at the first assumption that fails."""
    agents = dynamics.network.agents
    dynamics.network.check_weights(dynamics.network.padded_weights)
    check_coupling(np.asarray(dynamics.coupling, float))
    _check_range(dynamics.beliefs, "beliefs", "finite", np.isfinite, agents)
    _check_range(initial, "initial", "finite", np.isfinite, agents)
    positive = {"anchoring": dynamics.anchoring, "effort": cost.effort, "mismatch": cost.mismatch}
    if dynamics.given_responsiveness is not None:
        positive["responsiveness"] = dynamics.given_responsiveness
    if dynamics.given_influence is not None:
        _check_range(
            dynamics.given_influence, "influence", "at least 0, in [0, ∞)", lambda values: values >= 0, agents
        )
    for name, value in positive.items():
        _check_range(value, name, "positive, in (0, ∞)", lambda values: values > 0, agents)
    for name in ("engagement", "polarization", "deviation", "coherence"):
        _check_range(getattr(cost, name), name, "at least 0, in [0, ∞)", lambda values: values >= 0, agents)
    _check_convexity(dynamics, cost, groups)


def is_well_posed(dynamics: Dynamics, cost: Cost) -> Bool[Array, ""]:
    """Whether the signs are right and the uncontrolled dynamics stable, for values that may be traced."""
    coupling, anchoring = dynamics.coupling, dynamics.anchoring
    widths = [response.width for response in (dynamics.response, dynamics.peers) if response is not None]
    positive = jax.tree.leaves([anchoring, cost.effort, cost.mismatch, dynamics.given_responsiveness, widths])
    ties = None if dynamics.network.signed else dynamics.network.padded_weights
    not_negative = jax.tree.leaves([ties, dynamics.given_influence, cost])
    xp, (positive, not_negative) = with_namespace((positive, not_negative))
    if is_concrete(coupling):
        C = np.asarray(coupling)
        stable = np.isfinite(C).all() and np.linalg.eigvals(C).real.max() < 1 + positive[0].min()
    elif len(coupling) == 1:
        xp, stable = jnp, coupling[0, 0] < 1 + anchoring.min()
    else:
        identity = jnp.eye(len(coupling))
        slowest = jax.lax.stop_gradient(coupling - (1 + anchoring.min()) * identity)
        xp, stable = jnp, jnp.isfinite(lyapunov(slowest, identity)).all()
    signs = [*(xp.all(value > 0) for value in positive), *(xp.all(value >= 0) for value in not_negative)]
    return xp.all(xp.array([stable, *signs]))


def _check_range(value: Array, name: str, admissible: str, test: Callable, agents: tuple) -> None:
    values = np.asarray(value)
    bad = ~(np.isfinite(values) & test(values))
    if bad.any():
        place = tuple(np.argwhere(bad)[0])
        where = ""
        if not bad.all() and len(values) == len(agents):
            where += f" for agent {agents[place[0]]!r}"
        if not bad.all() and values.ndim == 2 and values.shape[1] > 1:
            where += f" on topic {place[1] + 1}"
        raise AssumptionError(
            f"The model assumes that {name} is {admissible}, but it is {values[place]:g}{where}."
        )


def check_coupling(C: np.ndarray) -> None:
    assumption = "The coupling C breaks the assumption of stable topic dynamics"
    if not np.isfinite(C).all():
        raise AssumptionError(f"{assumption}: its entries must be finite numbers in [-1, 1].")
    eigenvalues = np.linalg.eigvals(C)
    at_one = np.abs(eigenvalues - 1) <= _EIGENVALUE_TOLERANCE
    unstable = eigenvalues[~at_one & (eigenvalues.real >= 1)]
    if len(unstable):
        raise AssumptionError(
            f"{assumption}: it has the eigenvalue {np.real_if_close(unstable[0]):.6g}, and each "
            "must be 1 or have a real part below 1. Non-negative rows that sum to 1 always do."
        )
    outside = (np.abs(C) > 1 + 1e-12) | (np.diag(np.diag(C)) < 0)
    if outside.any():
        row, col = np.argwhere(outside)[0]
        raise AssumptionError(
            f"{assumption}: its entry in row {row + 1}, column {col + 1} is {C[row, col]:g}. "
            "Entries must lie in [-1, 1], and those on the diagonal in [0, 1]."
        )
    if len(C) - np.linalg.matrix_rank(C - np.eye(len(C)), 10 * _EIGENVALUE_TOLERANCE) < at_one.sum():
        raise AssumptionError(
            f"{assumption}: its repeated eigenvalue 1 is not semisimple, so topics drift apart without "
            "bound. Non-negative rows that sum to 1 avoid this."
        )
    if not at_one.any():
        warn(
            f"The paper assumes that the coupling C has the eigenvalue 1; here the largest real part is "
            f"{eigenvalues.real.max():.6g}. Designs remain valid, but opinions fade towards 0 on their own.",
            5,
        )


def _check_convexity(dynamics: Dynamics, cost: Cost, groups: Partition) -> None:
    shape = dynamics.beliefs.shape
    w = {term: np.broadcast_to(np.asarray(getattr(cost, term), float), shape) for term in ENTRYWISE_TERMS}
    state, effort = w["deviation"] + w["polarization"] + w["mismatch"], w["effort"] + w["mismatch"]
    limits = 2 * (np.sqrt(state * effort) - w["mismatch"])
    # Coherence only adds to R, so a group whose entries are all within their own limits is convex.
    agents, topics = np.nonzero(w["engagement"] >= limits)
    if not len(agents):
        return
    adjacency = dynamics.ties.to_scipy().maximum(0)
    for group, topic in dict.fromkeys(zip(groups.index[agents].tolist(), topics.tolist(), strict=True)):
        members = np.flatnonzero(groups.index == group)
        ties = adjacency[members][:, members].toarray()
        ties = float(cost.coherence) * (ties + ties.T) / 2
        R = np.diag(effort[members, topic] + ties.sum(1)) - ties
        engagement = w["engagement"][members, topic]
        factor = _admissible_factor(state[members, topic], R, engagement, w["mismatch"][members, topic])
        if factor <= 1:
            worst = np.argmax(engagement / limits[members, topic])
            raise AssumptionError(
                "The cost breaks the assumption that it is strictly convex (Q̃ ≻ 0): engagement is "
                f"{engagement[worst]:g} for agent {dynamics.network.agents[members[worst]]!r} on topic "
                f"{topic + 1}, and with the other weights it must lie in [0, "
                f"{factor * engagement[worst]:.5g}). Lower engagement, or raise polarization, deviation or "
                "effort."
            )


def _admissible_factor(
    state: np.ndarray, R: np.ndarray, engagement: np.ndarray, mismatch: np.ndarray
) -> float:
    """By how much a group's engagement can be scaled before it loses convexity; infinite beyond 1."""
    from scipy.optimize import brentq  # slow to import

    R_inverse = np.linalg.inv(R)

    def margin(factor: float) -> float:
        N = factor * engagement / 2 + mismatch
        return np.linalg.eigvalsh(np.diag(state) - N[:, None] * R_inverse * N)[0]

    return np.inf if margin(1) > 0 else brentq(margin, 0, 1)

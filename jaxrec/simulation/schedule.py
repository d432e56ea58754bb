"""The instants at which something happens in a run: a sample, a decision, a review or a new network."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from jaxrec._tracing import is_concrete, untraced_arrays, with_fields
from jaxrec.errors import InputError, TooLargeError
from jaxrec.linalg.pattern import Pattern
from jaxrec.model.network import Network
from jaxrec.model.platform import Platform
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.model.same_agents import network_like
from jaxrec.programs.padding import padded_size, resized

# White noise on the readings is drawn afresh this often.
NOISE_STEP = 0.05
_MOST_INSTANTS, _LEAST_ROOM = 2_000_000, 256
# Instants that are closer than this share of the horizon are one.
_SAME = 1e-10


class Schedule(NamedTuple):
    """One entry for each instant, in order, and then padding at which nothing happens.

    Attributes:
        length: the time until the next.
        sample: the number of the sample that is taken, or else the number of samples.
        reading, phase: the numbers of the noise's draw and of the network that are in force.
    """

    time: Float[Array, " instants"]
    length: Float[Array, " instants"]
    sample: Int[Array, " instants"]
    decides: Bool[Array, " instants"]
    reviews: Bool[Array, " instants"]
    reading: Int[Array, " instants"]
    phase: Int[Array, " instants"]


def schedule_of(times: Array, platform: Platform, policy: AbstractPolicy, changes: np.ndarray) -> Schedule:
    if not is_concrete(times, platform.interval):
        raise InputError(
            "With a platform, a policy with a state or a changing network, the times and the interval decide "
            "the steps, so they cannot be traced. Close over them."
        )
    samples = np.asarray(times, float)
    horizon = float(samples[-1])
    slack = max(_SAME, 4 * float(np.finfo(times.dtype).eps)) * horizon

    def every(step: float) -> np.ndarray:
        if horizon / step > _MOST_INSTANTS:
            raise TooLargeError(
                f"A step of {step:g} up to time {horizon:g} makes more than {_MOST_INSTANTS:,} of them. Use "
                "a longer interval, or 0 for continuous recommendations, or a shorter horizon."
            )
        return step * np.arange((horizon + slack) // step + 1)

    decisions = np.zeros(0) if platform.interval is None else every(float(platform.interval))
    readings, reviews = (
        np.zeros(1) if platform.noise is None else every(NOISE_STEP),
        policy.review_times(horizon),
    )
    others = np.sort(np.concatenate([decisions, readings, reviews, changes[changes <= horizon]]))
    others = others[np.diff(others, prepend=-np.inf) > slack]
    # Samples are kept exactly, however close they are.
    nearest = samples[np.minimum(np.searchsorted(samples, others - slack), len(samples) - 1)]
    time = np.union1d(samples, others[(np.abs(nearest - others) > slack) | (others == 0)])

    def passed(events: np.ndarray) -> np.ndarray:
        return np.searchsorted(events, time + slack, "right")

    sample = np.full(len(time), len(samples))
    sample[np.searchsorted(time, samples)] = np.arange(len(samples))
    happens = (np.diff(passed(events), prepend=0) > 0 for events in (decisions, reviews))
    columns = time, np.diff(time, append=horizon), sample, *happens, passed(readings), passed(changes)
    size, fills = padded_size(len(time), _LEAST_ROOM), (horizon, 0, len(samples), False, False, 0, 0)
    return Schedule(
        *untraced_arrays([resized(column, size, fill) for column, fill in zip(columns, fills, strict=True)])
    )


def network_phases(problem: Problem, changes: Any) -> tuple[np.ndarray, list[Network]]:
    """When the network changes; and the first network and each later one, all on the same edges."""
    if not isinstance(changes, Mapping) or not all(
        isinstance(t, Real) and 0 <= float(t) < np.inf for t in changes
    ):
        raise InputError("changes must give a graph for each time, from 0 on, as in {5.0: graph}.")
    times, networks = sorted(changes), [problem.network]
    for time in times:
        try:
            networks.append(network_like(problem.network, changes[time]))
        except InputError as error:
            raise type(error)(f"The graph for time {time:g} cannot be used. {error}") from None
    edges = Pattern.of(scipy.sparse.csr_array(sum(network.edges.indicator() for network in networks)))

    def widened(network: Network) -> Network:
        places = edges.locate(network.edges.rows, network.edges.cols)
        return with_fields(
            network, edges=edges, weights=jnp.zeros(len(edges)).at[places].set(network.weights)
        )

    return np.array(times, float), [widened(network) for network in networks] if times else networks

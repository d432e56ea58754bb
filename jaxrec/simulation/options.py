"""Checking what users pass to `simulate`. Values are checked where they are concrete, shapes always."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError
from jaxrec.model import arguments
from jaxrec.model.problem import Problem

MAX_STEPS = 16_384


class Settings(NamedTuple):
    """The arguments of `simulate` that concern the solver, unchecked."""

    solver: Any = "auto"
    stepsize_controller: Any = None
    adjoint: Any = None
    dt0: Any = None
    tolerance: Any = None
    max_steps: int = MAX_STEPS


def sample_times(problem: Problem, times: Any) -> Array:
    chosen = arguments.numbers(times, "times", problem.network.roster)
    ordered = chosen.ndim == 1 and len(chosen) > 0
    if ordered and is_concrete(times):
        values = np.asarray(times, float)
        ordered = values[0] >= 0 and 0 < values[-1] < np.inf and bool((np.diff(values) > 0).all())
    if not ordered:
        raise InputError("times must be increasing, finite numbers from 0 on, and end above 0.")
    return chosen


def start(problem: Problem, initial: Any) -> Array:
    if initial is None:
        return problem.initial
    opinions = problem.as_opinions(initial, "initial")
    if is_concrete(opinions) and not np.isfinite(opinions).all():
        raise InputError("initial must be finite. Give every agent an opinion on every topic.")
    return opinions


def duration(problem: Problem, value: Any, name: str) -> Array:
    time = arguments.numbers(value, name, problem.network.roster)
    if time.shape or (is_concrete(value) and not 0 < float(value) < np.inf):
        raise InputError(f"{name} must be one positive, finite number, not {value!r}.")
    return time


def limits(problem: Problem, saturation: Any) -> tuple[Array, Array] | None:
    if saturation is None:
        return None
    return arguments.limits(
        saturation, "saturation", problem.network.roster, problem.topics, problem.topic_names
    )


def intensity(problem: Problem, noise: Any) -> Array:
    sigma = _entrywise(problem, noise, "noise")
    if is_concrete(sigma) and not np.all(np.isfinite(sigma) & np.greater_equal(sigma, 0)):
        raise InputError("noise is a standard deviation for unit time, so it must be finite and at least 0.")
    return sigma


def random_key(key: Any, seed: Any) -> PRNGKeyArray:
    if (key is None) == (seed is None):
        raise InputError("noise needs either a seed or a key, and not both: for example, seed=0.")
    try:
        if key is None:
            key = jax.random.key(seed)
        elif not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
    except (AttributeError, OverflowError, TypeError) as error:
        raise InputError("seed must be one whole number, or key one from jax.random.key.") from error
    if key.shape:
        raise InputError("key must be a single key. For many paths, jax.vmap over the keys.")
    return key


def _entrywise(problem: Problem, value: Any, name: str) -> Array:
    return arguments.per_agent_and_topic(
        value, name, problem.network.roster, problem.topics, problem.topic_names
    )

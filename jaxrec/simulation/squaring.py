"""Linear closed loops solved exactly, by repeated squaring: stiffness costs only its logarithm.

With ξ = (z, 1) the loop is ξ̇ = F ξ, and every term of the cost is linear in the moments ∫ ξ ξᵀ dt.
Those double along with the transition matrix E: G(2t) = G(t) + E(t) G(t) E(t)ᵀ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec.model.controller import Controller, closed_plant
from jaxrec.model.cost import TERMS
from jaxrec.model.problem import Problem
from jaxrec.simulation.cost_forms import cost_forms
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.trajectory import Path, Samples

# The first interval is so short that ‖F‖ t ≤ 1/4, where this many terms of the series reach rounding.
_SHORT = 0.25
_TERMS = 12
_MOST_DOUBLINGS = 80


def by_squaring(loop: Loop, start: Float[Array, "n m"], times: Array) -> Path:
    """For evenly spaced times from 0. Of the costs it gives the totals, and no energy. Not differentiable."""
    problem, controller, count = loop.problem, loop.controller, len(times)
    assert controller is not None
    F, first = _homogeneous(problem, controller), jnp.append(start.ravel(), 1)
    transition, moments = exponential_and_moments(F, first, times[-1])
    states = jnp.stack([first, transition @ first])
    if count > 2:
        transition, _ = exponential_and_moments(F, first, times[1])
        _, states = jax.lax.scan(lambda state, _: (transition @ state, state), first, length=count)
    opinions = states[:, :-1].reshape(count, *start.shape)
    totals = _totals(problem, controller, moments)
    integrals = jnp.full((count, 1 + len(TERMS)), jnp.nan).at[-1, 1:].set(totals)
    samples = Samples(times, opinions, jax.vmap(controller)(opinions), None, integrals)
    return Path(samples, jnp.array(count), jnp.array(count), jnp.array(False))


def _totals(problem: Problem, controller: Controller, moments: Array) -> Float[Array, " 6"]:
    z = jnp.eye(problem.states, problem.states + 1)
    w = -jnp.column_stack([controller.gain + controller.cross.dense(), controller.offset])
    forms = cost_forms(jnp, problem.cost, problem.reduced().R.dense(), z, w, problem.dynamics.equilibrium())
    # Each left factor times the moments, from one product.
    with_z, with_w = moments[:-1], w @ moments
    with_away = with_z + forms["deviation"].left[:, -1:] * moments[-1]
    lefts = dict(zip(TERMS, (with_z, with_z, with_away, with_w, with_w, with_z - with_w), strict=True))
    return jnp.stack(
        [forms[term].weight @ jnp.sum(lefts[term] * forms[term].right, axis=1) for term in TERMS]
    )


def _homogeneous(problem: Problem, controller: Controller) -> Array:
    closed = closed_plant(problem, controller)
    forcing = closed.plant.d.ravel() - jnp.ravel(closed.plant.b) * controller.offset
    return jnp.pad(jnp.column_stack([closed.dense(), forcing]), ((0, 1), (0, 0)))


def exponential_and_moments(F: Array, start: Array, time: Array) -> tuple[Array, Array]:
    """The transition matrix of ξ̇ = F ξ over this time, and the moments of the path from `start`."""
    needed = jnp.ceil(jnp.log2(jnp.abs(F).sum(1).max() * time / _SHORT))
    doublings = jnp.where(needed <= _MOST_DOUBLINGS, jnp.maximum(needed, 0), 0).astype(int)
    interval = jnp.where(needed <= _MOST_DOUBLINGS, time / 2.0**doublings, jnp.nan)

    def next_term(carry: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], Array]:
        term = carry[0] @ F * (interval / order)
        return (term, carry[1] + term), term @ start

    identity = jnp.eye(len(F), dtype=F.dtype)
    (_, change), series = jax.lax.scan(next_term, (identity, 0 * identity), jnp.arange(1.0, _TERMS))
    series = jnp.vstack([start, series])
    orders = np.arange(_TERMS)
    moments = interval * series.T @ (1 / (1 + orders[:, None] + orders)) @ series

    # E − I is what is squared: E itself would round away the slow modes of a stiff loop.
    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change, moments = state
        transition = identity + change
        return 2 * change + change @ change, moments + transition @ moments @ transition.T

    change, moments = jax.lax.fori_loop(0, doublings, double, (change, moments))
    return identity + change, moments

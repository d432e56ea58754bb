"""Whether a closed loop can be shown to be stable."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxrec import thresholds
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.sparse import Matrix
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.problem import Problem


@eqx.filter_jit
def is_stable(problem: Problem, gain: Matrix) -> Bool[Array, ""]:
    """Whether A − B K can be shown to be Hurwitz: on large networks, by diagonal dominance or not at all."""
    closed = jax.lax.stop_gradient(ClosedPlant(problem.reduced(), gain))
    radius = sum(
        jax.tree.map(jnp.abs, matrix) @ jnp.ones_like(problem.initial) - jnp.abs(matrix.diagonal())
        for matrix in (closed.plant.A, closed.gain.scaled(closed.plant.b))
    )
    dominant = jnp.all(closed.diagonal() + radius < 0)

    def by_lyapunov() -> Array:
        return jnp.isfinite(lyapunov(closed.dense(), jnp.eye(problem.states))).all()

    if problem.states > thresholds.EXACT_STATES:
        return dominant
    return jax.lax.cond(dominant, lambda: dominant, by_lyapunov)

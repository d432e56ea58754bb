"""The gains that need no matrix inequality: `riccati`, `truncated` and `feedforward`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.pattern import Pattern
from jaxrec.linalg.riccati import riccati
from jaxrec.linalg.sparse import DenseMatrix, TiledMatrix, join_tiles
from jaxrec.model.modes import by_modes, lift_tiles, map_modes
from jaxrec.model.problem import Problem
from jaxrec.synthesis.evaluation import EXACT_STATES


def riccati_gain(problem: Problem) -> DenseMatrix:
    """The best gain of all, which reads every opinion."""
    return DenseMatrix(by_modes(_modal_gain, _whole_gain, problem), problem.topics)


def truncated_gain(problem: Problem, mask: Pattern) -> TiledMatrix:
    """The Riccati gain times the mask."""
    return riccati_gain(problem).on(mask)


def zero_gain(problem: Problem) -> TiledMatrix:
    return TiledMatrix.from_diagonal(jnp.zeros_like(problem.initial))


@eqx.filter_jit
def is_stable(problem: Problem, gain: TiledMatrix) -> Bool[Array, ""]:
    """Whether A − K can be shown to be Hurwitz: on large networks, by diagonal dominance or not at all."""
    reduced, gain = jax.lax.stop_gradient((problem.reduced(), gain))
    ones = jnp.ones_like(problem.initial)
    radius = sum(
        TiledMatrix(matrix.pattern, jnp.abs(matrix.values)) @ ones - jnp.abs(matrix.diagonal())
        for matrix in (reduced.A, gain)
    )
    dominant = jnp.all(reduced.drift_diagonal() - gain.diagonal() + radius < 0)

    def by_lyapunov() -> Array:
        return jnp.isfinite(lyapunov(reduced.A.dense() - gain.dense(), jnp.eye(problem.states))).all()

    return (
        dominant if problem.states > EXACT_STATES else jax.lax.cond(dominant, lambda: dominant, by_lyapunov)
    )


@eqx.filter_jit
def _whole_gain(problem: Problem) -> Float[Array, "nm nm"]:
    reduced = problem.reduced()
    P = riccati(reduced.A.dense(), jnp.eye(problem.states), reduced.Q.dense(), reduced.R.dense())
    return reduced.R_inverse.dense() @ P


@eqx.filter_jit
def _modal_gain(problem: Problem) -> Float[Array, "nm nm"]:
    return join_tiles(lift_tiles(problem, map_modes(_whole_gain, problem)))

"""Whether a closed loop can be shown to be stable."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._tracing import is_plain, untraced_arrays
from jaxrec.analysis.optimality.dominance import BALANCING_STEPS, INERTIA, is_dominant
from jaxrec.analysis.optimality.loops import Parts
from jaxrec.linalg.batched import product
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.lyapunov import lyapunov
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix, absolute
from jaxrec.model.controller import Controller
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

_WEIGHT_ACCURACY = 1e-9


def is_stable(problem: Problem, gain: Matrix, cross: TiledMatrix | None = None) -> Bool[Array, ""]:
    """Whether A − B K can be shown to be Hurwitz: on large networks, by diagonal dominance or not at all.

    Args:
        cross: the controller's own R⁻¹N, if that may differ from the problem's.
    """
    if is_plain(problem, gain, cross):
        # The proof of optimality has the same tests, and needs neither compiling nor tiles.
        offset: Any = np.zeros(problem.states)
        loops = Parts(problem).loops(Controller(gain, offset, cross or problem.reduced().cross))
        if (dominant := all(map(is_dominant, loops))) or problem.states > thresholds.EXACT_STATES:
            return untraced_arrays(np.array(dominant))
    return _is_stable(problem, gain, cross)


def closed_matrix(problem: Problem, gain: Matrix, cross: TiledMatrix | None = None) -> Matrix:
    """A − B K."""
    plant = ClosedPlant(problem.reduced(), gain, cross).applied
    A, push = plant.A, gain.scaled(plant.b)
    if isinstance(push, DenseMatrix):
        return DenseMatrix(A.dense() - push.values, problem.topics)
    pattern = A.pattern | push.pattern
    return TiledMatrix(pattern, A.on(pattern).values - push.on(pattern).tiles)


def row_growth(matrix: Matrix) -> Float[Array, "n m"]:
    """Each diagonal entry, plus the sizes of the others in its row. If all are negative, it is stable."""
    own = matrix.diagonal()
    return absolute(matrix) @ jnp.ones_like(own) - jnp.abs(own) + own


@compiled
def _is_stable(problem: Problem, gain: Matrix, cross: TiledMatrix | None) -> Bool[Array, ""]:
    problem, gain, cross = jax.lax.stop_gradient((problem, gain, cross))
    F = closed_matrix(problem, gain, cross)
    if problem.states > thresholds.DENSE_STATES and isinstance(F, TiledMatrix):
        coupling = problem.dynamics.coupling
        dominant = _is_dominant_with_weights(F, coupling)
        if problem.states > thresholds.EXACT_STATES:
            return jax.lax.cond(
                dominant, lambda: dominant, lambda: _is_dominant_with_weights(_balanced_part(F), coupling)
            )
    else:
        dominant = jnp.all(row_growth(F) < 0)

    def by_lyapunov() -> Array:
        return jnp.isfinite(lyapunov(F.dense(), jnp.eye(problem.states))).all()

    if problem.states > thresholds.EXACT_STATES:
        return dominant
    return jax.lax.cond(dominant, lambda: dominant, by_lyapunov)


def _is_dominant_with_weights(F: TiledMatrix, coupling: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether some v > 0 has μ(F_aa) v_a + Σ ‖F_ab‖ v_b < 0, in the maximum norm over topics or their modes.

    The weights let a hub read thousands, each of whom leans on it.
    """
    identity, pattern = jnp.eye(len(coupling)), F.pattern
    basis = jnp.where(jnp.all(coupling == coupling.T), jnp.linalg.eigh(coupling)[1], identity)
    own = product(basis.T, F.values[pattern.diagonal], basis)
    growth = jnp.where(identity > 0, own, jnp.abs(own)).sum(2).max(1)
    sizes = jnp.abs(product(basis.T, F.values, basis)).sum(2).max(1)
    N = TiledMatrix(pattern, sizes.at[pattern.diagonal].set(growth)[:, None])
    v = solve_sparse(N.__matmul__, -jnp.ones((pattern.size, 1)), growth[:, None], tolerance=_WEIGHT_ACCURACY)
    return jnp.all(
        (v > 0) & (N @ v < 100 * jnp.finfo(v.dtype).eps * growth[:, None] * v) & (growth[:, None] < 0)
    )


def _balanced_part(F: TiledMatrix) -> TiledMatrix:
    """Fᵀ D + D F, where D balances rows against columns. If it is stable then so is F."""
    pattern, damping = F.pattern, jnp.abs(F.diagonal()).mean(1, keepdims=True)
    squares = jnp.mean(F.values**2, 1).sum(1, keepdims=True)
    ahead = TiledMatrix(pattern, squares.at[pattern.diagonal].multiply(INERTIA))
    behind = ahead.T

    def balance(D: Array, _: None) -> tuple[Array, None]:
        return jnp.sqrt(D * jnp.sqrt((behind @ (D / damping)) / (ahead @ (1 / (D * damping))))), None

    D, _ = jax.lax.scan(balance, jnp.ones_like(damping), length=BALANCING_STEPS)
    weighted, both = F.scaled(D), pattern | behind.pattern
    return TiledMatrix(both, weighted.on(both).values + weighted.T.on(both).values)

"""The linear conditions of the optimal steady state z, with their multiplier λ:

    Q z + Aᵀλ = g,    A z − B R⁻¹Bᵀ λ = h.

Eliminating λ leaves a definite Hessian (Q + AᵀRA if B = I), with the square of A's condition number.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import lapack

from jaxrec import thresholds
from jaxrec.linalg.dense import solve_refined
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.network import ties_of
from jaxrec.model.plant import Plant

Pair = Float[Array, "2 n m"]

# Where the Hessian's diagonal exceeds the cost's weights by more, a small residual says little of the error.
_TRUSTED_STIFFNESS = 1e12
_LEAST_INVERSE_CONDITION = 1e-4


def solve_stationarity(plant: Plant, rhs: Pair) -> Pair:
    """(z, λ) from (g, h), differentiably; NaN if that fails."""
    if rhs[0].size <= thresholds.DENSE_STATES:
        A = plant.A.dense()
        matrix = jnp.block([[plant.Q.dense(), A.T], [A, -plant.push_cost_inverse.dense()]])
        return solve_refined(matrix, partial(_conditions, plant, adjoint=_conserving_adjoint), rhs)

    def either_way(_: Any, target: Pair) -> Pair:
        # A target of zero skips a route also under vmap, where a branch would not.
        diagonal = _hessian_diagonal(plant)
        trusted = jnp.max(diagonal / (plant.Q.diagonal() + plant.push_cost.diagonal())) < _TRUSTED_STIFFNESS
        found = _by_hessian(plant, jnp.where(trusted, target, 0), diagonal)
        solved = trusted & jnp.isfinite(found).all()
        return jnp.where(solved, found, _together(plant, jnp.where(solved, 0, target)))

    return jax.lax.custom_linear_solve(partial(_conditions, plant), rhs, either_way, symmetric=True)


def by_lapack(plant: Plant) -> tuple[np.ndarray, np.ndarray] | None:
    """z_eq and z* of a small plant, with nothing to compile; None unless nearly all digits are sure."""
    A, Q, R_inverse, cross = map(TiledMatrix.to_numpy, (plant.A, plant.Q, plant.R_inverse, plant.cross))
    dynamics, shape = plant.dynamics, plant.dynamics.beliefs.shape
    b, deviation = (np.broadcast_to(part, shape).ravel() for part in (plant.b, plant.deviation))
    d = np.ravel(np.asarray(dynamics.anchoring)[:, None] * np.asarray(dynamics.beliefs))

    def solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        factors, _, solution, singular = lapack.dgesv(matrix, rhs)
        inverse_condition = 0 if singular else lapack.dgecon(factors, np.abs(matrix).sum(0).max())[0]
        return solution if inverse_condition > _LEAST_INVERSE_CONDITION else np.full_like(rhs, np.nan)

    if A.dtype != np.float64 or not np.isfinite([A, Q, R_inverse, cross]).all():
        return None
    rest = solve(A + b[:, None] * (np.eye(len(A)) + cross), -d)
    conditions = np.block([[Q, A.T], [A, -b[:, None] * R_inverse * b]])
    both = solve(conditions, np.concatenate([deviation * rest, -d]))
    return (rest.reshape(shape), both[: len(A)].reshape(shape)) if np.isfinite(both).all() else None


def _conditions(plant: Plant, unknowns: Pair, adjoint: Callable | None = None) -> Pair:
    z, multiplier = unknowns
    optimality = plant.Q @ z + (adjoint or _adjoint)(plant, multiplier)
    return jnp.stack([optimality, plant.drift(z) - plant.push_cost_inverse @ multiplier])


def _by_hessian(plant: Plant, rhs: Pair, diagonal: Float[Array, "n m"]) -> Pair:
    """Conjugate gradients: quick and sure, unless the edge weights differ widely."""
    g, h = rhs

    def hessian(z: Array) -> Array:
        return plant.Q @ z + _adjoint(plant, plant.push_cost @ plant.drift(z))

    z = solve_sparse(hessian, g + _adjoint(plant, plant.push_cost @ h), diagonal, definite=True)
    return jnp.stack([z, plant.push_cost @ (plant.drift(z) - h)])


def _together(plant: Plant, rhs: Pair) -> Pair:
    """BiCGSTAB on both unknowns, which is only as ill-conditioned as A."""
    a, q, r = plant.drift_diagonal(), plant.Q.diagonal(), plant.push_cost_inverse.diagonal()

    def decoupled(pair: Pair) -> Pair:
        """Inverts each state's own 2 × 2 block, which is regular even where A's diagonal is zero."""
        g, h = pair
        return jnp.stack([r * g + a * h, a * g - q * h]) / (a**2 + q * r)

    return solve_sparse(lambda pair: decoupled(_conditions(plant, pair)), decoupled(rhs), jnp.ones_like(rhs))


def _hessian_diagonal(plant: Plant) -> Float[Array, "n m"]:
    network, effort = plant.dynamics.ties, plant.push_cost.diagonal()
    from_followers = ties_of(network).values ** 2 * effort[network.edges.ends[0]]
    own = plant.Q.diagonal() + effort * plant.drift_diagonal() ** 2
    return own + jax.ops.segment_sum(from_followers, network.edges.ends[1], network.size)


def _adjoint(plant: Plant, vector: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Aᵀ vector."""
    return jax.linear_transpose(plant.drift, vector)(vector)[0]


def _conserving_adjoint(plant: Plant, vector: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Slower, but the rounding of large weights does not reach the slow modes."""
    pushed = plant.b * vector
    crossed = jax.linear_transpose(plant.cross.__matmul__, pushed)(pushed)[0]
    return plant.dynamics.drift_transposed(vector) - pushed - crossed

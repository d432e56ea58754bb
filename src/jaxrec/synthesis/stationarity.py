"""The linear conditions of the optimal steady state z, with their multiplier λ:

    Q z + Aᵀλ = g,    A z − R⁻¹λ = h.

Eliminating λ leaves the Hessian Q + AᵀRA, which is definite but has the square of A's condition number.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.pattern import on_device
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.reduced import ReducedProblem

Pair = Float[Array, "2 n m"]

# Where the Hessian's diagonal exceeds the cost's weights by more, a small residual says little of the error.
_TRUSTED_STIFFNESS = 1e12


def solve_stationarity(reduced: ReducedProblem, rhs: Pair) -> Pair:
    """(z, λ) from (g, h), differentiably; NaN if that fails."""
    if rhs[0].size <= DENSE_STATES:
        A = reduced.A.dense()
        matrix = jnp.block([[reduced.Q.dense(), A.T], [A, -reduced.R_inverse.dense()]])
        return solve(matrix, rhs.ravel()).reshape(rhs.shape)

    def either_way(_: Any, target: Pair) -> Pair:
        # A target of zero skips a route also under vmap, where a branch would not.
        diagonal = _hessian_diagonal(reduced)
        trusted = jnp.max(diagonal / (reduced.Q.diagonal() + reduced.R.diagonal())) < _TRUSTED_STIFFNESS
        found = _by_hessian(reduced, jnp.where(trusted, target, 0), diagonal)
        solved = trusted & jnp.isfinite(found).all()
        return jnp.where(solved, found, _together(reduced, jnp.where(solved, 0, target)))

    return jax.lax.custom_linear_solve(partial(_conditions, reduced), rhs, either_way, symmetric=True)


def _conditions(reduced: ReducedProblem, unknowns: Pair) -> Pair:
    z, multiplier = unknowns
    return jnp.stack(
        [reduced.Q @ z + _adjoint(reduced, multiplier), reduced.drift(z) - reduced.R_inverse @ multiplier]
    )


def _by_hessian(reduced: ReducedProblem, rhs: Pair, diagonal: Float[Array, "n m"]) -> Pair:
    """Conjugate gradients: quick and sure, unless the edge weights differ widely."""
    g, h = rhs

    def hessian(z: Array) -> Array:
        return reduced.Q @ z + _adjoint(reduced, reduced.R @ reduced.drift(z))

    z = solve_sparse(hessian, g + _adjoint(reduced, reduced.R @ h), diagonal, definite=True)
    return jnp.stack([z, reduced.R @ (reduced.drift(z) - h)])


def _together(reduced: ReducedProblem, rhs: Pair) -> Pair:
    """BiCGSTAB on both unknowns, which is only as ill-conditioned as A."""
    a, q, r = reduced.drift_diagonal(), reduced.Q.diagonal(), reduced.R_inverse.diagonal()

    def decoupled(pair: Pair) -> Pair:
        """Inverts each state's own 2 × 2 block, which is regular even where A's diagonal is zero."""
        g, h = pair
        return jnp.stack([r * g + a * h, a * g - q * h]) / (a**2 + q * r)

    return solve_sparse(
        lambda pair: decoupled(_conditions(reduced, pair)), decoupled(rhs), jnp.ones_like(rhs)
    )


def _hessian_diagonal(reduced: ReducedProblem) -> Float[Array, "n m"]:
    network, effort = reduced.dynamics.network, reduced.R.diagonal()
    from_followers = network.weights[:, None] ** 2 * effort[on_device(network.edges.rows)]
    own = reduced.Q.diagonal() + effort * reduced.drift_diagonal() ** 2
    return own + jax.ops.segment_sum(from_followers, on_device(network.edges.cols), network.size)


def _adjoint(reduced: ReducedProblem, vector: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Aᵀ vector."""
    return jax.linear_transpose(reduced.drift, vector)(vector)[0]

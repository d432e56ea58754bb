"""The linear systems of implicit steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec.linalg.dense import invert
from jaxrec.linalg.krylov import Operator, solve_sparse

# A linear solve that needs more fails its step, and a shorter one is better conditioned.
_KRYLOV_STEPS = 1000


def shifted_inverse(
    jacobian: Operator, shift: Array, diagonal: Array, tolerance: float
) -> Callable[[Array], Array]:
    """(shift − J)⁻¹ as a function. J's diagonal, or an estimate, preconditions it on large networks."""

    def shifted(vector: Array) -> Array:
        return shift * vector - jacobian(vector)

    if diagonal.size > thresholds.FACTORIZED_STEP_STATES:
        return lambda rhs: solve_sparse(
            shifted, rhs, shift - diagonal, tolerance=tolerance, max_steps=_KRYLOV_STEPS
        )
    basis = jnp.eye(diagonal.size, dtype=diagonal.dtype)
    columns = jax.vmap(lambda unit: shifted(unit.reshape(diagonal.shape)).ravel(), out_axes=1)(basis)
    inverse = invert(columns)
    return lambda rhs: (inverse @ rhs.ravel()).reshape(rhs.shape)

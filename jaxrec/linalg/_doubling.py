"""What the Lyapunov and Riccati solvers share: reading matrices, the Cayley shift, and when to stop.

The Cayley transform λ ↦ (λ + γ)/(λ − γ) takes the left half plane into the unit disc. Each doubling step
squares the transformed matrix, so its decay to zero both ends the iteration and shows stability.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrec.errors import InputError
from jaxrec.linalg.dense import one_at_a_time

Square = Float[Array, "n n"]
Scalar = Float[Array, ""]


def as_matrices(**named: ArrayLike) -> list[Any]:
    """The arguments as real, non-empty matrices of one floating type.

    NumPy arrays stay on the host: `jit` takes them in much faster than `jnp.asarray` does.
    """
    matrices = []
    for name, value in named.items():
        try:
            is_numpy = type(value) is np.ndarray and value.dtype.kind == "f"
            matrix: Any = value if is_numpy else jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} must be a dense array of numbers, but this {type(value).__name__} is not. "
                "Convert a sparse matrix with .toarray()."
            ) from error
        if matrix.ndim != 2 or matrix.size == 0:
            raise InputError(
                f"{name} must be a non-empty matrix, but has shape {matrix.shape}. "
                "Give it two axes, or use jax.vmap for a batch."
            )
        if jnp.iscomplexobj(matrix):
            raise InputError(f"{name} must be real, but has type {matrix.dtype}.")
        matrices.append(matrix)
    dtype = jnp.promote_types(jnp.result_type(*matrices, float), jnp.float32)
    return [matrix if matrix.dtype == dtype else matrix.astype(dtype) for matrix in matrices]


def require_shape(name: str, matrix: Array, shape: tuple[int, int], reason: str) -> None:
    if matrix.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {reason}, but has shape {matrix.shape}.")


def require_finite(**named: np.ndarray) -> None:
    for name, matrix in named.items():
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(f"{name} must be finite, but {name}[{row}, {column}] is {matrix[row, column]}.")


def epsilon(matrix: Array | np.ndarray) -> float:
    return float(jnp.finfo(matrix.dtype).eps)


def symmetric_part(matrix: Square) -> Square:
    return (matrix + matrix.T) / 2


def largest(matrix: Array) -> Scalar:
    return jnp.max(jnp.abs(matrix))


def cayley_shift(matrix: Square) -> tuple[Scalar, Scalar]:
    """The shift γ, and the number of doublings after which decay could be due to rounding alone.

    γ is the geometric mean of the eigenvalues' moduli, which treats fast and slow modes alike. Neither
    result depends on the units of the states. A singular matrix is allowed no steps.
    """
    shift = jnp.exp(one_at_a_time(lambda one: jnp.linalg.slogdet(one)[1])(matrix) / len(matrix))
    relative = matrix / shift
    spread = jnp.sqrt(jnp.maximum(1, jnp.max(jnp.sum(jnp.abs(relative * relative.T), axis=1))))
    return shift, -jnp.log2(spread * epsilon(matrix) ** 0.9)


def has_decayed(power: Square) -> Bool[Array, ""]:
    """Whether one more doubling, which is quadratic in `power`, would change nothing."""
    return jnp.sum(power**2) <= epsilon(power)


def keep_doubling(power: Square, step: Array, max_steps: Scalar) -> Bool[Array, ""]:
    return (step < max_steps) & jnp.isfinite(jnp.sum(power**2)) & ~has_decayed(power)


def relative_error(residual: Square, term_sizes: Float[Array, " n"]) -> Scalar:
    """The residual's largest absolute row sum, against that of the equation's terms. 0/0 is 0."""
    size = jnp.max(jnp.sum(jnp.abs(residual), axis=1))
    error = size / jnp.maximum(jnp.max(term_sizes), jnp.finfo(residual.dtype).tiny)
    return jnp.where(jnp.isfinite(residual).all(), error, jnp.nan)


def linear_term_sizes(A: Square, X: Square, constant: Square) -> Float[Array, " n"]:
    """The row sums of |A|ᵀ|X| + |X||A| + |constant|, which bound the rounding in a residual."""
    A, X = jnp.abs(A), jnp.abs(X)
    return A.T @ X.sum(axis=1) + X @ A.sum(axis=1) + jnp.abs(constant).sum(axis=1)


def needs_refinement(error: Scalar) -> Bool[Array, ""]:
    return error > 32 * epsilon(error)


def is_acceptable(error: Scalar) -> Bool[Array, ""]:
    """Ill-conditioned problems may stay short of what refinement aims at, but must keep half the digits."""
    return error <= epsilon(error) ** 0.5


def full_precision() -> AbstractContextManager[None]:
    """GPUs multiply float32 matrices with a 10-bit mantissa unless told otherwise."""
    return jax.default_matmul_precision("highest")

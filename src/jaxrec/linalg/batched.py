"""Dense algebra on batches of matrices, fast also when they are many and tiny.

A library call for each 2 × 2 matrix costs a hundred times its arithmetic, so tiny matrices get
elementwise code that the compiler fuses.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_TINY = 8

Matrices = Float[Array, "*batch d d"]


def product(left: Array, *others: Array) -> Array:
    """The matrix product of the arguments."""
    for right in others:
        if left.shape[-1] > _TINY:
            left = left @ right
        else:
            terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
            left = sum(terms[1:], terms[0])
    return left


def sym(matrix: Matrices) -> Matrices:
    """M + Mᵀ, the paper's Sym."""
    return matrix + matrix.mT


def diagonal(matrix: Matrices) -> Float[Array, "*batch d"]:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Float[Array, "*batch d"]) -> Matrices:
    return entries[..., None] * jnp.eye(entries.shape[-1], dtype=entries.dtype)


def inverse(matrix: Matrices) -> Matrices:
    """The inverse of positive definite matrices."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix
    if size == 2:
        a, b, c = matrix[..., :1, :1], matrix[..., :1, 1:], matrix[..., 1:, 1:]
        first = jnp.arange(2) == 0
        adjugate = jnp.where(jnp.eye(2, dtype=bool), jnp.where(first, c, a), -b)
        return adjugate / (a * c - b * b)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    root = jax.lax.linalg.triangular_solve(_cholesky(matrix), identity, left_side=True, lower=True)
    return product(root.mT, root)


def is_positive_definite(matrix: Matrices) -> Bool[Array, ""]:
    """Whether every matrix of the batch is; false if any holds NaN."""
    if matrix.shape[-1] > 2:
        return jnp.all(diagonal(_cholesky(matrix)) > 0)
    a, b, c = matrix[..., 0, 0], matrix[..., 0, -1], matrix[..., -1, -1]
    return jnp.all((a > 0) & (a * c > b * b) if matrix.shape[-1] == 2 else a > 0)


def _cholesky(matrix: Matrices) -> Matrices:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

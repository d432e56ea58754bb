"""Dense algebra on batches of matrices, fast also when they are many and tiny.

A library call for each 2 × 2 matrix costs a hundred times its arithmetic, so tiny matrices get
elementwise code that the compiler fuses.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec.linalg.dense import Matrices, cholesky, over_leading_axes

_TINY = 8
_REACHES = (1.1, 0.99, 0.95, 0.88, 0.8, 0.7, 0.55, 0.4, 0.28, 0.17, 0.1, 0.04, 0.01, 1e-3, 1e-4, 0.0)


def product(left: Array, *others: Array, tiny: bool = False) -> Array:
    """The matrix product of the arguments. `tiny` says that the result is, however long the sums."""
    for right in others:
        left = _fused_product(left, right) if tiny or left.shape[-1] <= _TINY else left @ right
    return left


@jax.jit
def _fused_product(left: Array, right: Array) -> Array:
    terms = [
        jax.lax.index_in_dim(left, k, axis=-1) * jax.lax.index_in_dim(right, k, axis=-2)
        for k in range(left.shape[-1])
    ]
    return sum(terms[1:], terms[0])


def sym(matrix: Matrices) -> Matrices:
    """M + Mᵀ, the paper's Sym."""
    return matrix + matrix.mT


def outer(first: Float[Array, "*batch d"], second: Float[Array, "*batch d"]) -> Matrices:
    return first[..., :, None] * second[..., None, :]


def diagonal(matrix: Matrices) -> Float[Array, "*batch d"]:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Float[Array, "*batch d"]) -> Matrices:
    return entries[..., None] * jnp.eye(entries.shape[-1], dtype=entries.dtype)


def apply(matrix: Float[Array, "*batch rows cols"], vector: Float[Array, "*batch cols"]) -> Array:
    """The product of each matrix with its vector."""
    return product(matrix, vector[..., None])[..., 0]


@jax.custom_jvp
def inverse(matrix: Matrices) -> Matrices:
    """The inverse of positive definite matrices."""
    root = inverse_root(matrix)
    return product(root.mT, root)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -product(inverted, tangents[0], inverted)


def quasi_definite_inverse(matrix: Matrices) -> Matrices:
    """The inverse of symmetric matrices that need no pivoting, such as [H B; Bᵀ −C] with H, C ≻ 0."""
    if matrix.shape[-1] == 1:
        return 1 / matrix
    pivots, lower = _eliminate(matrix, jnp.eye(matrix.shape[-1], dtype=matrix.dtype))
    return product(lower.mT, lower / pivots[..., None])


@jax.jit
def inverse_root(matrix: Matrices) -> Matrices:
    """L⁻¹ for the Cholesky factor L of positive definite matrices."""
    size = matrix.shape[-1]
    if size == 1:
        return jax.lax.rsqrt(matrix)
    if size == 2:
        a, b, c = matrix[..., :1, :1], matrix[..., 1:, :1], matrix[..., 1:, 1:]
        slope, row, col = b / a, jnp.arange(2)[:, None], jnp.arange(2)
        pivots = jnp.where(row == 0, a, c - slope * b)
        return jnp.where(row > col, -slope, row == col) * jax.lax.rsqrt(pivots)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size <= _TINY:
        pivots, lower = _eliminate(matrix, identity)
        return lower * jax.lax.rsqrt(pivots)[..., None]

    def root(one: Array) -> Array:
        lower = jax.lax.linalg.cholesky(one, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(lower, jnp.eye(size, dtype=one.dtype), lower=True)

    return over_leading_axes(root, matrix)


@jax.jit
def is_positive_definite(matrix: Matrices) -> Bool[Array, ""]:
    """Whether every matrix of the batch is; false if any holds NaN."""
    matrix, size = jax.lax.stop_gradient(matrix), matrix.shape[-1]
    if size > _TINY:
        return jnp.all(diagonal(cholesky(matrix)) > 0)
    if size > 2:
        return jnp.all(_eliminate(matrix, jnp.zeros((size, 0), matrix.dtype))[0] > 0)
    a, b, c = matrix[..., 0, 0], matrix[..., 0, -1], matrix[..., -1, -1]
    return jnp.all((a > 0) & (a * c > b * b) if matrix.shape[-1] == 2 else a > 0)


def reach(matrix: Matrices, move: Matrices) -> Float[Array, "*batch"]:
    """How far each positive definite matrix can move and stay so: a lower bound, and at most 1.1."""
    if matrix.shape[-1] > 2:
        ladder = jnp.array(_REACHES, matrix.dtype)

        def blocked(rung: Array) -> Array:
            return ~is_positive_definite(matrix + ladder[rung] * move) & (rung < len(ladder) - 1)

        return jnp.full(
            matrix.shape[:-2], ladder[jax.lax.while_loop(blocked, lambda rung: rung + 1, jnp.array(0))]
        )
    # The least eigenvalue of L⁻¹ move L⁻ᵀ.
    a, b, c = matrix[..., 0, 0], matrix[..., -1, 0], matrix[..., -1, -1]
    p, q, r = move[..., 0, 0], move[..., -1, 0], move[..., -1, -1]
    least = p / a
    if matrix.shape[-1] == 2:
        slope = b / a
        pivot, mixed = c - slope * b, q - slope * p
        last = (r - slope * (q + mixed)) / pivot
        least = (least + last) / 2 - jnp.sqrt((least - last) ** 2 / 4 + mixed**2 / (a * pivot))
    return 1 / jnp.maximum(-least, 1 / _REACHES[0])


def _eliminate(matrix: Matrices, rhs: Array) -> tuple[Array, Array]:
    """D and L⁻¹ · rhs, where matrix = L D Lᵀ with L unit lower triangular."""
    size = matrix.shape[-1]

    def clear_column(k: Array, rows: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(rows, k, axis=-2, allow_negative_indices=False)
        column = row[..., :size].mT / jax.lax.dynamic_index_in_dim(
            row, k, axis=-1, allow_negative_indices=False
        )
        return rows - jnp.where(jnp.arange(size)[:, None] > k, column, 0) * row

    augmented = jnp.concatenate([matrix, jnp.broadcast_to(rhs, matrix.shape[:-2] + rhs.shape)], axis=-1)
    rows = jax.lax.fori_loop(0, size - 1, clear_column, augmented)
    return diagonal(rows[..., :size]), rows[..., size:]

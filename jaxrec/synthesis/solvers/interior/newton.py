"""Newton's linear system: private unknowns are eliminated in each cluster, and the rest is factorized
if it is small, or else solved by conjugate gradients."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.batched import (
    apply,
    diagonal,
    diagonal_matrix,
    inverse_root,
    product,
    quasi_definite_inverse,
)
from jaxrec.linalg.dense import cholesky_solver, lu_solver
from jaxrec.linalg.krylov import Operator, conjugate_gradients, weighted_squares
from jaxrec.programs.pattern import IN_BOUNDS, take
from jaxrec.synthesis.solvers.interior.unknowns import Element, Unknowns

# Directions in which the optimum is not unique lose their curvature to rounding without this.
_REGULARIZATION = 1e-14
_KRYLOV_STEPS = 2000
_UNROLLED = 12

# Takes a right-hand side and the squared residual that will do; gives the solution and the residual reached.
Solve = Callable[[Array, Array], tuple[Array, Array]]


class _Condensed(eqx.Module):
    """With L Lᵀ the private block: the Schur complement, L⁻¹, and L⁻¹ times the mixed block."""

    schur: Float[Array, "clusters shared shared"]
    root: Float[Array, "clusters private private"] | None = None
    mixed: Float[Array, "clusters private shared"] | None = None


def factorize(unknowns: Unknowns, hessians: Sequence[Array], norm: Callable[[], Array]) -> Solve:
    """Prepares to solve with the sum of the clusters' Hessians.

    Args:
        norm: gives the weights by which an iterative solve measures its residual.
    """
    elements = unknowns.elements
    parts = [_condense(element, hessian) for element, hessian in zip(elements, hessians, strict=True)]
    schurs = [part.schur for part in parts]
    solve_shared = (
        _direct(unknowns, schurs) if unknowns.patch is None else _iterative(unknowns, schurs, norm())
    )
    eliminated = [
        (element, part.root, part.mixed)
        for element, part in zip(elements, parts, strict=True)
        if part.root is not None and part.mixed is not None
    ]

    def solve(rhs: Array, goal: Array) -> tuple[Array, Array]:
        halves = [apply(root, element.private_part(rhs)) for element, root, _ in eliminated]
        reduced = rhs[: unknowns.shared]
        for (element, _, mixed), half in zip(eliminated, halves, strict=True):
            reduced = _add(reduced, element, -apply(mixed.mT, half))
        shared, residual = solve_shared(reduced, goal)
        private = [
            apply(root.mT, half - apply(mixed, take(shared, element.shared_index))).ravel()
            for (element, root, mixed), half in zip(eliminated, halves, strict=True)
        ]
        return jnp.concatenate([shared, *private]), residual

    return solve


def _condense(element: Element, hessian: Array) -> _Condensed:
    own = diagonal(hessian)
    count = element.shared_index.shape[1]
    hessian += diagonal_matrix(_REGULARIZATION * own + ((own == 0) & (jnp.arange(own.shape[1]) >= count)))
    if not element.private:
        return _Condensed(hessian)
    root = inverse_root(hessian[:, count:, count:])
    mixed = product(root, hessian[:, count:, :count])
    return _Condensed(hessian[:, :count, :count] - product(mixed.mT, mixed), root, mixed)


def _direct(unknowns: Unknowns, schurs: Sequence[Array]) -> Solve:
    size = unknowns.shared
    matrix = jnp.zeros((size, size))
    for element, schur in zip(unknowns.elements, schurs, strict=True):
        index = element.shared_index
        matrix = matrix.at[index[:, :, None], index[:, None, :]].add(
            schur, mode="drop", wrap_negative_indices=False
        )
    matrix += diagonal_matrix((diagonal(matrix) == 0).astype(float))
    if "multiplier" not in unknowns.elements[0].slots:
        back = cholesky_solver(matrix)
        return lambda rhs, _: (back(rhs), jnp.zeros(()))
    # Multipliers make the system indefinite. Pivoting needs rows of one scale.
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)))
    back = lu_solver(scale[:, None] * matrix * scale)
    return lambda rhs, _: (scale * back(scale * rhs), jnp.zeros(()))


def _iterative(unknowns: Unknowns, schurs: Sequence[Array], norm: Array) -> Solve:
    size, width = unknowns.shared, unknowns.patch or 1
    patches = jnp.zeros(size * width)
    for element, schur in zip(unknowns.elements, schurs, strict=True):
        rows, cols = element.shared_index[:, :, None], element.shared_index[:, None, :]
        place = jnp.where(rows // width == cols // width, rows * width + cols % width, size * width)
        patches = patches.at[place].add(schur, mode="drop", wrap_negative_indices=False)
    patches = patches.reshape(-1, width, width)
    patches += diagonal_matrix((diagonal(patches) == 0).astype(float))
    inverses = quasi_definite_inverse(patches)

    operator = (
        _by_cluster(unknowns, schurs) if unknowns.assembly is None else unknowns.assembly.operator(schurs)
    )

    def precondition(residual: Array) -> Array:
        return apply(inverses, residual.reshape(-1, width)).ravel()

    def solve(rhs: Array, goal: Array) -> tuple[Array, Array]:
        found = conjugate_gradients(
            operator, rhs, goal, _KRYLOV_STEPS, preconditioner=precondition, error=weighted_squares(norm)
        )
        return found.solution, found.error

    return solve


def _by_cluster(unknowns: Unknowns, schurs: Sequence[Array]) -> Operator:
    size = unknowns.shared
    # Padding has zero rows and columns, so any position in bounds serves it, and no product needs a check.
    indices = [jnp.minimum(element.shared_index, size - 1).T for element in unknowns.elements]
    # With clusters along the last axis, tiny products vectorize.
    blocks = [jnp.moveaxis(schur, 0, -1) for schur in schurs]

    def operator(vector: Array) -> Array:
        image = jnp.zeros(size)
        for index, block in zip(indices, blocks, strict=True):
            local = vector.at[index].get(**IN_BOUNDS)
            terms = (
                [block[:, k] * local[k] for k in range(len(index))]
                if len(index) <= _UNROLLED
                else [jnp.sum(block * local, axis=1)]
            )
            image = image.at[index].add(sum(terms[1:], terms[0]), **IN_BOUNDS)
        return image

    return operator


def _add(vector: Array, element: Element, values: Array) -> Array:
    return vector.at[element.shared_index].add(values, mode="drop", wrap_negative_indices=False)

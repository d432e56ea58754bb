"""Each cluster's block of the Newton matrix, from a few products of its own matrices.

Moving one unknown changes the slack by Sym(U D), where D has a single entry (and its mirror image, if
the matrix is symmetric) and U depends only on which matrix moved. So every second derivative is a sum
of terms left[i, k] · right[j, l] between the unknowns (i, j) and (k, l), which cost a lookup each.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec.linalg.batched import Matrices, diagonal_matrix, product
from jaxrec.programs.pattern import IN_BOUNDS
from jaxrec.synthesis.solvers.interior.linearization import Linearization
from jaxrec.synthesis.solvers.interior.unknowns import Element, Family

Term = tuple[Matrices, Matrices]

# An unknown's products with all d² entries are tabulated, as a matrix product, if this share is looked up.
_WORTH_TABULATING = 1 / 8


def hessian(
    element: Element, at: Linearization, dual: Matrices, slack_inverse: Matrices
) -> Float[Array, "clusters count count"]:
    """The Newton matrix on a cluster's shared unknowns and then its private ones."""
    families = (*element.shared, *element.private)
    order = range(len(families))
    upper = {
        (a, b): _block(at, dual, slack_inverse, families[a], families[b]) for a in order for b in order[a:]
    }
    return jnp.block([[upper[a, b] if a <= b else upper[b, a].mT for b in order] for a in order])


def gather(families: Sequence[Family], matrices: Mapping[str, Matrices]) -> Float[Array, "clusters count"]:
    """For each unknown of these families, its entry in the matrix of the family's name."""
    return jnp.concatenate([entries(matrices[family.matrix], family) for family in families], axis=1)


def entries(matrix: Matrices, family: Family) -> Float[Array, "clusters count"]:
    """The matrix's entries at the family's unknowns."""
    return _lookup(matrix, family.rows * matrix.shape[-1] + family.cols)


def _block(at: Linearization, Z: Matrices, T: Matrices, first: Family, second: Family) -> Array:
    """tr(Z dS₁ T dS₂), plus the curvature of the slack and of the objective."""
    names = first.matrix, second.matrix
    if names == ("multiplier", "transfer"):
        return diagonal_matrix(2 * first.factor)
    if "multiplier" in names:
        return jnp.zeros((*first.factor.shape, second.factor.shape[1]))

    def moved(matrix: Matrices, family: Family, by: Matrices = at.drift) -> Matrices:
        return -product(matrix, by) if family.matrix == "X" else matrix

    def scaled(block: Array, of_Y: Matrices) -> Array:
        rows, cols = (
            family.factor
            * (entries(of_Y, family) if family.matrix == "Y" else 1 if family.matrix == "X" else 0.5)
            for family in (first, second)
        )
        return block * rows[:, :, None] * cols[:, None, :]

    straight = [(moved(moved(left, first).mT, second), right) for left, right in ((Z, T), (T, Z))]
    crossed = [(moved(left, first).mT, moved(right, second)) for left, right in ((Z, T), (T, Z))]
    objective = []
    if "transfer" not in names:
        effort = at.effort(-at.ratio) if first.matrix == "X" else at.clusters.R
        objective = [(2 * moved(effort.mT, second, at.ratio), at.P)]
    if names == ("X", "X"):
        straight += [*objective, *([(2 * Z, at.clusters.weight * at.clusters.Q)] if at.quadratic else [])]
        objective = []
    block = scaled(_between(first, second, straight, crossed), at.clusters.weight)
    return block + scaled(_between(first, second, objective, []), at.root_share) if objective else block


def _between(first: Family, second: Family, straight: list[Term], crossed: list[Term]) -> Array:
    """Σ left[i, k] right[j, l] over the straight terms, plus Σ left[i, l] right[j, k] over the crossed."""
    if first.diagonal and second.diagonal:
        # Each of the two entries is its own mirror image, so every product counts four times.
        return 4 * _total([left * right for left, right in straight + crossed])
    here, there = _images(first), _images(second)
    if second.symmetric:
        return _sum_of_products(straight + crossed, here, there)
    total = _sum_of_products(straight, here, there)
    return total + _sum_of_products(crossed, here, there[::-1]) if crossed else total


def _images(family: Family) -> tuple[Array, Array]:
    """The rows and the columns of each unknown's entries, as clusters × images × count."""
    both = jnp.stack([family.rows, family.cols], axis=1)
    return (both, both[:, ::-1]) if family.symmetric else (both[:, :1], both[:, 1:])


def _sum_of_products(terms: Sequence[Term], here: Sequence[Array], there: Sequence[Array]) -> Array:
    d, count = terms[0][0].shape[-1], here[0].shape[-1]
    lefts, rights = (
        _rows(jnp.stack(side, axis=2), at) for side, at in zip(zip(*terms, strict=True), here, strict=True)
    )
    if there[0][0].size >= _WORTH_TABULATING * d**2:
        table = product(lefts.mT, rights, tiny=d <= 2)
        found = _lookup(table, (there[0] * d + there[1])[:, :, None] + d * d * jnp.arange(count)[:, None])
        return _total([found[:, image] for image in range(found.shape[1])])
    starts = d * jnp.arange(count)[:, None]
    near, far = ([at[:, image, None] + starts for image in range(at.shape[1])] for at in there)
    return _total(
        [
            _lookup(lefts[:, :, term], k) * _lookup(rights[:, :, term], l)
            for term in range(lefts.shape[2])
            for k, l in zip(near, far, strict=True)  # noqa: E741
        ]
    )


def _rows(
    matrices: Float[Array, "clusters d terms d"], index: Array
) -> Float[Array, "clusters count rows d"]:
    """For each unknown, its row of every term, for each of its images."""
    flat = index.mT.reshape(len(index), -1)
    if len(index) == 1:
        found = matrices.at[:, flat[0]].get(**IN_BOUNDS)
    else:
        found = jnp.take_along_axis(matrices, flat[:, :, None, None], axis=1, mode="promise_in_bounds")
    return found.reshape(len(matrices), index.shape[-1], -1, matrices.shape[-1])


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])


def _lookup(table: Array, index: Array) -> Array:
    """Each cluster's flattened table at its own indices, or at the same ones for all."""
    flat = table.reshape(len(table), -1)
    if len(index) == 1:
        return flat.at[:, index[0]].get(**IN_BOUNDS)
    found = jnp.take_along_axis(flat, index.reshape(len(index), -1), axis=1, mode="promise_in_bounds")
    return found.reshape(index.shape)

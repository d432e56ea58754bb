import jax
import numpy as np
import pytest

from jaxrec.linalg.dense import invert, lu_solver
from tests.support import assert_close


@pytest.mark.parametrize("size", [1, 2, 7, 33])
def test_every_order_of_pivots_gives_numpys_answer(size):
    rng = np.random.default_rng(size)
    # Cyclic shifts make the longest chains of swaps.
    shifts = [np.roll(np.eye(size), shift, 0) + 1e-3 * rng.normal(size=(size, size)) for shift in (1, -1, 0)]
    matrices, rhs = np.concatenate([shifts, rng.normal(size=(30, size, size))]), rng.normal(size=size)

    def solutions(matrix):
        back = lu_solver(matrix)
        return invert(matrix), back(rhs), back(rhs, True)

    inverses = np.linalg.inv(matrices)
    for found, expected in zip(
        jax.jit(jax.vmap(solutions))(matrices), (inverses, inverses @ rhs, rhs @ inverses), strict=True
    ):
        assert_close(found, expected, 1e-9)

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxrec.linalg import batched, dense
from tests.support import assert_close, assert_gradient


def definite(count, size):
    factors = np.random.default_rng(size).normal(size=(count, size, 2 * size))
    return factors @ factors.mT


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_inverse_definiteness_and_reach(size):
    matrices = definite(4, size)
    move = -definite(8, size)[4:] * 3
    run = jax.jit(lambda M: (batched.inverse(M), batched.is_positive_definite(M), batched.reach(M, move)))
    inverse, holds, reach = run(matrices)
    assert holds
    assert_close(inverse, np.linalg.inv(matrices))
    exact = 1 / max(
        scipy.linalg.eigvalsh(-step, matrix)[-1] for step, matrix in zip(move, matrices, strict=True)
    )
    assert exact / 10 < reach.min() <= exact * (1 + 1e-12)
    matrices[2] -= 1.01 * np.linalg.eigvalsh(matrices[2])[0] * np.eye(size)
    assert not run(matrices)[1]


def test_no_batched_lapack_call_reaches_the_cpu():
    """Two of them at once hang a machine with two cores."""
    matrices = definite(3, 40)
    program = jax.jit(jax.vmap(lambda M: (dense.invert(M), dense.solve(M, M), batched.inverse(M[None]))))
    calls = [line for line in program.lower(matrices).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("3x" in line.split(" : ")[-1] for line in calls)
    assert_close(program(matrices)[0], np.linalg.inv(matrices))


def test_solve_is_differentiable():
    matrix = definite(1, 4)[0] + np.triu(np.ones((4, 4)))
    assert_gradient(lambda M: dense.solve(M, np.arange(4.0))[0] + dense.invert(M)[0, 1], matrix)

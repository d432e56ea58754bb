import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrec.linalg.krylov import conjugate_gradients, solve_sparse, weighted_squares
from tests.support import assert_close, assert_gradient, random_graph

GRAPH = random_graph(40)
GENERAL = np.diag(GRAPH.sum(1) + 0.1) - GRAPH
DEFINITE = GENERAL.T @ GENERAL + np.eye(40)
RHS = np.random.default_rng(0).normal(size=40)


@jax.jit(static_argnames="definite")
def solve(matrix, rhs, definite=False):
    return solve_sparse(lambda x: matrix @ x, rhs, jnp.diag(matrix), definite=definite)


@pytest.mark.parametrize("scale", [1, 1e-30, 0])
@pytest.mark.parametrize(("matrix", "definite"), [(GENERAL, False), (DEFINITE, True)])
def test_solutions_match_numpy_at_any_scale(matrix, definite, scale):
    assert_close(solve(matrix, scale * RHS, definite), np.linalg.solve(matrix, scale * RHS))


def test_the_gradient_solves_the_transposed_system():
    assert_gradient(
        lambda A: solve(A, RHS).sum(), GENERAL, lambda A: np.linalg.solve(A, RHS).sum(), step=1e-7
    )


def test_a_singular_system_gives_nan():
    assert np.isnan(solve(GENERAL - 0.1 * np.eye(40), np.ones(40))).all()


def test_conjugate_gradients_stop_on_the_callers_norm():
    weights = np.linspace(1, 100, 40)
    x, steps, left, history = conjugate_gradients(
        lambda x: DEFINITE @ x,
        jnp.asarray(RHS),
        1e-8,
        100,
        preconditioner=lambda r: r / np.diag(DEFINITE),
        error=weighted_squares(weights),
        recorded=100,
    )
    assert history[steps - 1] == left and np.isnan(history[steps:]).all()
    assert left <= 1e-8
    assert steps < 100
    assert_close(left, weights @ (RHS - DEFINITE @ x) ** 2, 1e-6)

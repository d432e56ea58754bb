import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxrec import AssumptionError, InputError, lyapunov
from tests.linalg.derivatives import assert_derivatives_match

N = 6
EYE = np.eye(N)


def problem(seed=0):
    rng = np.random.default_rng(seed)
    A, factor = rng.normal(size=(2, N, N))
    return A - (np.linalg.eigvals(A).real.max() + 0.5) * EYE, factor @ factor.T


def consensus(seed):
    weights = np.random.default_rng(seed).random((N, N))
    return weights - np.diag(weights.sum(axis=1))


def reference(A, M):
    return scipy.linalg.solve_continuous_lyapunov(A.T, -M)


def test_agrees_with_scipy_and_python_control():
    A, M = problem()
    S = lyapunov(A, M)
    assert_allclose(S, reference(A, M), rtol=1e-10)
    assert_allclose(S, control.lyap(A.T, M), rtol=1e-10)
    assert_array_equal(S, S.T)


@pytest.mark.parametrize(
    ("A", "M"),
    [
        pytest.param(problem()[0], np.triu(problem()[1]), id="non-symmetric M"),
        pytest.param(problem()[0], 0 * EYE, id="zero M"),
        pytest.param(1e4 * consensus(0) - 0.1 * EYE, EYE, id="stiff"),
        pytest.param(1e-100 * problem()[0], EYE, id="tiny"),
        pytest.param(np.eye(N, k=1) - 0.1 * EYE, EYE, id="Jordan block"),
        pytest.param(np.eye(N, k=1) - np.eye(N, k=-1) - 1e-5 * EYE, EYE, id="lightly damped"),
    ],
)
def test_hard_cases(A, M):
    expected = reference(A, M)
    assert_allclose(lyapunov(A, M), expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_units_of_the_states_do_not_matter():
    A, M = problem()
    units = np.logspace(-4, 4, N)
    both = np.outer(units, units)
    assert_allclose(lyapunov(A * units / units[:, None], M * both), reference(A, M) * both, rtol=1e-9)


def test_integer_lists():
    assert_allclose(lyapunov([[-2]], [[1]]), [[0.25]])


def test_float32():
    A, M = problem()
    S = lyapunov(np.float32(A), np.float32(M))
    assert S.dtype == np.float32
    assert np.linalg.norm(S - reference(A, M)) < 1e-5 * np.linalg.norm(S)


def test_derivatives_match_finite_differences():
    assert_derivatives_match(lyapunov, problem(), (problem(1)[0], problem(2)[0]))


def test_a_failure_spoils_no_other_member_of_a_batch():
    A, M = problem()
    batch = np.stack([A, -A, consensus(0), np.nan * A])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda A: lyapunov(A, M).trace())))(batch)
    assert_allclose(values[0], reference(A, M).trace())
    assert_allclose(gradients[0], 2 * reference(A, M) @ reference(A.T, EYE))
    assert np.isnan(values[1:]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unstable_and_marginal_matrices_are_refused(dtype):
    rotation = np.eye(N, k=1) - np.eye(N, k=-1)
    for A in [-problem()[0], 0 * EYE, rotation, *map(consensus, range(20))]:
        for M in (EYE, EYE - 1 / N, 0 * EYE):
            with pytest.raises(AssumptionError, match="A must be stable"):
                lyapunov(dtype(A), dtype(M))


@pytest.mark.parametrize(
    ("A", "M", "message"),
    [
        (np.ones((2, 3)), EYE, r"A must have shape \(2, 2\)"),
        (-EYE, np.eye(2), r"M must have shape \(6, 6\)"),
        (-EYE, np.ones(N), "M must be a non-empty matrix"),
        (-EYE, np.nan * EYE, r"M\[0, 0\] is nan"),
        (1j * EYE, EYE, "A must be real"),
        (scipy.sparse.csr_array(-EYE), EYE, "A must be a dense array"),
    ],
)
def test_bad_input_names_the_matrix(A, M, message):
    with pytest.raises(InputError, match=message):
        lyapunov(A, M)

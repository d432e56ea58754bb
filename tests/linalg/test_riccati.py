import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are

from jaxrec import AssumptionError, InputError, riccati
from tests.linalg.derivatives import assert_derivatives_match

N, M = 6, 2
EYE = np.eye(N)
ROTATION = np.linalg.qr(np.random.default_rng(1).normal(size=(N, N)))[0]


def plant(seed=0, **changes):
    """An unstable, non-symmetric plant with fewer inputs than states."""
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(2, N, N))
    R = np.array([[2, 0.5], [0.5, 1]])
    return tuple(({"A": A, "B": rng.normal(size=(N, M)), "Q": C.T @ C, "R": R} | changes).values())


def consensus():
    weights = np.random.default_rng(0).random((N, N))
    return weights - np.diag(weights.sum(axis=1))


def rotated(A, B, Q, R):
    """The same plant, with rounding in place of its exact zeros."""
    return ROTATION.T @ A @ ROTATION, ROTATION.T @ B, ROTATION.T @ Q @ ROTATION, R


def with_first_mode(eigenvalue, *, reached=True, seen=True):
    A, B, Q, R = plant()
    if not reached:
        A[0], B[0] = 0, 0
    if not seen:
        A[:, 0], Q[0], Q[:, 0] = 0, 0, 0
    A[0, 0] = eigenvalue
    return A, B, Q, R


def assert_solves(P, A, B, Q, R, tolerance=1e-9):
    expected = solve_continuous_are(A, B, Q, R)
    assert np.linalg.norm(P - expected) <= tolerance * np.linalg.norm(expected)
    assert np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ P)).real.max() < 0


def test_agrees_with_scipy_and_python_control():
    for seed in range(20):
        P = riccati(*plant(seed))
        assert_solves(P, *plant(seed))
        assert np.linalg.norm(P - control.care(*plant(seed))[0]) < 1e-9 * np.linalg.norm(P)
        assert_array_equal(P, P.T)


HARD = {
    "rank-one Q": plant(Q=np.ones((N, N))),
    "zero Q": plant(Q=0 * EYE),
    "indefinite Q": plant(A=plant()[0] - 5 * EYE, Q=np.diag([1.0, -1, 1, -1, 1, 1])),
    "nearly symmetric Q": plant(Q=EYE + 1e-15 * np.eye(N, k=1)),
    "undetectable": with_first_mode(1, seen=False),
    "undetectable, rotated": rotated(*with_first_mode(1, seen=False)),
    "stable mode out of reach": rotated(*with_first_mode(-1, reached=False)),
    "marginal A": plant(A=consensus()),
    "stiff": plant(A=1e4 * consensus() + 0.1 * EYE),
    "chain of integrators": plant(A=np.eye(N, k=1), B=EYE[:, -M:], Q=np.diag(EYE[0])),
    "cheap control": plant(R=1e-6 * np.eye(M)),
    "dear control": plant(R=1e6 * np.eye(M)),
    "no inputs": plant(A=plant()[0] - 5 * EYE, B=np.zeros((N, M))),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name):
    assert_solves(riccati(*HARD[name]), *HARD[name])


def test_units_of_the_states_do_not_matter():
    A, B, Q, R = plant()
    units = np.logspace(-4, 4, N)
    both = np.outer(units, units)
    P = riccati(A * units / units[:, None], B / units[:, None], Q * both, R)
    assert_solves(P / both, A, B, Q, R)


@pytest.mark.parametrize(("a", "q"), [(1, 0), (-1, 0), (0, 4), (1, 3)])
def test_scalar_formula(a, q):
    assert_allclose(riccati([[a]], [[1]], [[q]], [[1]]), [[a + np.sqrt(a**2 + q)]], rtol=1e-13)


@pytest.mark.parametrize("matrices", [plant(), HARD["undetectable, rotated"]])
def test_float32(matrices):
    P = riccati(*map(np.float32, matrices))
    assert P.dtype == np.float32
    assert_solves(P, *matrices, tolerance=1e-4)


def test_derivatives_match_finite_differences():
    assert_derivatives_match(riccati, plant(), plant(1, R=np.array([[1.0, -2], [-2, 0.5]])))


REFUSED = {
    "unstabilizable": (with_first_mode(1, reached=False), "must be stabilizable"),
    "unstabilizable, rotated": (rotated(*with_first_mode(1, reached=False)), "must be stabilizable"),
    "marginal mode out of reach": (plant(A=consensus(), B=np.zeros((N, M))), "must be stabilizable"),
    "marginal mode unseen": (with_first_mode(0, seen=False), "imaginary axis"),
    "unbounded cost": (plant(Q=-100 * EYE), "Q is indefinite"),
    "non-symmetric Q": (plant(Q=EYE + 1e-3 * np.eye(N, k=1)), r"Q must be symmetric, but Q\[0, 1\]"),
    "non-symmetric R": (plant(R=np.triu(np.ones((M, M)))), "R must be symmetric"),
    "indefinite R": (plant(R=np.diag([1.0, -1])), "R must be positive definite"),
    "singular R": (plant(R=np.diag([1.0, 0])), "R must be positive definite"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_broken_assumptions_are_named(name):
    matrices, message = REFUSED[name]
    with pytest.raises(AssumptionError, match=message):
        riccati(*matrices)


def test_a_solution_that_only_rounding_creates_is_refused():
    for seed in range(20):
        with pytest.raises(AssumptionError, match="imaginary axis"):
            riccati(*plant(seed, A=consensus(), Q=EYE - 1 / N))


def test_a_failure_spoils_no_other_member_of_a_batch():
    good = [plant(), HARD["undetectable"]]
    batch = good + [matrices for matrices, _ in REFUSED.values()]
    solutions = jax.jit(jax.vmap(riccati))(*map(np.stack, zip(*batch, strict=True)))
    for P, matrices in zip(solutions, good, strict=False):
        assert_solves(P, *matrices)
    assert np.isnan(solutions[len(good) :]).all()


@pytest.mark.parametrize("name", "ABQR")
def test_bad_input_names_the_matrix(name):
    with pytest.raises(InputError, match=f"{name} must have shape"):
        riccati(*plant(**{name: np.ones((3, 4))}))
    shape = plant()["ABQR".index(name)].shape
    with pytest.raises(InputError, match=f"{name} must be finite"):
        riccati(*plant(**{name: np.full(shape, np.inf)}))

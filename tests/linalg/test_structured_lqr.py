import jax
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec.errors import AssumptionError, ConvergenceError, InputError, JaxrecWarning
from tests.support import EXPECTED, assert_close

I2 = np.eye(2)
# Unstable with no feedback and with the truncated LQR gain; only one entry of the gain is free.
HARD = np.array([[1.0, 3.0], [-2.0, -0.1]]), I2, I2, I2, np.array([[1, 0], [0, 0]])


def mass_spring(band, masses=50):
    identity, zero = np.eye(masses), np.zeros((masses, masses))
    T = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * identity
    near = np.abs(np.subtract.outer(range(masses), range(masses))) <= band
    A, B = np.block([[zero, identity], [T, zero]]), np.vstack([zero, identity])
    return A, B, np.eye(2 * masses), 10 * identity, np.hstack([near, near])


def scipy_cost(A, B, Q, R, K, B0=I2):
    K = np.asarray(K)
    if np.linalg.eigvals(A - B @ K).real.max() >= 0:
        return np.inf
    return np.trace(B0.T @ scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K) @ B0)


@pytest.mark.parametrize(
    ("name", "band"), [("diagonal", 0), ("tridiagonal", 1), ("pentadiagonal", 2), ("dense", 50)]
)
def test_mass_spring(name, band):
    A, B, Q, R, mask = mass_spring(band)
    result = jaxrec.structured_lqr(A, B, Q, R, mask, disturbance=B)
    assert result.converged and result.steps < 30
    assert not np.asarray(result.gain)[~mask].any()
    assert_close(result.cost, EXPECTED["mass-spring"][name], 1e-7)
    assert_close(result.cost, scipy_cost(A, B, Q, R, result.gain, B))


def test_a_stabilizing_gain_is_found_when_no_start_is_stable():
    A, mask = np.array([[-1.0, 3.0], [-2.0, 2.0]]), HARD[-1]
    truncated = mask * scipy.linalg.solve_continuous_are(A, I2, I2, 100 * I2) / 100
    assert scipy_cost(A, I2, I2, I2, truncated) == scipy_cost(A, I2, I2, I2, 0 * I2) == np.inf
    result = jaxrec.structured_lqr(A, I2, I2, 100 * I2, mask)
    scanned = min(scipy_cost(A, I2, I2, 100 * I2, k * mask) for k in np.linspace(1, 2, 1001))
    assert result.converged and scanned * (1 - 1e-5) <= result.cost <= scanned


def test_every_step_is_cheaper_and_stopping_early_says_so():
    with pytest.warns(JaxrecWarning, match="stopped short"):
        results = [jaxrec.structured_lqr(*HARD, max_steps=steps) for steps in range(3)]
    assert [(int(r.steps), bool(r.converged)) for r in results] == [(0, False), (1, False), (2, False)]
    costs = [scipy_cost(*HARD[:4], result.gain) for result in results]
    assert np.inf > costs[0] > costs[1] > costs[2]


def test_a_better_initial_gain_is_used():
    best = jaxrec.structured_lqr(*HARD)
    again = jaxrec.structured_lqr(*HARD, initial=np.asarray(best.gain), tolerance=None)
    assert best.steps > 0 and again.steps == 0 and again.converged


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mask": np.ones((2, 3))}, InputError, "mask must have shape"),
        ({"R": np.eye(3)}, InputError, "R must have shape"),
        ({"disturbance": np.ones((3, 1))}, InputError, "disturbance must have shape"),
        ({"initial": np.full((2, 2), np.nan)}, InputError, "initial must be finite"),
        ({"tolerance": 0}, InputError, "tolerance"),
        ({"max_steps": -1}, InputError, "max_steps"),
        ({"R": -I2}, AssumptionError, "R must"),
        ({"B": 0 * I2}, AssumptionError, "stabiliz"),
        ({"A": I2}, ConvergenceError, "No stabilizing gain"),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        jaxrec.structured_lqr(**(dict(zip([*"ABQR", "mask"], HARD, strict=True)) | change))


@pytest.mark.slow
def test_a_failure_in_a_batch_spoils_no_other():
    batch = jax.vmap(lambda A: jaxrec.structured_lqr(A, *HARD[1:]))(np.stack([HARD[0], I2]))
    assert batch.converged.tolist() == [True, False] and np.isnan(batch.gain[1]).all()
    assert_close(batch.gain[0], jaxrec.structured_lqr(*HARD).gain)


@pytest.mark.slow
def test_derivatives_are_those_of_the_minimum_or_nan():
    def output(A, max_steps=100):
        result = jaxrec.structured_lqr(A, *HARD[1:4], I2, tolerance=1e-14, max_steps=max_steps)
        return result.cost + 3 * result.gain.sum()

    A, direction = HARD[0], np.array([[0.3, -1.0], [0.5, 0.8]])
    difference = (output(A + 1e-3 * direction) - output(A - 1e-3 * direction)) / 2e-3
    gradient = jax.jit(jax.grad(output))
    assert_close(np.vdot(gradient(A, 100), direction), difference, 1e-4)
    assert np.isnan(gradient(A, 0)).all()


def test_a_cost_without_a_lower_bound_is_refused():
    with pytest.raises(AssumptionError, match="Q is indefinite"):
        jaxrec.structured_lqr(-0.1 * I2, I2, -I2, I2, I2)

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxrec
from tests.support import (
    assert_close,
    assert_gradient,
    cost_matrix,
    printed,
    random_controller,
    random_problem,
)


def assert_estimates(estimate, exact):
    assert estimate.converged and 0 < estimate.standard_error < 0.2 * exact
    assert abs(estimate.value - exact) < 4 * estimate.standard_error


def with_gain(problem, gain):
    return jaxrec.Controller.from_gain(problem, gain)


@pytest.mark.parametrize(("weight", "spread"), [(1, 0), (1e4, 0), (1, 6), (1e4, 6)])
def test_one_direction_is_exact_on_stiff_loops(weight, spread):
    problem, rng = random_problem(), np.random.default_rng(1)
    problem = problem.replace(edge_weights=weight * problem.network.weights)
    K, B0 = np.diag(np.logspace(-spread / 3, spread, problem.states)), rng.normal(size=(problem.states, 1))
    estimate = jaxrec.estimate_cost(problem, with_gain(problem, K), B0)
    assert estimate.converged
    assert_close(estimate.value, (B0.T @ cost_matrix(printed(problem), K) @ B0).item(), 1e-6)


def test_an_unstable_mode_shows_even_if_it_is_not_excited():
    problem = random_problem()
    K = printed(problem).A + np.diag([-0.3] + [1.0] * (problem.states - 1))
    with pytest.warns(jaxrec.JaxrecWarning, match="is unstable, so"):
        estimate = jaxrec.estimate_cost(problem, with_gain(problem, K), np.eye(problem.states)[:, 1:2])
    assert estimate.value == np.inf and not estimate.converged


def test_the_trace_is_within_the_standard_error():
    problem = random_problem()
    controller, other = random_controller(problem), problem.replace(effort=np.full((7, 2), 3.0))
    for plant in (problem, other):
        assert_estimates(jaxrec.estimate_cost(plant, controller), jaxrec.exact_cost(plant, controller))


@pytest.mark.slow
def test_a_diagonal_disturbance_on_a_stiff_directed_ring():
    problem = jaxrec.Problem(1e3 * np.roll(np.eye(40), 1, axis=1))
    controller, B0 = with_gain(problem, scipy.sparse.eye_array(40)), np.linspace(0, 2, 40)
    estimate = jaxrec.estimate_cost(problem, controller, B0, probes=64)
    assert_estimates(estimate, jaxrec.exact_cost(problem, controller, B0))


@pytest.mark.slow
def test_gradients_are_those_of_the_exact_cost():
    problem = random_problem()
    K, B0 = random_controller(problem).gain, np.random.default_rng(1).normal(size=(problem.states, 1))

    def loop(x):
        plant = problem.replace(edge_weights=x[0] * problem.network.weights, effort=x[1])
        return plant, with_gain(plant, x[2] * K), B0

    exact = jax.jit(lambda x: jaxrec.exact_cost(*loop(x)))
    assert_gradient(lambda x: jaxrec.estimate_cost(*loop(x), probes=2).value, [1, 1.5, 1], exact, 1e-5)


@pytest.mark.parametrize("options", [{"probes": 1}, {"seed": 0.5}, {"disturbance": [1, 2]}])
def test_bad_options_are_refused(options):
    with pytest.raises(jaxrec.InputError, match=next(iter(options))):
        jaxrec.estimate_cost(random_problem(), random_controller(random_problem()), **options)

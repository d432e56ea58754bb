import numpy as np
import pytest
import scipy.sparse

import jaxrec
from jaxrec.analysis.steady_state import closed_loop_equilibrium, settling_controller
from tests.support import (
    EXPECTED,
    assert_close,
    assert_gradient,
    large_problem,
    printed,
    random_problem,
    reference_problem,
    unequal_problem,
)


def kkt_solution(problem):
    model, identity = printed(problem), np.eye(problem.states)
    zero = 0 * identity
    system = np.block(
        [[model.A, identity, zero], [2 * model.Q, zero, model.A.T], [zero, 2 * model.R, identity]]
    )
    return np.linalg.solve(system, -np.concatenate([model.d, 2 * model.c, zero[0]]))[: problem.states]


@pytest.mark.parametrize("name", ["paper", "general", "karate"])
def test_reference_values(name):
    problem, expected = reference_problem(name), EXPECTED[name]
    best, uncontrolled = np.ravel(jaxrec.steady_state(problem)), np.ravel(problem.dynamics.equilibrium())
    assert_close(best[:3], expected["steady_state_first_entries"], 1e-7)
    assert_close(np.linalg.norm(best), expected["steady_state_norm"], 1e-7)
    assert_close(uncontrolled[:3], expected["uncontrolled_equilibrium_first_entries"], 1e-7)
    smallest = np.linalg.eigvalsh(problem.reduced().Q.to_scipy().toarray())[0]
    assert_close(smallest, expected["smallest_eigenvalue_of_reduced_Q"], 1e-7)


@pytest.mark.parametrize("make", [random_problem, large_problem])
def test_any_gain_settles_at_the_kkt_point(make):
    problem = make()
    best = jaxrec.steady_state(problem)
    assert_close(best.ravel(), kkt_solution(problem), 1e-9)
    gain = jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(problem.states, k=1)).feedback
    assert_close(closed_loop_equilibrium(problem, settling_controller(problem, gain, best)), best, 1e-9)


def test_the_sparse_path_bears_large_weights():
    problem = large_problem()
    problem = problem.replace(edge_weights=1e4 * problem.network.weights, coherence=0.0)
    assert_close(problem.dynamics.equilibrium().ravel(), printed(problem).z_eq, 1e-7)
    assert_close(jaxrec.steady_state(problem).ravel(), kkt_solution(problem), 1e-6)


@pytest.mark.parametrize(("agents", "decades"), [(30, 8), (610, 5), (610, 8)])
def test_unequal_weights_cost_no_more_digits_than_the_dynamics_do(agents, decades):
    problem = unequal_problem(agents, decades)
    assert_close(jaxrec.steady_state(problem).ravel(), kkt_solution(problem), 1e-6)


def test_the_sparse_path_is_differentiable():
    problem = large_problem()
    assert_gradient(
        lambda weights: jaxrec.steady_state(problem.replace(edge_weights=weights)).sum(),
        problem.network.weights,
        lambda weights: kkt_solution(problem.replace(edge_weights=weights)).sum(),
    )

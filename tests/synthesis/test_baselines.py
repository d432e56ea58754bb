import jax
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec.model.modes import is_separable
from jaxrec.synthesis.methods.riccati import riccati_gain
from tests.support import EXPECTED, assert_close, assert_gradient, printed, random_graph, reference_problem

# The eigenvalues are 1, 0.4 and 0.4.
REPEATED = 0.4 * np.eye(3) + 0.2
SEPARABLE = jaxrec.Problem(random_graph(4), coupling=REPEATED, groups=[0, 1, 0, 2])
PROBE = np.random.default_rng(1).normal(size=(12, 12))


def scipy_gain(problem):
    model = printed(problem)
    P = scipy.linalg.solve_continuous_are(model.A, np.eye(problem.states), model.Q, model.R)
    return np.linalg.solve(model.R, P)


@pytest.mark.parametrize("method", ["riccati", "truncated", "feedforward"])
@pytest.mark.parametrize("name", ["paper", "general", "karate"])
def test_reference_costs(name, method):
    problem = reference_problem(name)
    design = jaxrec.synthesize(problem, method=method)
    assert design.converged
    assert_close(jaxrec.exact_cost(problem, design.controller), EXPECTED[name][method]["exact_cost"], 1e-7)


@pytest.mark.parametrize("agents", [1, 2])
def test_agents_without_edges(agents):
    problem = jaxrec.Problem(np.zeros((agents, agents)))
    assert_close(jaxrec.synthesize(problem, method="truncated").controller.gain, scipy_gain(problem))


def test_topic_modes_give_the_gain_of_the_whole():
    assert is_separable(SEPARABLE)
    assert not is_separable(SEPARABLE.replace(effort=[1, 1, 2]))
    assert_close(riccati_gain(SEPARABLE).dense(), scipy_gain(SEPARABLE))


def test_a_traced_coupling_chooses_its_path_at_run_time():
    gain = jax.jit(lambda coupling: riccati_gain(SEPARABLE.replace(coupling=coupling)).dense())
    for coupling in (REPEATED, np.array([[0.5, 0.5, 0], [0, 0.9, 0.1], [0.3, 0, 0.7]])):
        assert_close(gain(coupling), scipy_gain(SEPARABLE.replace(coupling=coupling)))


@pytest.mark.filterwarnings("ignore:The paper assumes")
@pytest.mark.parametrize(
    ("name", "value"),
    [("coupling", 0.9 * REPEATED), ("effort", np.full(3, 1.5)), ("anchoring", np.full(4, 0.3))],
)
def test_gradients_at_repeated_eigenvalues(name, value):
    assert_gradient(
        lambda value: (PROBE * riccati_gain(SEPARABLE.replace(**{name: value})).dense()).sum(),
        value,
        lambda value: (PROBE * scipy_gain(SEPARABLE.replace(**{name: value}))).sum(),
    )

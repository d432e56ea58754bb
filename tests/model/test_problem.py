import jax
import numpy as np
import pytest
import scipy.sparse

import jaxrec
from tests.support import (
    GENERAL_COUPLING,
    assert_close,
    printed,
    printed_terms,
    random_controller,
    random_graph,
    random_problem,
)


def test_dynamics_and_cost_terms_are_as_printed():
    problem = random_problem()
    model, (z, w) = printed(problem), np.random.default_rng(0).normal(size=(2, 7, 2))
    assert_close(
        jax.jit(lambda z, w: problem.dynamics(z, w))(z, w).ravel(),
        model.A_uz @ z.ravel() + model.d + (w - z).ravel(),
    )
    assert_close(problem.dynamics.equilibrium().ravel(), model.z_eq)
    terms = jax.jit(jaxrec.Problem.cost_terms)(problem, z, w, problem.dynamics.equilibrium())
    for name, value in printed_terms(model, z.ravel(), w.ravel()).items():
        assert_close(terms[name], value)


@pytest.mark.parametrize(
    "make",
    [
        random_problem,
        lambda: jaxrec.Problem([[0]], coupling=GENERAL_COUPLING),
        lambda: jaxrec.Problem(np.zeros((3, 3)), groups=[0, 1, 0]),
    ],
    ids=["general", "one agent", "no edges"],
)
def test_the_reduced_problem_is_as_printed(make):
    def matrices(problem):
        reduced = problem.reduced()
        found = {name: getattr(reduced, name).dense() for name in ("A", "Q", "R", "cross")}
        return {**found, "c": reduced.linear_cost().ravel()}

    problem = make()
    model = printed(problem)
    for name, matrix in jax.jit(matrices)(problem).items():
        assert_close(matrix, getattr(model, name))


def test_the_controller_gives_signal_and_recommendation():
    problem = random_problem()
    controller, z = random_controller(problem), np.ravel(problem.initial)
    s = -np.asarray(controller.gain) @ z - controller.offset
    assert_close(controller.signal(z), s)
    assert_close(controller(problem.initial).ravel(), s - printed(problem).cross @ z)
    with pytest.raises(jaxrec.InputError, match="shape"):
        controller(z[:3])
    with pytest.raises(jaxrec.InputError, match="14 × 14"):
        jaxrec.Controller.from_gain(problem, np.eye(3))


def test_the_recommendation_reads_its_group_whatever_the_gain():
    problem = jaxrec.Problem(np.ones((3, 3)), groups=[0, 1, 0])
    controller = jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(3))
    assert np.array_equal(controller.signal_pattern().toarray(), np.eye(3))
    assert controller.recommendation_pattern().toarray().tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]


def test_replace_changes_only_what_it_names():
    problem = random_problem()
    changed = problem.replace(polarization=[1.0, 2.0], edge_weights=2 * problem.network.weights)
    assert changed.cost.polarization.tolist() == [[1, 2]]
    assert_close(changed.network.to_scipy().toarray(), 2 * random_graph(7))
    assert np.array_equal(changed.cost.effort, problem.cost.effort)
    assert np.array_equal(changed.initial, problem.initial)
    with pytest.raises(jaxrec.InputError, match="no 'speed'"):
        problem.replace(speed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coupling": np.ones((2, 3))}, "coupling must be square"),
        ({"beliefs": np.ones((2, 2))}, "beliefs must have a row for each of the 3"),
        ({"beliefs": "view"}, "no attribute 'view'"),
        ({"anchoring": [1, 2]}, "anchoring must be one number or 3"),
        ({"anchoring": {0: 1, 1: 1}}, "agent 2 has no value"),
        ({"groups": [0, 1]}, "2 values for 3 agents"),
        ({"cost": {"effort": 1}}, "jaxrec.Cost"),
        ({"cost": jaxrec.Cost(coherence=[1, 2, 3])}, "coherence must be one number"),
        ({"coupling": np.eye(3), "cost": jaxrec.Cost(effort=[1, 2, 3])}, "by agent or by topic"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.Problem(np.ones((3, 3)), **options)

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxrec
from tests.support import (
    assert_close,
    assert_gradient,
    cost_matrix,
    printed,
    printed_terms,
    random_controller,
    random_problem,
)

PROBLEM = random_problem()
CONTROLLER, MODEL = random_controller(PROBLEM), printed(PROBLEM)
K, OFFSET = np.asarray(CONTROLLER.gain), np.asarray(CONTROLLER.offset)
B0 = np.random.default_rng(0).normal(size=(14, 3))


@pytest.mark.parametrize(
    ("disturbance", "matrix"),
    [
        (None, np.eye(14)),
        (B0, B0),
        (B0[:, 0], np.diag(B0[:, 0])),
        (B0[:7, 0], np.diag(np.repeat(B0[:7, 0], 2))),
    ],
    ids=["none", "matrix", "by state", "by agent"],
)
def test_the_exact_cost_matches_scipy(disturbance, matrix):
    expected = np.trace(matrix.T @ cost_matrix(MODEL, K) @ matrix)
    assert_close(jaxrec.exact_cost(PROBLEM, CONTROLLER, disturbance), expected)


def test_the_gradient_in_the_gain():
    assert_gradient(
        lambda gain: jaxrec.exact_cost(PROBLEM, jaxrec.Controller.from_gain(PROBLEM, gain)),
        K,
        lambda gain: np.trace(cost_matrix(MODEL, gain)),
    )


@pytest.mark.parametrize("changes", [{}, {"engagement": np.full((7, 2), 1.2)}], ids=["own", "other weights"])
def test_the_excess_cost_is_the_integral_of_the_six_terms(changes):
    problem, start = PROBLEM.replace(**changes), np.linspace(-1, 1, 14)
    model, closed = printed(problem), MODEL.A - K
    rest = np.linalg.solve(closed, OFFSET - model.d)

    def stage(z):
        terms = printed_terms(model, z, -(K + MODEL.cross) @ z - OFFSET)
        return sum(terms.values()) - 2 * terms["engagement"]

    def excess(t):
        return stage(rest + scipy.linalg.expm(closed * t) @ (start - rest)) - stage(rest)

    assert_close(jaxrec.excess_cost(problem, CONTROLLER, start), scipy.integrate.quad(excess, 0, 40)[0], 1e-8)


def test_an_unstable_loop_costs_infinitely_much():
    controller = jaxrec.Controller.from_gain(PROBLEM, -2 * np.eye(14))
    assert jaxrec.exact_cost(PROBLEM, controller) == jaxrec.excess_cost(PROBLEM, controller) == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PROBLEM, K), "Expected a jaxrec.Controller"),
        ((jaxrec.Problem([[0]]), CONTROLLER), "for 7 agents and 2 topics"),
        ((PROBLEM, CONTROLLER, np.ones(5)), "14 rows"),
        ((PROBLEM, CONTROLLER, np.zeros(14)), "not all zero"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.exact_cost(*arguments)

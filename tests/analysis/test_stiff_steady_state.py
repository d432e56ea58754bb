"""Weights of 1e12 beside an anchoring of 0.3, against exact rational arithmetic."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.results.steady_check import independent_steady_state
from tests.support import assert_close, printed, random_graph, random_problem


def solve_exactly(A, b):
    rows = np.column_stack([A, b])
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, k], rows[k])
    return rows[:, -1]


def exact_states(problem):
    """z_eq and z*, for one topic and the default cost."""
    exact = np.vectorize(Fraction, otypes=[object])
    graph, identity = exact(problem.network.to_scipy().toarray()), exact(np.eye(problem.states))
    anchoring, R, N = Fraction(3, 10), Fraction(23, 10), Fraction(-11, 10)
    free, d = (
        graph - np.diag(graph.sum(1)) - anchoring * identity,
        anchoring * exact(np.ravel(problem.initial)),
    )
    rest, A, Q = solve_exactly(free, -d), free - (1 + N / R) * identity, Fraction(22, 10) - N * N / R
    return rest.astype(float), solve_exactly(Q * identity + R * A.T @ A, rest - R * A.T @ d).astype(float)


def stiff_graphs():
    directed = random_graph(7, 1)
    mixed = directed * 10.0 ** np.random.default_rng(0).integers(0, 13, (7, 7))
    return [1e12 * directed, 1e12 * (directed + directed.T), mixed]


@pytest.mark.parametrize("graph", stiff_graphs())
def test_the_steady_state_keeps_its_digits(graph):
    problem = jaxrec.Problem(graph)
    rest, best = exact_states(problem)
    assert_close(problem.dynamics.equilibrium().ravel(), rest, 1e-9)
    assert_close(jaxrec.steady_state(problem).ravel(), best, 1e-9)
    assert_close(independent_steady_state(problem).ravel(), best, 1e-9)


@pytest.mark.parametrize("agents", [7, 610])
def test_beyond_what_can_be_refined_it_says_so(agents):
    problem = jaxrec.Problem(nx.to_scipy_sparse_array(nx.cycle_graph(agents)) * 1e17)
    with pytest.raises(jaxrec.ConvergenceError, match="steady state could not be solved"):
        jaxrec.synthesize(problem, method="feedforward")


def test_the_independent_route_agrees_with_the_printed_equations():
    model = printed(problem := random_problem())
    expected = -np.linalg.solve(
        model.Q + model.A.T @ model.R @ model.A, model.c + model.A.T @ model.R @ model.d
    )
    assert_close(independent_steady_state(problem).ravel(), expected)

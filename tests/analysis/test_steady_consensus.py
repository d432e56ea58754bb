import equinox as eqx
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.analysis.steady_pieces import cluster_pieces, row_pieces
from jaxrec.structure.steady_cover import hessian_pattern, pairs_are_few, steady_cover, steady_weights
from tests.support import assert_close, printed, random_problem, reference_problem

THREE = [[1, 2], [2, 3], [1, 3]]


def quadratic(problem):
    model = printed(problem)
    return 2 * (model.Q + model.A.T @ model.R @ model.A), 2 * (model.c + model.A.T @ model.R @ model.d)


def assert_optimal(problem, found):
    H, h = quadratic(problem)
    assert found.converged
    assert_close(found.opinions.ravel(), np.linalg.solve(H, -h), 1e-9)


def assert_sums_to_the_cost(problem, pieces):
    m, size = problem.topics, problem.states
    H, h = np.zeros((size + m, size + m)), np.zeros(size + m)
    for batch in pieces:
        for agents, hessian, linear in zip(
            *map(np.asarray, (batch.agents, batch.hessian, batch.linear)), strict=True
        ):
            states = (agents[:, None] * m + np.arange(m)).ravel()
            H[np.ix_(states, states)] += hessian
            h[states] += linear
    assert_close(H[:size, :size], quadratic(problem)[0])
    assert_close(h[:size], quadratic(problem)[1])


def test_pieces_sum_to_the_cost():
    problem = random_problem()
    cover = steady_cover(problem, problem.groups, [[0, 1, 2], [0, 1]])
    weights = steady_weights(cover, [0.3, 0.9, 1, 0.7, 0.1], [0.2, 1, 1, 0.8])
    assert_sums_to_the_cost(problem, eqx.filter_jit(cluster_pieces)(problem, cover, weights))
    assert_sums_to_the_cost(problem, eqx.filter_jit(row_pieces)(problem))


def test_the_graph_is_that_of_the_hessian():
    problem = reference_problem("karate")
    coupled = np.abs(quadratic(problem)[0]).reshape(34, 3, 34, 3).sum((1, 3)) > 0
    np.testing.assert_array_equal(hessian_pattern(problem, problem.groups).indicator().toarray(), coupled)


@pytest.mark.parametrize("gamma", [None, [0.01, 0.5, 0.5, 0.9, 0.99, 0.1]])
def test_the_papers_clusters(gamma):
    problem = reference_problem("paper")
    assert_optimal(problem, jaxrec.consensus_steady_state(problem, clusters=THREE, gamma=gamma))


def test_indefinite_pieces_converge():
    problem = reference_problem("karate")
    cover = steady_cover(problem, problem.groups, "pairs")
    (pieces,) = eqx.filter_jit(cluster_pieces)(problem, cover, steady_weights(cover, None, None))
    least = np.linalg.eigvalsh(pieces.hessian)[:, 0]
    assert (len(least), np.sum(least < 0)) == (343, 250)
    found = jaxrec.consensus_steady_state(problem, clusters="pairs")
    assert_optimal(problem, found)
    assert np.isfinite(found.history).sum() == found.steps < 1000


def test_rows_under_jit():
    problem = random_problem()
    assert_optimal(problem, eqx.filter_jit(jaxrec.consensus_steady_state)(problem, clusters="rows"))


def test_hubs_make_pairs_many():
    star, karate = jaxrec.Problem(nx.star_graph(2000)), reference_problem("karate")
    assert pairs_are_few(karate, karate.groups)
    assert not pairs_are_few(star, star.groups)


def test_an_unconverged_result_says_so():
    with pytest.warns(jaxrec.JaxrecWarning, match="not converged"):
        found = jaxrec.consensus_steady_state(reference_problem("paper"), clusters=THREE, max_steps=2)
    assert not found.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": THREE[:2]}, "Blocks 1 and 3 interact"),
        ({"clusters": "row"}, "one of auto, rows, pairs"),
        ({"gamma": np.ones(6)}, "gamma must sum to 1"),
        ({"rho": [1, 1, -1]}, "rho must be in"),
        ({"rho": [1]}, "rho must have the shape"),
        ({"clusters": "rows", "rho": [1]}, "no gamma or rho"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.consensus_steady_state(reference_problem("paper"), **options)


def test_a_small_residual_that_hides_an_error_is_not_convergence():
    problem = random_problem()
    problem = problem.replace(edge_weights=1e7 * problem.network.weights, coherence=0.0)
    with pytest.warns(jaxrec.JaxrecWarning, match="normalize"):
        assert not jaxrec.consensus_steady_state(problem).converged

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.model.cost import TERMS
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.squaring import by_squaring
from tests.support import GENERAL_COUPLING, assert_close, cost_matrix, printed


def test_a_stiff_directed_network_with_hubs_needs_no_steps(monkeypatch):
    monkeypatch.setattr("jaxrec.thresholds.DENSE_STATES", 100)
    monkeypatch.delattr("diffrax.diffeqsolve")
    rng, ties = np.random.default_rng(0), nx.to_numpy_array(nx.barabasi_albert_graph(120, 2, seed=0))
    problem = jaxrec.Problem(
        ties * rng.lognormal(1, 2.5, ties.shape), coupling=GENERAL_COUPLING, groups=np.arange(120) // 3
    )
    K = scipy.sparse.diags_array(rng.lognormal(0, 2, 240))
    controller = jaxrec.Controller.from_gain(problem, K, rng.normal(size=240))
    run = jaxrec.simulate(problem, controller, horizon=30.0, samples=31)
    away = np.ravel(problem.initial - run.equilibrium)
    expected = np.ravel(run.equilibrium) + scipy.linalg.expm(printed(problem).A - K.toarray()) @ away
    assert run.converged and run.linear and run.steps < 120 and run.propagator == "rational Krylov"
    assert_close(np.ravel(run.opinions[1]), expected, 1e-7)
    assert_close(run.energy[-1], away @ cost_matrix(printed(problem), K.toarray()) @ away, 1e-7)
    exact = by_squaring(close_loop(problem, controller), problem.initial, np.array([0, 30.0]))
    for term, total in zip(TERMS, exact.samples.integrals[-1, 1:], strict=True):
        assert_close(run.costs[term][-1], total, 1e-7)


@pytest.mark.slow
def test_a_symmetric_star_closes_its_subspace_early():
    problem = jaxrec.Problem(nx.star_graph(700), beliefs=[1.0] + [-0.5] * 700)
    run = jaxrec.simulate(problem, samples=11)
    A = -np.array([[700.3, -700], [-1, 1.3]])
    rest = np.linalg.solve(A, [-0.3, 0.15])
    assert run.steps <= 16
    assert_close(run.opinions[1, :2, 0], rest + scipy.linalg.expm(A) @ ([1, -0.5] - rest), 1e-7)

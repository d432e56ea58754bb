import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec._warnings import collected
from tests.support import assert_close, cost_matrix, printed, random_graph, random_problem, real_network


def signed_problem():
    base, signs = random_problem(), np.random.default_rng(0).choice([-1, 1], (7, 7))
    network = jaxrec.Network(signs * random_graph(7), negative="keep")
    parts = {name: getattr(base.dynamics, name) for name in ("coupling", "anchoring", "beliefs")}
    return jaxrec.Problem(network, cost=base.cost, groups=np.arange(7) % 3, **parts)


def optimum(model):
    return -np.linalg.solve(model.Q + model.A.T @ model.R @ model.A, model.c + model.A.T @ model.R @ model.d)


@pytest.mark.slow
def test_designs_proofs_and_saved_results_agree_with_the_printed_matrices(tmp_path):
    problem = signed_problem()
    model, z = printed(problem), np.random.default_rng(0).normal(size=(7, 2))
    assert_close(problem.dynamics.drift(z).ravel(), model.A_uz @ z.ravel())
    assert_close(problem.dynamics.drift_transposed(z).ravel(), model.A_uz.T @ z.ravel())
    comparison = jaxrec.compare(problem, ["sparse-riccati", "dissipativity"])
    for outcome in comparison.outcomes.values():
        assert_close(outcome.design.steady_state.ravel(), optimum(model))
        assert_close(outcome.exact_cost, np.trace(cost_matrix(model, outcome.design.controller.gain)))
        assert_close(outcome.long_run_cost, comparison.bound.value, 1e-8)
        assert outcome.stable and outcome.exact_cost <= (outcome.bound or np.inf)
    jaxrec.save_results(comparison, tmp_path)
    assert jaxrec.verify(tmp_path) and jaxrec.load_results(tmp_path).summary["format"] == 3


def test_the_proof_on_a_platform_counts_a_hostile_tie_by_its_size():
    """Two enemies are stable apart from their feedback, which here undoes more than their anchoring."""
    problem = jaxrec.Problem(jaxrec.Network([[0, -5], [-5, 0]], negative="keep"))
    for excess, stable in ((0.2, True), (0.4, False)):
        gain = -(1 + excess) * np.eye(2) - problem.reduced().cross.dense()
        assert jaxrec.stability(problem, jaxrec.Controller.from_gain(problem, gain)).stable == stable


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"negative": "keep"}, [[0, -3, 1], [0, 0, 0], [0, 0, 0]]),
        ({"negative": "keep", "normalize": "rows"}, [[0, -0.75, 0.25], [0, 0, 0], [0, 0, 0]]),
        ({"negative": "keep", "directed": False}, [[0, -3, 1], [-3, 0, 0], [1, 0, 0]]),
        ({"negative": "drop"}, [[0, 0, 1], [0, 0, 0], [0, 0, 0]]),
    ],
)
def test_every_kind_of_graph_keeps_or_drops_signs_alike(options, expected, tmp_path):
    edges, options = (
        [(0, 1, -3.0), (0, 1, -2.0), (0, 2, 1.0)],
        {"directed": True, "repeats": "largest"} | options,
    )
    (graph := nx.MultiDiGraph()).add_weighted_edges_from(edges)
    (table := pd.DataFrame(edges, columns=["source", "target", "weight"])).to_csv(
        tmp_path / "ties.csv", index=False
    )
    with collected():
        networks = [
            jaxrec.Network(given, **options)
            for given in (graph, table, np.array([[0, -3, 1], [0] * 3, [0] * 3]))
        ]
        networks.append(jaxrec.read_network(tmp_path / "ties.csv", **options))
    for network in networks:
        assert_close(network.to_scipy().toarray(), expected)


def test_a_tie_with_both_signs_is_a_question():
    (graph := nx.MultiDiGraph()).add_weighted_edges_from(edges := [(0, 1, -3.0), (0, 1, 2.0)])
    for given in (
        graph,
        pd.DataFrame(edges, columns=["source", "target", "weight"]),
        np.array([[0, -3], [2, 0]]),
    ):
        with pytest.raises(jaxrec.InputError, match=r"both signs.*sum"), collected():
            jaxrec.Network(given, negative="keep", repeats="largest", directed=False)


def test_sampsons_monks_agree_with_scipy():
    problem = real_network("out.moreno_sampson_sampson", negative="keep").problem
    model, design = printed(problem), jaxrec.synthesize(problem, method="sparse-riccati")
    assert np.sum(problem.network.weights < 0) == 75
    assert_close(design.steady_state.ravel(), optimum(model))
    assert_close(
        jaxrec.exact_cost(problem, design.controller), np.trace(cost_matrix(model, design.controller.gain))
    )


@pytest.mark.slow
def test_bitcoin_alpha_agrees_with_scipy():
    problem = real_network("soc-sign-bitcoinalpha.csv", negative="keep", normalize="rows").problem
    graph, beliefs = problem.network.to_scipy().toarray(), np.ravel(problem.dynamics.beliefs)
    A, design = (
        graph - np.diag(np.abs(graph).sum(1) + 0.3),
        jaxrec.synthesize(problem, method="sparse-riccati"),
    )
    assert np.sum(graph < 0) == 1536 and design.converged
    assert_close(np.ravel(problem.dynamics.equilibrium()), np.linalg.solve(A, -0.3 * beliefs), 1e-8)
    z, w = np.ravel(design.steady_state), np.ravel(design.controller(design.steady_state))
    assert_close(A @ z + w - z, -0.3 * beliefs, 1e-8)
    assert_close(jaxrec.long_run_cost(problem, design.controller), jaxrec.lower_bound(problem).value, 1e-7)

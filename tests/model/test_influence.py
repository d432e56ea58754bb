"""Influence is a factor on the weights, and responsiveness the diagonal of B, whichever route is taken."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec import thresholds
from tests.support import SYMMETRIC_COUPLING, assert_close, assert_gradient, printed, random_graph

GRAPH, INFLUENCE, KAPPA = random_graph(6), np.linspace(0, 2, 6), np.linspace(2, 0.3, 6)
SETTINGS = {"coupling": SYMMETRIC_COUPLING, "groups": [0, 1, 0, 2, 3, 1]}
PROBLEM = jaxrec.Problem(GRAPH, influence=INFLUENCE, responsiveness=KAPPA, **SETTINGS)


def by_hand(graph=GRAPH):
    model, B = printed(jaxrec.Problem(INFLUENCE[:, None] * graph, **SETTINGS)), np.diag(np.repeat(KAPPA, 3))
    A, push = model.A_uz - B - B @ model.cross, np.linalg.solve(B, model.R) @ np.linalg.inv(B)
    return A, B, model.Q, model.R, -np.linalg.solve(model.Q + A.T @ push @ A, model.c + A.T @ push @ model.d)


@pytest.mark.parametrize(
    "methods",
    [
        ["riccati", "sparse-riccati"],
        pytest.param(["dissipativity", "h2", "polished", "truncated"], marks=pytest.mark.slow),
    ],
)
def test_designs_costs_proofs_and_saved_results(methods, tmp_path):
    (A, B, Q, R, target), comparison = by_hand(), jaxrec.compare(PROBLEM, methods)
    best = np.trace(scipy.linalg.solve_continuous_are(A, B, Q, R))
    for outcome in comparison.outcomes.values():
        K = np.asarray(outcome.design.controller.gain)
        cost = np.trace(scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K))
        assert_close(outcome.cost, cost)
        assert outcome.converged and cost / best <= outcome.proof.ratio < 1.001 * cost / best < 1.3
        assert_close(outcome.trajectory.opinions[-1].ravel(), target, 1e-2)
    jaxrec.save_results(comparison, tmp_path / "out")
    loaded = jaxrec.load_results(tmp_path / "out")
    assert loaded.summary["format"] == 2 and jaxrec.verify(tmp_path / "out")
    assert_close(jaxrec.steady_state(loaded.problem).ravel(), target)


@pytest.mark.slow
def test_the_routes_for_large_networks(monkeypatch):
    (A, B, Q, R, target), thresholds_for = by_hand(), ("DENSE_STATES", "EXACT_STATES", "UNCOMPILED_STATES")
    for name in thresholds_for:
        monkeypatch.setattr(thresholds, name, 2)
    problem = PROBLEM.replace(anchoring=0.3)
    design = jaxrec.synthesize(problem, method="sparse-riccati")
    assert_close(design.steady_state.ravel(), target, 1e-8)
    K, proof = np.asarray(design.controller.gain), jaxrec.optimality(problem, design.controller)
    cost = np.trace(scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K))
    assert (
        proof.stable and cost / np.trace(scipy.linalg.solve_continuous_are(A, B, Q, R)) <= proof.ratio < 1.2
    )
    assert_close(jaxrec.simulate(problem, design.controller, horizon=40.0).opinions[-1].ravel(), target, 1e-5)
    assert_close(jaxrec.consensus_steady_state(problem).opinions.ravel(), target, 1e-7)


def test_a_sweep_varies_them_and_gives_them_to_other_graphs():
    values = {"network": [GRAPH, random_graph(6, 1)], "model.responsiveness": [KAPPA]}
    table = jaxrec.sweep(PROBLEM.replace(responsiveness=1), values, ["riccati"], progress=False)
    expected = [
        np.trace(scipy.linalg.solve_continuous_are(*by_hand(graph)[:4])) for graph in values["network"]
    ]
    assert_close(table.exact_cost, expected)


@pytest.mark.slow
def test_gradients_reach_them():
    def size(x):
        return (jaxrec.steady_state(PROBLEM.replace(influence=x[0], responsiveness=x[1])) ** 2).sum()

    assert_gradient(size, [1.0, 1.0], jax.jit(size))


@pytest.mark.parametrize("changes", [{"influence": -0.1}, {"responsiveness": 0}, {"responsiveness": np.nan}])
def test_their_signs_are_checked(changes):
    with pytest.raises(jaxrec.AssumptionError, match=next(iter(changes))):
        PROBLEM.replace(**changes)

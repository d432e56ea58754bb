from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrec
from tests.support import (
    EXPECTED,
    REFERENCE,
    SYMMETRIC_COUPLING,
    assert_close,
    cost_matrix,
    printed,
    real_network,
    unequal_problem,
)


@cache
def scenario(name):
    if name in ("paper", "karate"):
        return jaxrec.read_scenario(name)
    if name == "general":
        return jaxrec.read_scenario(REFERENCE / "general" / "scenario.toml")
    normalize = "rows" if name.endswith("rows") else "none"
    return real_network("congress.edgelist", SYMMETRIC_COUPLING, arrow="influences", normalize=normalize)


def assert_certified(problem, design, excitation=None):
    """The inequality and the bound, from NumPy matrices built as the paper prints them."""
    model, K = printed(problem), np.asarray(design.controller.gain)
    X, M = np.asarray(design.certificate.X.dense()), model.Q + K.T @ model.R @ K
    W = np.eye(len(X)) if excitation is None else excitation
    drift = (model.A - K) @ X
    assert design.converged
    assert np.linalg.eigvalsh(X)[0] > 0
    assert np.linalg.eigvalsh(drift + drift.T + (W if design.method == "h2" else X @ M @ X))[-1] < 0
    assert_close(design.bound, np.trace(M @ X if design.method == "h2" else np.linalg.inv(X)))
    cost = np.trace(cost_matrix(model, K) @ W)
    assert cost <= design.bound
    return cost


@pytest.mark.parametrize(
    ("name", "method", "split"),
    [
        pytest.param(name, method, split, marks=[pytest.mark.slow] * ((name, split) == ("paper", "central")))
        for name in ("paper", "general", "karate")
        for method in ("dissipativity", "h2")
        for split in EXPECTED[name].get(method, ())
    ],
)
def test_reference_values(name, method, split):
    problem, structure = scenario(name).problem, scenario(name).structure
    if split == "central":
        structure = jaxrec.Structure(problem, clusters="central")
    design = jaxrec.synthesize(problem, structure, "neutral" if split == "central" else split, method=method)
    expected = EXPECTED[name][method][split]
    assert_close(design.bound, expected["bound"], 1e-5)
    assert_close(assert_certified(problem, design), expected["exact_cost"], 1e-4)


@pytest.mark.parametrize("split", ["neutral", "strength", "free"])
@pytest.mark.parametrize("name", ["congress", "congress-rows"])
def test_congress(name, split):
    design = jaxrec.synthesize(scenario(name).problem, scenario(name).structure, split)
    assert design.converged
    assert_close(design.bound, EXPECTED[name]["dissipativity"][split]["bound"], 1e-5)


@pytest.mark.parametrize(
    ("name", "method"), [("paper", "dissipativity"), pytest.param("general", "h2", marks=pytest.mark.slow)]
)
def test_a_free_split_of_a_chordal_cover_loses_nothing(name, method):
    design = jaxrec.synthesize(scenario(name).problem, scenario(name).structure, method=method)
    assert_certified(scenario(name).problem, design)
    assert_close(design.bound, EXPECTED[name][method]["central"]["bound"], 1e-5)


@pytest.mark.parametrize("split", [pytest.param("strength", marks=pytest.mark.slow), "free"])
def test_conjugate_gradients_agree_with_factorization(split):
    karate = scenario("karate")
    solver = jaxrec.NativeSolver(direct=False, tolerance=1e-4)
    design = jaxrec.synthesize(karate.problem, karate.structure, split, solver=solver)
    assert_certified(karate.problem, design)
    assert_close(design.bound, EXPECTED["karate"]["dissipativity"][split]["bound"], 1e-4)


@pytest.mark.slow
def test_h2_with_a_low_rank_disturbance_and_a_one_way_mask_agrees_with_cvxpy():
    graph = nx.path_graph(5, nx.DiGraph)
    graph.add_node(5)
    problem = jaxrec.Problem(graph, groups=[0, 1, 0, 2, 3, 4])
    structure = jaxrec.Structure(problem, mask=[(0, 3)], clusters="neighborhoods")
    B0 = np.array([[1.0, 0, 2, 0, 0, 0], [0, 0, 0, 0, 1, 0]]).T
    native, peer = (
        jaxrec.synthesize(problem, structure, "neutral", method="h2", disturbance=B0, solver=solver)
        for solver in ("native", "cvxpy")
    )
    assert_certified(problem, native, B0 @ B0.T)
    assert_close(native.bound, peer.bound, 1e-4)
    reads = native.controller.signal_pattern().toarray()
    assert reads[0, 4]
    assert not reads[4, 0]
    assert not reads[0, 1]


def test_a_solver_that_stops_early_says_so_and_its_bound_still_holds():
    general = scenario("general")
    with pytest.warns(jaxrec.JaxrecWarning, match="stopped short"):
        design = jaxrec.synthesize(
            general.problem, general.structure, "neutral", solver=jaxrec.NativeSolver(max_steps=2)
        )
    assert design.status == jaxrec.Status.UNCONVERGED
    assert EXPECTED["general"]["dissipativity"]["neutral"]["bound"] < design.bound
    assert jaxrec.exact_cost(general.problem, design.controller) < design.bound


@pytest.mark.slow
def test_one_bad_member_spoils_no_other_in_a_batch():
    paper = scenario("paper")

    def design(engagement):
        return jaxrec.synthesize(paper.problem.replace(engagement=engagement), paper.structure, "neutral")

    designs = eqx.filter_jit(jax.vmap(design))(jnp.array([0.6, 3.0]))
    assert designs.status.tolist() == [jaxrec.Status.SUCCESS, jaxrec.Status.ILL_POSED]
    assert_close(designs.bound[0], EXPECTED["paper"]["dissipativity"]["neutral"]["bound"], 1e-5)
    assert np.isnan(designs.bound[1])


@pytest.mark.parametrize("seed", range(4))
def test_h2_bears_strong_one_way_ties(seed):
    problem = unequal_problem(88, 4, seed)
    assert_certified(problem, jaxrec.synthesize(problem, weights="strength", method="h2"))

import json

import jax
import networkx as nx
import numpy as np
import pytest

import jaxrec
from tests.support import EXPECTED, REFERENCE, assert_close, run_on_two_processes

GENERAL = REFERENCE / "general" / "scenario.toml"
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "method", "split"),
    [
        pytest.param("general", "dissipativity", "neutral", marks=SLOW),
        pytest.param("general", "h2", "neutral", marks=SLOW),
        pytest.param("general", "dissipativity", "free", marks=SLOW),
        pytest.param("paper", "dissipativity", "neutral", marks=SLOW),
        pytest.param("paper", "h2", "neutral", marks=SLOW),
    ],
)
def test_reference_values(name, method, split):
    scenario = jaxrec.read_scenario(GENERAL if name == "general" else name)
    design = jaxrec.synthesize(scenario.problem, scenario.structure, split, method=method, solver="admm")
    expected = EXPECTED[name][method]["central" if split == "free" else split]
    assert design.converged
    assert_close(design.bound, expected["bound"], 1e-3)
    assert_close(jaxrec.exact_cost(scenario.problem, design.controller), expected["exact_cost"], 1e-3)
    assert_close(design.steady_state, jaxrec.steady_state(scenario.problem), 1e-8)
    residuals = design.history["primal_residual"]
    assert residuals[design.steps - 1] <= jaxrec.AdmmSolver().tolerance < residuals[0]
    assert np.isnan(residuals[design.steps :]).all()


@SLOW
def test_stopping_early_says_so_and_derivatives_are_refused():
    problem, solver = jaxrec.Problem(nx.path_graph(3)), jaxrec.AdmmSolver(max_steps=2)
    with pytest.warns(jaxrec.JaxrecWarning, match="stopped short"):
        design = jaxrec.synthesize(problem, None, "neutral", solver=solver)
    assert jaxrec.exact_cost(problem, design.controller) < design.bound
    with pytest.raises(jaxrec.InputError, match="native"):
        jax.grad(
            lambda effort: (
                jaxrec.synthesize(problem.replace(effort=effort), None, "neutral", solver=solver).bound
            )
        )(1.0)


@pytest.mark.slow
def test_two_processes_share_the_clusters(tmp_path):
    out = tmp_path / "out"
    run_on_two_processes(
        "run", GENERAL, "--methods", "dissipativity", "--solver", "admm", "--out", out, devices=1
    )
    saved = json.loads((out / "summary.json").read_text())["designs"]["dissipativity"]
    assert saved["converged"]
    assert_close(saved["bound"], EXPECTED["general"]["dissipativity"]["neutral"]["bound"], 1e-3)

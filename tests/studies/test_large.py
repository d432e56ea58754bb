"""What changes on networks too large for an exact cost."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import jaxrec
from jaxrec.studies import comparison, tuning_step
from jaxrec.studies.scenario import with_methods_that_fit
from tests.support import SYMMETRIC_COUPLING, cost_matrix, printed, random_graph


@pytest.fixture
def scenario():
    problem = jaxrec.Problem(random_graph(6), coupling=SYMMETRIC_COUPLING)
    structure = jaxrec.Structure(problem)
    return jaxrec.Scenario(problem, structure, jaxrec.Weights.neutral(structure), ("feedforward",))


def test_long_trajectories_are_thinned(scenario, monkeypatch):
    monkeypatch.setattr("jaxrec.studies.steps._TRAJECTORY_BYTES", 2 * 2 * 18 * 8 * 10)
    monkeypatch.setattr("jaxrec.studies.transient.REFERENCES", ())
    result = comparison.run_comparison(scenario)
    runs = result.uncontrolled, result.outcomes["feedforward"].trajectory
    assert [len(run.times) for run in runs] == [result.scenario.samples] * 2 == [10, 10]
    assert "keep 10 samples, not 201" in result.warnings[0]


@pytest.mark.slow
def test_sweeps_add_estimates_over_topic_modes(scenario, monkeypatch):
    monkeypatch.setattr("jaxrec.thresholds.EXACT_STATES", 2)
    table = jaxrec.sweep(scenario, {"cost.polarization": [0.4, 2.0]})
    assert table.converged.all() and table.exact_cost.isna().all()
    for weight, value, error in table[["cost.polarization", "estimated_cost", "standard_error"]].values:
        exact = np.trace(
            cost_matrix(printed(scenario.problem.replace(polarization=weight)), np.zeros((18, 18)))
        )
        assert abs(value - exact) < 4 * error < 0.4 * exact


@pytest.mark.slow
def test_tuning_against_the_estimate_lowers_the_exact_cost(scenario, monkeypatch):
    monkeypatch.setattr("jaxrec.thresholds.EXACT_STATES", 2)
    monkeypatch.delattr(tuning_step, "gain_cost")
    with pytest.warns(jaxrec.JaxrecWarning, match="stopped after"):
        tuning = jaxrec.tune(scenario.problem, scenario.structure, "neutral", max_steps=8, progress=False)
    before, after = (jaxrec.exact_cost(scenario.problem, d.controller) for d in (tuning.start, tuning.design))
    assert after < before and tuning.value == pytest.approx(float(after), rel=0.1)


@pytest.mark.slow
def test_dense_work_is_refused_before_it_starts():
    n = 100_000
    problem = jaxrec.Problem(scipy.sparse.coo_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n))))
    structure, idle = (
        jaxrec.Structure(problem),
        jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(n)),
    )
    for method in ("riccati", "truncated", "polished"):
        with pytest.raises(jaxrec.TooLargeError, match=r"GB.*dissipativity"):
            jaxrec.synthesize(problem, structure, method=method)
    with pytest.raises(jaxrec.TooLargeError, match=r"GB.*estimate_cost"):
        jaxrec.exact_cost(problem, idle)


def test_default_methods_are_those_that_fit(monkeypatch):
    scenario = jaxrec.read_scenario("karate")
    assert scenario.methods == ("riccati", "dissipativity", "h2")
    assert with_methods_that_fit(scenario)[0].methods == ("sparse-riccati", *scenario.methods)
    monkeypatch.setattr("jaxrec.thresholds.CLUSTER_STATES", 10)
    fitted, (note,) = with_methods_that_fit(dataclasses.replace(scenario, methods=("dissipativity",)))
    assert (
        fitted.methods == ("sparse-riccati",)
        and "riccati, dissipativity, h2" in note
        and note in fitted.notes
    )

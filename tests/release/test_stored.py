"""What the releases stored still opens. The files beside this one are their own: never write them again.

`platform`, `catalogue`, `platform-sweep` and `fit` are from c3be099, and the others from 001fbad.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec.cli.main import main
from tests.support import assert_close


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent, tmp_path / "stored"))
    return jaxrec.read_scenario("scenario.toml")


def test_an_interrupted_sweep_resumes(stored):
    expected, kept = pd.read_csv("sweep/sweep.csv"), Path("sweep/chunks/000000.npz")
    Path("sweep/sweep.csv").unlink()
    Path("sweep/chunks/000001.npz").unlink()
    written = kept.stat().st_mtime_ns
    assert main(["sweep", "scenario.toml", "--vary", "cost.effort=1,2,3,4", "--out", "sweep"]) == 0
    assert kept.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(pd.read_csv("sweep/sweep.csv")[expected.columns], expected, rtol=1e-6)


def test_tuned_weights_give_the_design_that_was_saved(stored):
    weights = jaxrec.read_weights("tuned/weights.json", stored.structure)
    design = jaxrec.synthesize(stored.problem, stored.structure, weights)
    saved = jaxrec.load_results("tuned").designs["dissipativity"]
    assert_close(design.bound, saved.bound, 1e-6)
    assert_close(design.controller.gain, saved.controller.gain, 1e-5)


def test_tuned_results_verify(stored):
    assert jaxrec.load_results("tuned").problem.platform is None
    verification = jaxrec.verify("tuned")
    certified = {check.subject for check in verification.checks if check.name == "certificate"}
    assert verification and certified == {"dissipativity", "dissipativity-paper", "h2-paper"}


@pytest.mark.slow
def test_an_interrupted_tuning_resumes(stored):
    steps = []
    with pytest.warns(jaxrec.JaxrecWarning, match="stopped after 10"):
        tuning = jaxrec.tune(
            stored.problem,
            stored.structure,
            "neutral",
            max_steps=10,
            checkpoint="checkpoint.npz",
            progress=lambda step, _: steps.append(step),
        )
    assert steps == [6, 7, 8, 9, 10]
    np.testing.assert_allclose(tuning.history.objective, pd.read_csv("tuned/history.csv").objective, 1e-6)


@pytest.mark.parametrize("folder", ["platform", "catalogue"])
def test_a_run_on_a_platform_verifies_and_its_policy_does_what_it_did(stored, folder):
    results, verification = jaxrec.load_results(folder), jaxrec.verify(folder)
    assert verification and not verification.unchecked
    assert {"myopic", "naive", "sparse-riccati"} <= {
        check.subject for check in verification.checks if check.name == "long run"
    }
    saved, policy = (
        np.load(f"{folder}/sparse-riccati/trajectory.npz"),
        results.designs["sparse-riccati"].controller,
    )
    run = jaxrec.simulate(results.problem, policy, samples=3)
    for name in ("opinions", "recommendations", "energy"):
        assert_close(getattr(run, name), saved[name], 1e-5)
    expected = results.summary["platform"]["policies"]["sparse-riccati"]["long_run_cost"]
    assert_close(jaxrec.long_run_cost(results.problem, policy), expected, 1e-4)


def test_an_interrupted_sweep_on_a_platform_resumes(stored):
    expected, kept = pd.read_csv("platform-sweep/sweep.csv"), Path("platform-sweep/chunks/000000.npz")
    Path("platform-sweep/chunks/000001.npz").unlink()
    written, values = kept.stat().st_mtime_ns, {"platform.limits": [0.1, 0.2, 0.3, 0.4]}
    jaxrec.sweep(stored, values, ["sparse-riccati"], folder="platform-sweep", progress=False)
    assert kept.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(pd.read_csv("platform-sweep/sweep.csv"), expected, rtol=1e-4)


def test_a_fit_gives_its_model_and_its_draws(stored):
    scenario, draws = jaxrec.read_scenario("fit/scenario.toml"), np.load("fit/draws.npz")
    assert json.loads(Path("fit/fit.json").read_text())["format"] == 1
    assert scenario.problem.network.size == 12
    # The opinions were simulated with these rates.
    assert_close(scenario.problem.dynamics.influence.ravel(), np.full(12, 0.6), 0.15)
    assert_close(scenario.problem.dynamics.anchoring, np.full(12, 0.3), 0.15)
    assert_close(scenario.draws["influence"], draws["influence"][: len(scenario.draws["influence"])])

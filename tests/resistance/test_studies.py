import json

import numpy as np
import pytest

import jaxrec
from jaxrec._warnings import collected
from jaxrec.cli.main import main
from tests.policies.references import on
from tests.resistance.by_hand import Model, club
from tests.resistance.test_bound import Stated
from tests.support import assert_close


def saved(problem, methods, folder):
    with collected():
        comparison = jaxrec.compare(problem, methods)
    jaxrec.save_results(comparison, folder)
    return comparison, json.loads((folder / "summary.json").read_text())


def failures(folder, summary):
    (folder / "summary.json").write_text(json.dumps(summary))
    return [check.name for check in jaxrec.verify(folder).checks if not check.holds]


def test_a_run_is_saved_loaded_reported_and_verified(tmp_path):
    problem = club(jaxrec.Backfire(0.5))
    comparison, summary = saved(problem, ["riccati", "sparse-riccati"], tmp_path)
    assert comparison.recommended == "sparse-riccati" and summary["format"] == 3
    assert summary["designs"]["riccati"]["long_run_cost"] > 50
    assert (
        summary["long_run_bound"]
        < summary["designs"]["sparse-riccati"]["long_run_cost"]
        < 1.0001 * summary["long_run_bound"]
    )
    report = (tmp_path / "report.html").read_text()
    assert "That holds from every start" in report and "backfire of width 0.5" in report
    loaded, z = jaxrec.load_results(tmp_path), np.random.default_rng(0).normal(size=(34, 1)) / 4
    assert_close(loaded.problem.dynamics(z, -z), problem.dynamics(z, -z))
    for name, outcome in comparison.outcomes.items():
        assert_close(loaded.designs[name].controller(z), outcome.design.controller(z))
    assert failures(tmp_path, summary) == []
    summary["long_run_bound"] *= 1.0001
    summary["designs"]["riccati"]["stable"] = True
    assert sorted(failures(tmp_path, summary)) == ["lower bound", "stable"]


def test_every_report_says_what_happens_if_people_resist(tmp_path):
    comparison, summary = saved(club(), ["sparse-riccati"], tmp_path)
    assert_close(summary["long_run_bound"], 7.0791128, 1e-7)
    assert "it can lose" in (tmp_path / "report.html").read_text()
    assert [point["response"] for point in summary["resistance"]] == ["bounded-confidence"] * 5 + [
        "backfire"
    ] * 5
    gain, offset = (
        -comparison.recommended_policy.gain - club().reduced().cross.dense(),
        -comparison.recommended_policy.offset,
    )
    for point in summary["resistance"][2::5]:
        problem = club(
            (jaxrec.Backfire if point["response"] == "backfire" else jaxrec.BoundedConfidence)(point["width"])
        )
        expected = Model(problem).settled_cost(
            lambda z: np.asarray(gain) @ z + np.asarray(offset)[:, None], problem.initial
        )
        assert_close(point["cost"], expected, 1e-4)
        assert_close(point["designed_cost"], jaxrec.lower_bound(problem).value, 0.01)


@pytest.mark.slow
def test_a_response_of_ones_own_is_designed_for_and_saved_without_its_code(tmp_path):
    comparison, summary = saved(club(Stated(0.3)), ["sparse-riccati"], tmp_path)
    assert comparison.outcomes["sparse-riccati"].stable and summary["dynamics"]["class"] == "Stated"
    assert_close(comparison.outcomes["sparse-riccati"].long_run_cost, summary["long_run_bound"], 1e-3)
    verification = jaxrec.verify(tmp_path)
    assert verification and "lower bound" in [check.name for check in verification.unchecked]


@pytest.mark.slow
def test_widths_are_swept_and_drawn():
    problem, widths = club(jaxrec.BoundedConfidence(0.3)), [0.15, 0.0, 0.3]
    table = jaxrec.sweep(problem, {"model.response_width": widths}, ["sparse-riccati"], progress=False)
    assert_close(table.long_run_cost[[0, 2]], [7.5920, 6.9362], 1e-4)
    assert list(table.converged) == [True, False, True] and "width is 0" in table.reason[1]
    policy = jaxrec.synthesize(problem, method="sparse-riccati").controller
    found = jaxrec.robustness(problem, policy, ranges={"response_width": (0.1, 0.5)}, count=3)
    for width, cost in zip(found.draws["response_width"], found.cost, strict=True):
        assert_close(cost, jaxrec.long_run_cost(problem.replace(response_width=width), policy), 1e-6)
    assert_close(found.idle_cost, np.full(3, 21.7374), 1e-5)


@pytest.mark.slow
def test_a_mix_is_saved_and_loaded(tmp_path):
    problem = on(club(), catalogue=[-0.5, 0, 0.5], interval=0.05)
    scenario = jaxrec.Scenario(
        problem,
        structure := jaxrec.Structure(problem),
        jaxrec.Weights.neutral(structure),
        (),
        resistance_widths=0,
    )
    comparison, summary = saved(scenario, ["sparse-riccati"], tmp_path)
    run = jaxrec.simulate(problem, jaxrec.load_results(tmp_path).designs["sparse-riccati"].controller)
    assert_close(run.total_cost[-1], comparison.outcomes["sparse-riccati"].trajectory.total_cost[-1], 1e-6)
    assert failures(tmp_path, summary) == []


@pytest.mark.slow
def test_the_command_takes_peers_and_an_uncertain_width(tmp_path):
    keys = "peers=saturating", "peers_width=0.5", "response=Bounded-Confidence", "response_width=0.3"
    options = [f"--set=model.{key}" for key in keys] + ["--set=simulation.resistance_widths=1"]
    options += ["--set=uncertainty.response_width=[0.2,0.4]", "--set=uncertainty.count=2"]
    assert main(["run", "paper", "--methods", "sparse-riccati", "--out", str(tmp_path), *options]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    entry = summary["designs"]["sparse-riccati"]
    assert summary["long_run_bound"] is None and not entry["stable"] and entry["robustness"]["wins"] == 1
    assert failures(tmp_path, summary) == []

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec.cli.main import main
from jaxrec.model.cost import TERMS
from jaxrec.results.folder import check_destination
from tests.support import (
    assert_close,
    assert_row_matches_scipy,
    random_problem,
    run_on_two_processes,
)

ENGAGEMENT = {"cost.engagement": [0.6, 2.8988, 2.8990, 1.0], "cost.polarization": [0.4, 2.0]}


@cache
def paper():
    return jaxrec.read_scenario("paper")


def sweep_paper(**options):
    return jaxrec.sweep(paper(), ENGAGEMENT, ["riccati"], **{"chunk": 3, "progress": False} | options)


def test_a_grid_agrees_with_scipy_and_marks_where_the_problem_stops_being_well_posed():
    table = sweep_paper()
    assert table.converged.tolist() == [True, True, True, True, False, True, True, True]
    assert "[0, 2.8989)" in table.reason[4]
    assert table.loc[4, ["exact_cost", *TERMS]].isna().all()
    assert_row_matches_scipy(table.iloc[5], paper().problem.replace(engagement=2.899, polarization=2.0))


def test_batches_of_beliefs_and_edge_weights_with_trajectories():
    problem, rng = random_problem(), np.random.default_rng(0)
    values = {
        "model.beliefs": rng.normal(size=(2, *problem.initial.shape)),
        "network.weights": np.outer([1, 100], problem.network.weights),
        "simulation.horizon": [2.0],
    }
    table = jaxrec.sweep(problem, values, "riccati", trajectories=True, progress=False)
    assert table["model.beliefs"].tolist() == [0, 0, 1, 1]
    moved = problem.replace(beliefs=values["model.beliefs"][1], edge_weights=values["network.weights"][1])
    assert_close(table.opinions[3][-1], assert_row_matches_scipy(table.iloc[3], moved, 2.0), 1e-8)
    assert_close(table.opinions[3][0], problem.initial)


def test_a_killed_sweep_resumes_and_will_not_mix_with_another(tmp_path):
    def kill(done, size):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep_paper(folder=tmp_path, progress=kill)
    first, second = sorted((tmp_path / "chunks").iterdir())
    second.write_bytes(b"damaged")
    written = first.stat().st_mtime_ns
    assert sweep_paper(folder=tmp_path).equals(sweep_paper())
    assert first.stat().st_mtime_ns == written
    assert_close(
        pd.read_csv(tmp_path / "sweep.csv").exact_cost.dropna(), sweep_paper().exact_cost.dropna(), 1e-14
    )
    with pytest.raises(jaxrec.InputError, match="different sweep"):
        jaxrec.sweep(paper(), {"cost.effort": [1.0]}, ["riccati"], folder=tmp_path)
    with pytest.raises(jaxrec.InputError, match="not the folder of a sweep"):
        sweep_paper(folder=tmp_path / "chunks")
    with pytest.raises(jaxrec.InputError, match="holds a sweep"):
        check_destination(tmp_path)


def test_a_disturbance_that_no_method_uses_is_refused():
    with pytest.raises(jaxrec.InputError, match="Add h2"):
        jaxrec.sweep(paper(), {"design.disturbance": np.ones((2, 20))}, ["riccati"])


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("cost.polarisation=0:1:3", "Did you mean cost.polarization"),
        ("cost.effort=0:1", "START:STOP:COUNT"),
        ("Simulation.Horizon=-1", "positive"),
        ("design.disturbance=nan", "finite"),
        ("model.coupling=1,2", "topics"),
    ],
)
def test_bad_input_on_the_command_line(vary, message, tmp_path, capsys):
    assert main(["sweep", "paper", "--vary", vary, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one_device(tmp_path):
    grid = [f"--vary={key}={','.join(map(str, values))}" for key, values in ENGAGEMENT.items()]
    run_on_two_processes(
        "sweep", "paper", "--methods", "riccati", "--chunk", 3, *grid, "--out", tmp_path, devices=2
    )
    table = pd.read_csv(tmp_path / "sweep.csv").fillna({"reason": ""})
    pd.testing.assert_frame_equal(table, sweep_paper(), check_dtype=False, rtol=1e-12, atol=0)
    assert "rows failed" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_every_native_method_agrees_with_a_plain_call():
    methods = ["dissipativity", "h2", "feedforward", "truncated", "polished"]
    table = jaxrec.sweep(paper(), {"cost.effort": [1.0, 2.0]}, methods, progress=False).iloc[5:]
    problem = paper().problem.replace(effort=2.0)
    for method, row in zip(methods, table.itertuples(), strict=True):
        design = jaxrec.synthesize(problem, paper().structure, paper().weights, method=method)
        assert row.converged
        assert_close(row.exact_cost, jaxrec.exact_cost(problem, design.controller), 1e-6)
        assert np.isnan(row.bound) if design.bound is None else abs(row.bound / design.bound - 1) < 1e-6

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxrec
from jaxrec.cli.main import main
from tests.policies.references import best_by_cvxpy, karate, on
from tests.support import assert_close


def scenario_in(folder, platform, topics=1):
    ties = karate().network.to_scipy().tocoo()
    pd.DataFrame({"source": ties.row, "target": ties.col, "weight": ties.data}).to_csv(
        folder / "ties.csv", index=False
    )
    beliefs = np.ravel(karate().dynamics.beliefs)
    people = {"id": range(34), "left": beliefs, "green": -beliefs, "club": beliefs > 0, "age": range(20, 54)}
    pd.DataFrame(people).to_csv(folder / "people.csv", index=False)
    text = '[network]\nedges = "ties.csv"\nnodes = "people.csv"\n'
    text += f"[model]\nbeliefs = {['left', 'green'][:topics]}\n"
    (folder / "scenario.toml").write_text(f"{text}[platform]\n{platform}\n")
    return folder / "scenario.toml"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("platform")
    scenario = scenario_in(folder, "reach = 3\nlimits = [-0.4, 0.4]")
    assert main(["run", str(scenario), "--methods", "sparse-riccati", "--out", str(folder / "out")]) == 0
    return folder / "out"


def test_a_run_saves_the_best_steady_state_and_compares_the_baselines(results):
    summary = json.loads((results / "summary.json").read_text())
    z, _, cost = best_by_cvxpy(karate(), [0, 32, 33], (-0.4, 0.4))
    order, entry, study = (
        list(map(int, summary["agents"])),
        summary["designs"]["sparse-riccati"],
        summary["platform"],
    )
    assert (
        summary["format"] == 2
        and sorted(map(int, summary["reach"])) == [0, 32, 33]
        and not summary["warnings"]
    )
    assert_close(np.load(results / "steady_state.npy"), z[order], 1e-6)
    assert entry["stable"] and entry["bound"] is entry["proved_ratio"] is entry["exact_cost"] is None
    costs = {name: policy["long_run_cost"] for name, policy in study["policies"].items()}
    assert_close([costs["sparse-riccati"], costs["no intervention"]], [cost, 21.7374], 1e-5)
    assert min(costs["myopic"], costs["naive"]) > 1.05 * cost
    assert_close([price["long_run_cost"] for price in study["prices"]], [7.0791, 13.1862, cost], 1e-5)
    page = (results / "report.html").read_text()
    assert "What each constraint costs" in page and "What each further agent buys" in page
    assert jaxrec.verify(results)


def _edit_arrays(path, name, change):
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {name: change(arrays[name])})


def _edit_summary(folder, change):
    summary = json.loads((folder / "summary.json").read_text())
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary))


DAMAGE = {
    "optimal": lambda out: _edit_arrays(out / "inputs/platform.npz", "limits", lambda limits: 2 * limits),
    "reach": lambda out: _edit_summary(out, lambda summary: summary["reach"].pop()),
    "bound": lambda out: _edit_summary(
        out, lambda summary: summary["designs"]["sparse-riccati"].update(proved_ratio=1.1)
    ),
    "offset": lambda out: np.save(out / "sparse-riccati/offset.npy", np.zeros(34)),
    "stable": lambda out: scipy.sparse.save_npz(
        out / "sparse-riccati/gain.npz", -9 * scipy.sparse.eye_array(34, format="csr")
    ),
    "shown": lambda out: _edit_arrays(
        out / "sparse-riccati/trajectory.npz", "recommendations", lambda w: 1.1 * w
    ),
}


@pytest.mark.parametrize("check", DAMAGE)
def test_verify_finds_each_false_claim(results, tmp_path, check):
    DAMAGE[check](out := shutil.copytree(results, tmp_path / "out"))
    assert check in [found.name for found in jaxrec.verify(out).checks if not found.holds]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("sparse-riccati", {"long_run_cost": 1.0}),
        ("sparse-riccati", {"stable": False}),
        ("naive", {"total_cost": 1.0}),
        ("myopic", {"weight_change": 2.0}),
        ("no intervention", {"polarization": 9.0}),
        ("invented", {"stable": True}),
    ],
)
def test_verify_finds_an_edited_policy(results, tmp_path, name, change):
    out = shutil.copytree(results, tmp_path / "out")
    _edit_summary(out, lambda summary: summary["platform"]["policies"].setdefault(name, {}).update(change))
    assert {found.subject for found in jaxrec.verify(out).checks if not found.holds} == {name}


def test_a_platform_cannot_pass_for_format_1(results, tmp_path):
    _edit_summary(out := shutil.copytree(results, tmp_path / "out"), lambda summary: summary.update(format=1))
    with pytest.raises(jaxrec.InputError, match="has a platform"):
        jaxrec.load_results(out)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_all_parts_together_are_saved_and_load_as_the_same_policy(tmp_path):
    keys = "reach = 'club'\nobserved = 20\nnoise = 0.02\nknows_beliefs = false\ninterval = 0.1\n"
    keys += "limits = [-0.6, inf]\n"
    keys += "opinion_limits = [-0.85, 0.85]\ncatalogue = [[-1, 0], [-0.5, 0.5], [0.5, 0], [0, -0.5], [0, 0]]"
    assert (
        main(
            ["run", str(scenario_in(tmp_path, keys, 2)), "--methods=feedforward", f"--out={tmp_path / 'out'}"]
        )
        == 0
    )
    assert jaxrec.verify(tmp_path / "out")
    loaded, saved = (
        jaxrec.load_results(tmp_path / "out"),
        np.load(tmp_path / "out/feedforward/trajectory.npz"),
    )
    assert len(loaded.summary["platform"]["prices"]) == 10 and len(loaded.summary["observed"]) == 20
    run = jaxrec.simulate(loaded.problem, loaded.designs["feedforward"].controller)
    assert_close(run.state.beliefs, saved["estimated_beliefs"], 1e-4)
    assert pd.read_csv(tmp_path / "out/agents.csv").belief_error_2.between(0, 0.58).all()


def test_myopic_without_a_platform_claims_no_ratio_and_leaves_the_steady_state(tmp_path):
    jaxrec.save_results(comparison := jaxrec.compare(karate(), ["myopic"]), tmp_path / "out")
    loaded = jaxrec.load_results(tmp_path / "out")
    assert (
        loaded.summary["format"] == 1 and loaded.problem.platform is None and jaxrec.verify(tmp_path / "out")
    )
    assert comparison.outcomes["myopic"].stable and loaded.designs["myopic"].proved_ratio is None
    assert_close(loaded.steady_state, jaxrec.steady_state(karate()))


def test_a_sweep_goes_over_the_platforms_numbers_and_resumes(tmp_path):
    values = {"platform.reach": [1, 3], "platform.limits": [0.1, 5]}
    table = jaxrec.sweep(karate(), values, ["riccati"], folder=tmp_path, progress=False)
    expected = [
        jaxrec.choose_reach(on(karate(), limits=(-x, x)), count).costs[-1]
        for count in (1, 3)
        for x in (0.1, 5)
    ]
    assert table.converged.all() and table.exact_cost.isna().all()
    assert_close(table[["long_run_cost", "best_cost"]].T, [expected] * 2, 1e-5)
    written = (tmp_path / "chunks/000000.npz").stat().st_mtime_ns
    pd.testing.assert_frame_equal(
        jaxrec.sweep(karate(), values, ["riccati"], folder=tmp_path, progress=False), table
    )
    assert (tmp_path / "chunks/000000.npz").stat().st_mtime_ns == written
    with pytest.raises(jaxrec.InputError, match="h2 cannot honour"):
        jaxrec.sweep(karate(), values, ["h2"])


@pytest.mark.slow
def test_a_sweep_names_the_points_that_are_impossible(tmp_path):
    scenario = scenario_in(tmp_path, "reach = [0, 33]\nlimits = [-1, 1]")
    assert (
        main(["sweep", str(scenario), "--vary=platform.opinion_limits=0.01,1", f"--out={tmp_path / 'out'}"])
        == 0
    )
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert table.converged.tolist() == [False, False, True, True] and "cannot be met" in table.reason[0]
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("limits = [0.5, -0.5]", "platform.limits must have low ≤ high"),
        ("limits = []", "platform.limits is []"),
        ("limits = [nan, 1]", "platform.limits must have low ≤ high"),
        ("reach = [0, 99]", "platform.reach names 99, which is no agent's id"),
        ("reach = [0, 1, 0]", "twice"),
        ("reach = []", "platform.reach holds no agent"),
        ("reach = 35", "from 1 to 34"),
        ("reach = true", "platform.reach is True"),
        ("observed = 'age'", "platform.observed must be true or false for each agent"),
        ("observed = 'nobody'", "no attribute 'nobody'"),
        ("noise = -1", "platform.noise is -1"),
        ("catalogue = [[0, 1]]", "platform.catalogue needs an interval"),
        (
            "interval = 1\ncatalogue = [-0.5, 0.5]",
            "platform.catalogue has items with 1 topic, but the model has 2",
        ),
        ("interval = 1\ncatalogue = [[0, 1], [1]]", "with 1 and with 2 topics"),
        ("interval = 1\ncatalogue = []", "one or more items"),
        ("interval = 1\ncatalogue = [[2, 0]]\nlimits = [-1, 1]", "no item within the limits"),
        ("interval = 1\ncatalogue = 'absent.csv'", "platform.catalogue names"),
        ("opinion_limits = [-1, 1]\n[design]\nmethods = 'myopic'", "cannot keep limits on opinions"),
        ("reach = 2\n[design]\nmethods = ['riccati', 'h2']", "h2 cannot honour a platform"),
    ],
)
def test_a_faulty_platform_is_refused_by_its_cause(tmp_path, capsys, keys, message):
    assert main(["run", str(scenario_in(tmp_path, keys, 2)), "--out", str(tmp_path / "out")]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    "table",
    [
        "item,green,left\na,0.5,-1\nb,0,0.25\nTotal,0.5,-0.75\n",
        "id;left;green;clicks\n1;-1;0,5;10\n2;0,25;0;12\n",
        "movieId,2020,2021\n7,-1,0.5\n9,0.25,0\n",
        "-1 0.5\n0.25 0\n",
        "a,-1,0.5\nb,0.25,0\n",
        ",x,y\n0,-1,0.5\n1,0.25,0\n",
    ],
)
def test_a_catalogue_is_read_from_a_table(tmp_path, table):
    (tmp_path / "items.csv").write_text(table)
    scenario = jaxrec.read_scenario(scenario_in(tmp_path, "interval = 1\ncatalogue = 'items.csv'", 2))
    assert scenario.problem.platform.catalogue.tolist() == [[-1, 0.5], [0.25, 0]]


def test_a_section_that_constrains_nothing_is_no_platform(tmp_path):
    assert (
        jaxrec.read_scenario(scenario_in(tmp_path, "noise = 0\nknows_beliefs = true")).problem.platform
        is None
    )

import contextlib
import io
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.cli.main import main
from jaxrec.cli.progress import Reporter


def command(home, name, out, *options):
    (home / "edges.txt").write_text("1 2 1\n2 1 0.5\n2 3 2\n")
    (home / "s.toml").write_text(
        'network.edges = "edges.txt"\nstructure.weights = "neutral"\n'
        '[design]\nmethods = ["dissipativity"]\ndisturbance = [1, 2, 3]'
    )
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(io.StringIO()) as table,
        contextlib.redirect_stderr(io.StringIO()) as log,
    ):
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        patch.chdir(home)
        patch.setattr("jaxrec.studies.transient.REFERENCES", ())
        status = main([name, "s.toml", "--out", out, *options])
    summary = json.loads((home / out / "summary.json").read_text()) if status == 0 else None
    return SimpleNamespace(
        status=status, table=table.getvalue(), log=log.getvalue(), summary=summary, out=home / out
    )


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """A run, tuning over it that is cut short after its third step, other tuning, and the first again."""
    home, steps = tmp_path_factory.mktemp("tune"), []

    def update(self, description):
        steps.append(int(description.split("step ")[1].split(",")[0]))
        if len(steps) == 3:
            raise jaxrec.JaxrecError("Cut short.")

    plain = command(home, "run", "out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reporter, "update", update)
        assert command(home, "tune", "out").status == 1
        spared = json.loads((home / "out/summary.json").read_text())
        other = command(home, "tune", "out", "--learning-rate", "0.01")
        tuned = command(home, "tune", "out")
    return SimpleNamespace(home=home, plain=plain, spared=spared, other=other, tuned=tuned, steps=steps)


def test_the_saved_design_is_the_tuned_one(story):
    tuned, tuning = story.tuned, story.tuned.summary["tuning"]
    reduced = jaxrec.read_scenario(story.home / "s.toml").problem.reduced()
    A, Q, R = (np.asarray(matrix.dense()) for matrix in (reduced.A, reduced.Q, reduced.R))
    K, X = (
        scipy.sparse.load_npz(tuned.out / f"dissipativity/{name}.npz").toarray()
        for name in ("gain", "certificate")
    )
    cost = np.trace(scipy.linalg.solve_continuous_lyapunov((A - K).T, -Q - K.T @ R @ K))
    before = story.plain.summary["designs"]["dissipativity"]["exact_cost"]
    assert np.linalg.eigvalsh((A - K) @ X + X @ (A - K).T + X @ (Q + K.T @ R @ K) @ X).max() < 0
    assert tuned.summary["designs"]["dissipativity"]["exact_cost"] == pytest.approx(cost, rel=1e-9)
    assert (tuning["start_value"], tuning["final_value"]) == pytest.approx((before, cost), rel=1e-9)
    assert cost < before and tuning["converged"] and tuning["improved"]
    for row, value in (("before", before), ("after", cost)):
        assert any(row in line and f"{value:.6g}" in line for line in tuned.table.splitlines())
    assert set(tuned.summary["files"]) == {*story.plain.summary["files"], "weights.json", "history.csv"}


def test_saved_weights_give_the_design_again(story):
    again = command(story.home, "run", "again", "--weights", "out/weights.json")
    cost = again.summary["designs"]["dissipativity"]["exact_cost"]
    assert cost == pytest.approx(story.tuned.summary["tuning"]["final_value"], rel=1e-6)


def test_an_interrupted_run_resumes_and_harms_nothing(story):
    assert story.spared == story.plain.summary and "Resuming" in story.tuned.log
    count = story.tuned.summary["tuning"]["steps"]
    assert story.steps == list(range(1, count + 1))
    assert pd.read_csv(story.tuned.out / "history.csv")["step"].tolist() == list(range(count))
    assert not list(story.home.glob(".*"))


def test_other_work_does_not_take_over_a_checkpoint(story):
    assert story.other.status == 2 and "other options" in story.other.log


@pytest.mark.parametrize("option", ["--max-steps=0", "--learning-rate=nan", "--method=riccati"])
def test_bad_options_exit_with_2(tmp_path, option):
    with pytest.raises(SystemExit, match="2"):
        command(tmp_path, "tune", "out", option)


@pytest.mark.slow
def test_an_unbeaten_free_start_is_saved_as_free(tmp_path):
    tuned = command(
        tmp_path,
        "tune",
        "out",
        "--weights=free",
        "--objective=bound",
        "--max-steps=1",
        "--clusters=neighborhoods",
    )
    tuning = tuned.summary["tuning"]
    assert (tuning["split"], tuning["improved"], tuning["converged"]) == ("free", False, False)
    assert "did not beat" in tuned.table and "free split" in tuned.log and "step 1" in tuned.log
    again = command(tmp_path, "run", "again", "--weights=out/weights.json", "--clusters=neighborhoods")
    assert again.summary["designs"]["dissipativity"]["bound"] == pytest.approx(tuning["final_value"])


@pytest.mark.slow
def test_other_methods_keep_the_scenarios_weights(tmp_path):
    tuned = command(tmp_path, "tune", "out", "--method=h2", "--max-steps=5", "--learning-rate=0.1")
    entry = tuned.summary["designs"]["h2"]
    assert entry["disturbance"] and entry["exact_cost"] == pytest.approx(
        tuned.summary["tuning"]["final_value"]
    )
    np.testing.assert_allclose(np.load(tuned.out / "dissipativity/split.npz")["beta"], [1, 0.5, 0.5, 1])

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    (tmp_path / "edges.txt").write_text("1 2 1\n2 1 0.5\n2 3 2\n")
    (tmp_path / "s.toml").write_text('[network]\nedges = "edges.txt"\n[design]\ndisturbance = [1, 2, 3]')
    return lambda *options: main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), *options])


def summary_in(folder):
    return json.loads((folder / "out/summary.json").read_text(), parse_constant=pytest.fail)


def failing(method, error):
    def synthesize(*arguments, **options):
        if options["method"].name == method:
            raise error
        return jaxrec.synthesize(*arguments, **options)

    return synthesize


@pytest.mark.slow
def test_saved_designs_check_out_with_scipy(run, tmp_path, capsys):
    assert run("--methods", "dissipativity,h2", "--weights", "neutral") == 0
    summary, out, printed = summary_in(tmp_path), tmp_path / "out", capsys.readouterr()
    assert (summary["format"], summary["agents"]) == (1, [1, 2, 3])
    reduced = jaxrec.read_scenario(tmp_path / "s.toml").problem.reduced()
    A, Q, R = (np.asarray(matrix.dense()) for matrix in (reduced.A, reduced.Q, reduced.R))
    best = scipy.linalg.solve_continuous_are(A, np.eye(3), Q, R)
    idle = scipy.linalg.solve_continuous_lyapunov(A.T, -Q)
    for method, W, pairs in (("dissipativity", np.eye(3), 3), ("h2", np.diag([1, 4, 9]), 7)):
        entry, K = summary["designs"][method], scipy.sparse.load_npz(out / method / "gain.npz").toarray()
        cost = np.sum(W * scipy.linalg.solve_continuous_lyapunov((A - K).T, -Q - K.T @ R @ K))
        assert entry["exact_cost"] == pytest.approx(cost, rel=1e-9) and cost < entry["bound"]
        assert entry["relative_to_riccati"] == pytest.approx(cost / np.sum(W * best), rel=1e-9)
        assert entry["relative_to_feedforward"] == pytest.approx(cost / np.sum(W * idle), rel=1e-9)
        assert (entry["solver"], entry["converged"], entry["signal_pairs"]) == ("native", True, pairs)
        X = scipy.sparse.load_npz(out / method / "certificate.npz").toarray()
        supply = W if method == "h2" else X @ (Q + K.T @ R @ K) @ X
        assert np.linalg.eigvalsh((A - K) @ X + X @ (A - K).T + supply).max() < 0
        final = np.load(out / method / "trajectory.npz")["opinions"][-1]
        np.testing.assert_allclose(final, np.load(out / "steady_state.npy"), atol=1e-4)
        assert f"{cost:.6g}" in printed.out
    assert "read as directed" in printed.err and "note:" not in printed.out
    network = scipy.sparse.load_npz(out / "inputs/network.npz").toarray()
    np.testing.assert_array_equal(network, [[0, 1, 0], [0.5, 0, 2], [0, 0, 0]])
    for archive in out.rglob("*.npz"):
        assert all(array.dtype != object for array in np.load(archive).values())


def test_a_failed_design_loses_no_other(run, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrec.studies.transient.REFERENCES", ())
    monkeypatch.setattr("jaxrec.studies.steps.synthesize", failing("h2", RuntimeError("out of memory")))
    assert run("--methods", "h2", "dissipativity", "--weights", "neutral") == 1
    designs = summary_in(tmp_path)["designs"]
    assert not designs["h2"]["converged"] and "out of memory" in designs["h2"]["status"]
    assert designs["dissipativity"]["converged"] and (tmp_path / "out/dissipativity/gain.npz").exists()
    assert "out of memory" in (tmp_path / "out/report.html").read_text()


def test_nothing_is_saved_without_a_design(run, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "jaxrec.studies.steps.synthesize", failing("riccati", jaxrec.TooLargeError("Too large."))
    )
    assert run("--methods", "riccati") == 2
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_large_problems_get_an_estimate(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxrec.thresholds.EXACT_STATES", 2)
    assert run("--methods", "truncated") == 0
    summary, results = summary_in(tmp_path), jaxrec.load_results(tmp_path / "out")
    entry, idle = summary["designs"]["truncated"], summary["references"].pop("feedforward")
    assert entry["exact_cost"] is None and not summary["references"] and "±" in capsys.readouterr().out
    exact = jaxrec.exact_cost(results.problem, results.designs["truncated"].controller)
    assert abs(entry["estimated_cost"] - exact) < 4 * entry["standard_error"] < exact
    assert entry["relative_to_feedforward"] == entry["estimated_cost"] / idle["estimated_cost"]
    assert 0 < entry["ratio_standard_error"] < entry["standard_error"] / exact


def test_only_the_first_process_saves(run, tmp_path, monkeypatch, capsys):
    joined = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *given, **options: joined.append(given))
    monkeypatch.setattr("jaxrec.studies.transient.REFERENCES", ())
    job = "--coordinator", "localhost:1", "--processes", "2", "--process", "1"
    assert run("--methods", "dissipativity", "--weights", "neutral", *job) == 0
    assert joined == [("localhost:1", 2, 1)] and not (tmp_path / "out").exists()
    assert not capsys.readouterr().out


def test_bad_input_exits_with_2(run, capsys):
    assert run("--solver", "nativ") == 2
    printed = capsys.readouterr()
    assert "Did you mean 'native'" in printed.err and not printed.out


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxrec", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--out" in done.stdout
    assert not {"jax", "numpy"} & set(done.stderr.split())


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_is_clean(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrec", "run", "paper", "--out", tmp_path / "out"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "TERM": "dumb"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as process:
        assert "Reading" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130 and not any(tmp_path.iterdir())

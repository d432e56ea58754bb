"""Loading and verifying, on a folder that release 001fbad wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import jaxrec
from jaxrec.certificates.transfers import batch_transfers, flatten_transfers
from jaxrec.cli.main import main
from jaxrec.results.saving import write_results
from jaxrec.studies.comparison import Comparison
from jaxrec.studies.outcome import Outcome
from jaxrec.studies.performance import Performance
from tests.support import cost_matrix, printed


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    return shutil.copytree(Path(__file__).parents[1] / "release" / "results", tmp_path / "moved")


def edit_summary(folder, change):
    summary = json.loads((folder / "summary.json").read_text())
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary))


def edit_sparse(path, change):
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(change(scipy.sparse.load_npz(path).toarray())))


def failures(folder):
    return {(check.subject, check.name) for check in jaxrec.verify(folder).checks if not check.holds}


def test_format_1_loads_and_verifies(folder, capsys):
    results = jaxrec.load_results(folder)
    assert results.problem.agents == (1, 2, 3, 4) and len(results.structure.clusters) == 4
    design = results.designs["dissipativity"]
    assert design.certificate.layout.structure.clusters == [(1, 2, 3), (2, 3, 4)]
    cost = np.trace(cost_matrix(printed(results.problem), np.asarray(design.controller.gain)))
    assert design.exact_cost == pytest.approx(cost, rel=1e-9) and cost < design.bound
    assert main(["verify", str(folder)]) == 0
    assert "feedforward has no certificate" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "change", "failure"),
    [
        ("dissipativity/gain.npz", lambda K: 0.5 * K, "certificate"),
        ("dissipativity/gain.npz", lambda K: np.where(K, np.nan, 0), "certificate"),
        ("dissipativity/certificate.npz", lambda X: 1.01 * X, "certificate"),
        ("h2/certificate.npz", lambda X: 0.99 * X, "certificate"),
        ("feedforward/gain.npz", lambda K: K + 1e-12 * np.eye(8, k=7), "mask"),
    ],
)
def test_a_changed_matrix_fails(folder, file, change, failure):
    edit_sparse(folder / file, change)
    assert (file.split("/")[0], failure) in failures(folder)
    assert main(["verify", str(folder)]) == 1


@pytest.mark.parametrize("factor", [0.9999, 1.0001])
def test_a_changed_bound_fails(folder, factor):
    edit_summary(folder, lambda s: s["designs"]["h2"].update(bound=factor * s["designs"]["h2"]["bound"]))
    assert failures(folder) == {("h2", "bound")}


def test_a_changed_offset_or_steady_state_fails(folder):
    np.save(folder / "h2/offset.npy", np.load(folder / "h2/offset.npy") + 1e-4)
    assert failures(folder) == {("h2", "offset")}
    np.save(folder / "steady_state.npy", np.load(folder / "steady_state.npy") + 1e-4)
    assert ("steady state", "optimal") in failures(folder)


@pytest.mark.parametrize(
    "file", ["summary.json", "inputs/arrays.npz", "h2/gain.npz", "h2/offset.npy", "h2/split.npz"]
)
def test_a_cut_or_missing_file_exits_with_2(folder, file, capsys):
    path = folder / file
    for damage in (lambda: path.write_bytes(path.read_bytes()[:-9]), path.unlink):
        damage()
        assert main(["verify", str(folder)]) == 2
        assert path.name in capsys.readouterr().err


def test_pickles_and_newer_formats_are_refused(folder):
    np.save(folder / "h2/offset.npy", np.zeros(8, object))
    with pytest.raises(jaxrec.InputError, match="allow_pickle=False"):
        jaxrec.load_results(folder)
    edit_summary(folder, lambda summary: summary.update(format=4))
    with pytest.raises(jaxrec.InputError, match="Upgrade"):
        jaxrec.load_results(folder)


def test_transfers_are_saved_in_the_order_of_clusters(folder):
    structure = jaxrec.load_results(folder).structure
    flat = np.arange(1.0, 1 + 4 + 9 + 9 + 4)
    (batch,) = batch_transfers(flat, structure, 1)
    np.testing.assert_array_equal(batch[3], [[23, 24, 0], [25, 26, 0], [0, 0, 0]])
    np.testing.assert_array_equal(flatten_transfers((batch,), structure, 1), flat)


@pytest.mark.slow
def test_a_large_network_is_checked_by_clusters(tmp_path, monkeypatch):
    problem = jaxrec.Problem(scipy.sparse.diags_array(np.linspace(1, 9, 700), offsets=1, shape=(701, 701)))
    structure = jaxrec.Structure(problem, clusters="neighborhoods")
    outcomes = {"dissipativity": Outcome(jaxrec.synthesize(problem, structure), 0.0)}
    scenario = jaxrec.Scenario(problem, structure, jaxrec.Weights.neutral(structure), tuple(outcomes))
    write_results(Comparison(scenario, outcomes, {}, Performance(), ()), tmp_path / "out")
    monkeypatch.delattr("jaxrec.linalg.sparse.TiledMatrix.dense")
    assert jaxrec.verify(tmp_path / "out")
    edit_sparse(tmp_path / "out/dissipativity/certificate.npz", lambda X: 1.01 * X)
    assert failures(tmp_path / "out") == {("dissipativity", "certificate")}


def test_saving_arrays_again_in_32_bits_lets_no_lowered_bound_pass(folder):
    np.save(folder / "steady_state.npy", np.load(folder / "steady_state.npy").astype(np.float32))
    assert not failures(folder)
    edit_summary(
        folder,
        lambda summary: (entry := summary["designs"]["dissipativity"]).update(
            bound=entry["bound"] * (1 - 1e-5)
        ),
    )
    np.save(folder / "steady_state.npy", np.load(folder / "steady_state.npy") * np.float32(1 + 2e-5))
    assert {("dissipativity", "bound"), ("steady state", "optimal")} <= failures(folder)


def test_a_design_that_is_not_saved_may_claim_nothing(folder):
    edit_summary(folder, lambda summary: summary["designs"]["dissipativity"].update(saved=False))
    assert failures(folder) == {("dissipativity", "saved")}

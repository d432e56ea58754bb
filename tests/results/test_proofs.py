"""The proofs of a run: in its summary and report, and again in `verify`."""

import json
import shutil

import networkx as nx
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec.report.comparison_page import comparison_page
from jaxrec.report.wording import at_most, share_above
from tests.results.test_verification import edit_sparse, edit_summary, failures
from tests.support import cost_matrix, printed

PROBLEM = jaxrec.Problem(nx.karate_club_graph(), initial=1.0)
METHOD = "sparse-riccati"


@pytest.fixture(scope="module", params=["dense", pytest.param("probes", marks=pytest.mark.slow)])
def saved(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "probes":
            patch.setattr("jaxrec.thresholds.EXACT_STATES", 2)
        comparison, folder = jaxrec.compare(PROBLEM, ["feedforward", METHOD]), tmp_path_factory.mktemp("run")
        jaxrec.save_results(comparison, folder)
        yield comparison, folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "copy")


def test_the_summary_has_true_proofs(folder):
    summary, results, model = (
        json.loads((folder / "summary.json").read_text()),
        jaxrec.load_results(folder),
        printed(PROBLEM),
    )
    P, z = (
        scipy.linalg.solve_continuous_are(model.A, np.eye(34), model.Q, model.R),
        1 - results.steady_state[:, 0],
    )
    for name, entry in summary["designs"].items():
        S = cost_matrix(model, np.asarray(results.designs[name].controller.gain))
        assert entry["stable"] and entry["failure_probability"] == (1e-4 if entry["estimated_cost"] else 0)
        assert entry["proved_ratio"] >= np.trace(S) / np.trace(P)
        assert 1 <= entry["proved_ratio_from_start"] / (z @ S @ z / (z @ P @ z)) < 1.003
    assert jaxrec.verify(folder)


def test_the_report_leads_with_the_cheapest_proved_policy_and_draws_a_curve(saved):
    comparison = saved[0]
    assert f"proves that {METHOD} is stable" in comparison_page(comparison, "").findings[-1].text
    limits, reads, costs = zip(*comparison.locality, strict=True)
    assert (limits[0], limits[-1], reads[0]) == (0, None, 1) and reads[-1] == pytest.approx(190 / 34)
    assert len(costs) > 4 and list(costs) == sorted(costs, reverse=True)
    limited = jaxrec.synthesize(PROBLEM, jaxrec.Structure(PROBLEM, max_read=limits[2]), method=METHOD)
    true = [
        np.trace(cost_matrix(printed(PROBLEM), np.asarray(design.controller.gain)))
        for design in (limited, comparison.outcomes[METHOD].design)
    ]
    assert costs[2] / costs[-1] == pytest.approx(true[0] / true[1], rel=1e-4)


@pytest.mark.parametrize(
    ("key", "check"), [("proved_ratio", "ratio"), ("proved_ratio_from_start", "from start")]
)
def test_a_lowered_ratio_fails(folder, key, check):
    edit_summary(folder, lambda s: s["designs"][METHOD].update({key: 0.997 * s["designs"][METHOD][key]}))
    assert failures(folder) == {(METHOD, check)}


@pytest.mark.parametrize(("factor", "check"), [(0.2, "ratio"), (-50, "stable")])
def test_a_gain_that_no_longer_earns_its_figures_fails(folder, factor, check):
    edit_sparse(folder / METHOD / "gain.npz", lambda K: factor * K)
    assert (METHOD, check) in failures(folder)


def test_proved_figures_are_rounded_up():
    assert (at_most(1.00001), at_most(np.inf), share_above(1.01201)) == ("≤1.0001×", "-", "1.3%")


@pytest.mark.parametrize(
    ("section", "method", "key", "value"),
    [
        ("designs", METHOD, "local", False),
        ("designs", METHOD, "signal_pairs", 34),
        ("designs", METHOD, "recommendation_pairs", 34),
        ("designs", METHOD, "long_run_cost", 0.1),
        ("designs", METHOD, "relative_to_feedforward", 0.5),
        ("references", "riccati", "local", True),
        ("references", "riccati", "exact_cost", 1.0),
        ("references", "riccati", "proved_ratio", 0.9),
        ("references", "riccati", "signal_pairs", 34),
        ("references", "riccati", "signal_pairs", None),
        ("references", "invented", "stable", True),
    ],
)
def test_an_edited_figure_fails(saved, folder, section, method, key, value):
    if method == "riccati" and not saved[0].references:
        pytest.skip("a large network has no such reference")
    edit_summary(folder, lambda summary: summary[section].setdefault(method, {}).update({key: value}))
    assert method in {check.subject for check in jaxrec.verify(folder).checks if not check.holds}

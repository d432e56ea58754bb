import base64
import dataclasses
import html
import io
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxrec
from jaxrec import plot
from jaxrec.analysis.optimality.proof import UNPROVED
from jaxrec.model.cost import TERMS
from jaxrec.report.comparison_page import comparison_page
from jaxrec.report.sweep_page import sweep_page
from jaxrec.report.wording import against, change
from jaxrec.results.saving import write_results
from jaxrec.studies.comparison import run_comparison as compare

LABELS = ["<script>alert(1)</script>", r"$\broken{$", "_hidden"]


@pytest.fixture(scope="module")
def comparison():
    graph = nx.path_graph(["=1+1", *LABELS, "-x", "@y"])
    problem = jaxrec.Problem(graph, beliefs=np.linspace(-1, 0.5, 6), groups=np.repeat(LABELS, 2))
    structure = jaxrec.Structure(problem)
    weights = jaxrec.Weights.neutral(structure)
    return compare(jaxrec.Scenario(problem, structure, weights, ("dissipativity",), notes=(LABELS[0],)))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def table():
    weights = np.tile([0.0, 1.0, 2.0], 2)
    columns = {"cost.effort": weights, "method": np.repeat(["riccati", "h2"], 3), "converged": weights < 2}
    numbers = dict.fromkeys((*TERMS, "final_polarization", "final_engagement"), 1 + weights)
    costs = {"exact_cost": [1, 2, np.nan, 1.1, 3, np.nan], "bound": [np.nan] * 3 + [2, 4, np.nan]}
    return pd.DataFrame(columns | numbers | costs | {"estimated_cost": np.nan, "reason": "ill posed"})


def test_the_report_is_whole_escaped_and_right(comparison):
    text = comparison_page(comparison, LABELS[0]).html().decode()
    assert "<script" not in text and html.escape(LABELS[0]) in text
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert len(sources) == 8
    for source in sources:
        assert (
            imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.02
        )
    problem, outcome = comparison.scenario.problem, comparison.outcomes["dissipativity"]
    L = nx.laplacian_matrix(nx.path_graph(6)).toarray()
    rest = np.linalg.solve(L + 0.3 * np.eye(6), 0.3 * np.ravel(problem.initial))
    z, w = outcome.trajectory.opinions[-1], outcome.trajectory.recommendations[-1]
    for name, value in (("polarization", np.sum(z * z)), ("engagement", np.sum(z * w))):
        assert f"lowers {name} by {100 * (1 - value / (rest @ rest)):.0f}%" in text.split("</h1>")[0]
    assert f"costs at most {outcome.bound:.5g}" in text


def test_a_design_without_a_proof_is_not_said_to_have_one(comparison):
    idle = comparison.references["feedforward"]
    for proof, expected in ((idle.proof, ("within", False)), (UNPROVED, ("none", True))):
        outcomes = {"feedforward": dataclasses.replace(idle, proof=proof)}
        finding = comparison_page(dataclasses.replace(comparison, outcomes=outcomes), "").findings[-1]
        assert (finding.figure.split()[0], finding.alarming) == expected
        assert "its certificate" not in finding.text


def test_ids_stay_text_in_csv_and_as_typed_in_the_summary(comparison, tmp_path):
    write_results(comparison, tmp_path / "out")
    saved = pd.read_csv(tmp_path / "out/agents.csv")
    assert saved.id.tolist() == ["'=1+1", *LABELS, "'-x", "'@y"] and saved.belief_1[0] == -1
    assert jaxrec.load_results(tmp_path / "out").problem.agents == comparison.scenario.problem.agents


def test_thick_lines_are_community_means_under_their_labels(comparison, ax):
    run = comparison.uncontrolled
    lines, labels = plot.trajectories(comparison.scenario.problem, run, ax=ax).get_legend_handles_labels()
    assert [label.replace(r"\$", "$").strip() for label in labels] == sorted(LABELS)
    np.testing.assert_allclose(lines[1].get_ydata(), run.opinions[:, :2, 0].mean(1))


def test_a_design_keeps_its_colour(comparison, table):
    run, colours = comparison.outcomes["dissipativity"].trajectory, set()
    for draw, *data in (
        (plot.energy, {"riccati": run, "h2": run}),
        (plot.sweep, table),
        (plot.tradeoff, table),
    ):
        lines, labels = draw(*data, ax=Figure().subplots()).get_legend_handles_labels()
        colours.add(tuple(to_hex(lines[labels.index(name)].get_color()) for name in ("riccati", "h2")))
    ((first, second),) = colours
    assert first != second


def test_a_sweep_draws_only_what_converged(table, ax):
    lines, labels = plot.sweep(table, "effort", ax=ax).get_legend_handles_labels()
    np.testing.assert_array_equal(lines[0].get_ydata(), [1, 2, np.nan])
    assert labels[-1] == "no design"
    with pytest.raises(jaxrec.InputError, match="no column 'cost'"):
        plot.sweep(table, "cost", ax=ax)


@pytest.mark.parametrize(
    ("count", "expected"), [(2, [[1, 2, np.nan], [2, 3, np.nan]]), (5, [[3, 4, np.nan]])]
)
def test_a_second_key_gives_lines_or_a_median(table, ax, count, expected):
    grid = pd.concat(
        [table.iloc[:3].assign(effort=table.effort + shift) for shift in range(count)], ignore_index=True
    )
    grid.insert(1, "model.anchoring", np.repeat(range(count), 3))
    lines = [line.get_ydata() for line in plot.sweep(grid, "effort", ax=ax).lines if len(line.get_ydata())]
    np.testing.assert_array_equal(lines, expected)


def test_the_report_of_a_sweep(comparison, table):
    text = sweep_page(comparison.scenario, table, "").html().decode()
    assert "2 of 3 hold" in text and "h2 costs 50% more" in text and "2 of 6 rows failed" in text
    disturbed = dataclasses.replace(comparison.scenario, disturbance=np.ones(6))
    assert sweep_page(disturbed, table, "").findings[2].figure == "not known"
    assert "stays at 1" in sweep_page(disturbed, table.iloc[3:4], "").headline


def test_large_networks_are_summarised(comparison):
    problem = jaxrec.Problem(nx.ring_of_cliques(50, 20))
    discs = plot.network(problem, ax=Figure().subplots()).collections[-1]
    assert 10 < len(discs.get_offsets()) <= 30
    controller = jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(1000, k=500))
    design = comparison.outcomes["dissipativity"].design
    design = dataclasses.replace(design, controller=controller, roster=problem.network.roster)
    shares = plot.gain_pattern(design, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(shares, (np.eye(100) + np.eye(100, k=50)) / 10)


def test_problems_and_designs_print_briefly(comparison):
    outcome = comparison.outcomes["dissipativity"]
    assert "agents: 6" in repr(comparison.scenario.problem) and f"≤ {outcome.bound:.6g}" in repr(
        outcome.design
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (change(2, 1, "x"), "lowers x by 50%"),
        (change(0, 0, "x"), "leaves x unchanged"),
        (change(1, -0.5, "x"), "lowers x to −0.5"),
        (against(0.976, "y"), "2.4% less than y"),
        (against(78.2, "y"), "78.2 times as much as y"),
    ],
)
def test_numbers_in_words(words, expected):
    assert words == expected

"""`jaxrec inspect` and `jaxrec init`, and the real networks."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxrec
from jaxrec.cli.main import main

DATA = Path(os.environ.get("JAXREC_DATA", ""))
real = pytest.mark.skipif(
    "JAXREC_DATA" not in os.environ, reason="JAXREC_DATA names no folder of real networks"
)


@pytest.fixture
def inspect(capsys):
    def inspect(*arguments):
        assert main(["inspect", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return inspect


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ties.txt").write_text("a b 2\na b 3\nb b 1\nc d -1\nd e 0\n")
    Path("people.csv").write_text("id,side\na,left\nb,left\nc,right\nd,right\ne,left\n")


def test_inspect_counts_what_it_found(inspect, files, capsys):
    found = inspect("ties.txt", "--nodes", "people.csv")
    expected = {"agents": 5, "edges": 2, "directed": False, "repeats": 1, "self_loops": 1, "zero_weights": 1}
    expected |= {"negative_weights": 1, "isolated": 1, "components": 3, "weight_range": [-1, 3]}
    assert {key: found[key] for key in expected} == expected
    assert (
        found["attributes"]["side"]["values"] == ["left", "right"] and found["methods"]["riccati"] == "fits"
    )
    assert main(["inspect", "ties.txt", "--negative", "drop"]) == 0
    text = capsys.readouterr().out
    assert "5, of which 3 isolated" in text and "a and b follow each other, with weight 3" in text


def test_inspect_shows_the_first_ties_as_they_were_understood(inspect, files):
    Path("calls.csv").write_text("to,from,by\na,b,c\nb,d,c\n")
    found = inspect("calls.csv", "--columns", "by,1", "--directed", "--set", "network.arrow=influences")
    assert found["first_ties"] == [{"follower": agent, "followed": "c", "weight": 1} for agent in "ab"]


def test_a_fault_exits_with_2_and_names_the_flag(files, capsys):
    assert main(["run", "ties.txt", "--out", "results"]) == 2
    message = capsys.readouterr().err
    assert "ties.txt, line 4" in message and "--negative drop" in message and not Path("results").exists()


def test_init_writes_a_scenario_that_reads_and_replaces_nothing(files):
    arguments = ["init", "ties.txt", "--nodes", "people.csv", "--out", "study/first.toml"]
    assert main(arguments) == 0
    text = Path("study/first.toml").read_text()
    assert len(jaxrec.read_scenario("study/first.toml").problem.network.edges) == 2
    assert main(arguments) == 2 and Path("study/first.toml").read_text() == text
    for key in ("beliefs", "categories", "groups"):
        text = text.replace(f"# {key} =", f"{key} =")
    Path("study/first.toml").write_text(text.replace('"left" = 0', '"left" = -1'))
    assert jaxrec.read_scenario("study/first.toml").problem.initial.ravel().tolist() == [-1, -1, 0, 0, -1]


@real
@pytest.mark.parametrize(
    ("arguments", "agents", "edges", "directed", "more"),
    [
        ("out.moreno_sampson_sampson", 18, 171, True, {"negative_weights": 75, "zero_weights": 17}),
        ("HighTech.paj --relation gives_advice_to", 21, 190, True, {}),
        ("HighTech.paj --relation 2", 21, 102, True, {}),
        ("HighTech.paj --relation reports_to", 21, 20, True, {}),
        ("soc-dolphins.mtx", 62, 159, False, {}),
        ("polbooks.gml", 105, 441, False, {}),
        ("political-books-edges.csv --nodes {}/political-books-nodes.csv", 105, 441, False, {}),
        ("political-books-network.graphml", 105, 441, False, {}),
        ("football_duplicates.gml", 115, 613, False, {"repeats": 3}),
        ("congress.edgelist", 475, 13_289, True, {}),
        (
            "edges_twitter.txt --undirected --opinions {}/opinion_twitter.txt",
            548,
            3_638,
            False,
            {"repeats": 1_633},
        ),
        ("Reddit.mat", 556, 8_969, False, {"isolated": 3}),
        ("polblogs.gml", 1_490, 19_022, True, {"repeats": 65, "self_loops": 3, "isolated": 266}),
        ("soc-sign-bitcoinalpha.csv", 3_783, 24_186, True, {"weight_range": [-10, 10]}),
        ("facebook_combined.txt", 4_039, 88_234, False, {}),
        ("lastfm_asia_edges.csv --nodes {}/lastfm_asia_target.csv", 7_624, 27_806, False, {}),
        ("github_edges.csv", 37_700, 289_003, False, {"largest_degree": 9_458}),
    ],
)
def test_real_networks_have_their_published_counts(inspect, arguments, agents, edges, directed, more):
    name, *options = arguments.split()
    found = inspect(DATA / name, *(option.format(DATA) for option in options))
    expected = {"agents": agents, "edges": edges, "directed": directed} | more
    assert {key: found[key] for key in expected} == expected


@real
def test_real_opinions_become_beliefs():
    reddit = jaxrec.read_scenario(DATA / "Reddit.mat", {"model.beliefs": "recent_innate_opinions"})
    opinions = scipy.io.loadmat(DATA / "Reddit.mat", simplify_cells=True)["Reddit"]["recent_innate_opinions"]
    np.testing.assert_array_equal(reddit.problem.initial[:, 0], opinions)
    blogs = jaxrec.read_scenario(
        DATA / "polblogs.gml", {"model.beliefs": "value", "model.categories": {0: -1, 1: 1}}
    )
    assert np.unique(blogs.problem.initial, return_counts=True)[1].tolist() == [758, 732]

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from tests.reading.test_tables import workbook

EDGES = "2 0\n2 1"


@pytest.mark.parametrize(
    "table",
    [
        "x,ID\n0.5,1\n-1,2\n0.25,0",
        "Survey of May\n\nNode;x;\n1;0,5;\n2;−1;\n0;0,25;\nTotal;-0,25;",
        ",id,x\n0,1,0.5\n1,2,-1\n2,0,0.25",
        "who\tx\n1.0\t0.5\n2.0\t-1\n0.0\t0.25",
        'id,x,note\n1,0.5,"two\nlines"\n2,-1,\n0,0.25,',
        workbook(Edges=[[9, 9]], Nodes=[["id", "x"], [1.0, 0.5], [2, -1], [0, 0.25]]),
        pd.DataFrame({"id": [1, 2, 0], "x": [0.5, -1, 0.25]}),
        pd.DataFrame({"x": [0.5, -1, 0.25]}, index=["1", "2", "0"]),
    ],
)
def test_tables_are_joined_by_id(read, table):
    network, _ = read(EDGES, table)
    assert (network.agents, network.roster.attributes["x"]) == ((0, 1, 2), (0.25, 0.5, -1))


def test_a_row_without_edges_is_an_isolated_agent(read):
    network, notes = read(EDGES, "group,ID\nb,1\nc,2\nd,3\na,0")
    assert network.roster.attributes["group"] == ("a", "b", "c", "d") and "no edges (1)" in notes


@pytest.mark.parametrize("table", ["id,x\nbo,2\nANN,1", "id,x\n1,2\n0,1"])
def test_a_table_may_use_another_case_or_the_files_own_numbers(read, table):
    network, notes = read('graph [ node [ id 0 label "Ann" ] node [ id 1 label "Bo" ] ]', table)
    assert network.roster.attributes["x"] == (1, 2) and "matched the agents" in notes


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,x\n1,1\n2,1\n1,2", "line 4: agent 1 is also on line 2.*network.opinions"),
        ("id,x,x\n0,1,1\n1,1,1\n2,1,1", "2 columns are called 'x'"),
        (pd.DataFrame({"name": [2, 0, 1], "x": [0.2, 0, 0.1]}), "row numbers or 'name'"),
        (",who,x\n0,1,5\n1,2,6\n2,0,7", "network.id"),
    ],
)
def test_faults_are_named(read, table, message):
    with pytest.raises(jaxrec.InputError, match=message):
        read(EDGES, table)


def test_long_opinions_are_averaged_like_pandas(read):
    rng = np.random.default_rng(0)
    long = pd.DataFrame({"agent": rng.integers(0, 4, 60), "time": range(60), "value": rng.normal(size=60)})
    network, notes = read(EDGES, opinions=long.to_csv(sep="\t", header=False, index=False))
    np.testing.assert_allclose(network.roster.attributes["opinion"], long.groupby("agent").value.mean()[:3])
    assert "not in the network (1)" in notes
    long["topic"], long.loc[0, "value"] = rng.choice(["tax", "war"], 60), np.nan
    network, _ = read(EDGES, opinions=long)
    for topic, means in long.pivot_table("value", "agent", "topic").items():
        np.testing.assert_allclose(network.roster.attributes[topic], means[:3])


@pytest.mark.parametrize("header", ["id,agent,time,value", ",person,time,value"])
def test_row_numbers_are_not_taken_for_agents(read, header):
    network, _ = read(EDGES, opinions=f"{header}\n0,2,1,0.3\n1,1,1,0.2\n2,0,1,0.1\n3,0,2,0.1")
    assert network.roster.attributes == {"value": (0.1, 0.2, 0.3)}


def test_each_column_shows_its_own_decimal_mark(read):
    network, _ = read(EDGES, "id\ttopics\tx\tg\n0\t1,2\t1.000\tNA\n1\t2\t0.250\ta\n2\t3\t-1.000\tb")
    assert network.roster.attributes["x"] == (1, 0.25, -1) and network.roster.attributes["g"][0] is None


def test_categories_become_beliefs_and_groups(tmp_path):
    (tmp_path / "edges.txt").write_text(EDGES)
    nodes = pd.DataFrame({"Side": ["left", "Right", "left"], "x": [0.5, 0, 1]})
    keys = {"network.nodes": nodes, "model.beliefs": ["side", "x"], "cost.groups": "side"}
    problem = jaxrec.read_scenario(
        tmp_path / "edges.txt", keys | {"model.categories": {"left": -1, "right": 1}}
    ).problem
    np.testing.assert_array_equal(problem.dynamics.beliefs, [[-1, 0.5], [1, 0], [-1, 1]])
    assert problem.groups.labels == ("left", "Right")
    for more, message in (
        ({}, "agent 0 has 'left'.*model.categories"),
        ({"model.categories": {"left": 1}}, "'Right'"),
    ):
        with pytest.raises(jaxrec.InputError, match=message):
            jaxrec.read_scenario(tmp_path / "edges.txt", keys | more)


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame({"id": [2, 0, 1], "x": [0.3, 0.1, 0.2]}), pd.DataFrame({"x": [0.3, 0.1, 0.2]}, [2, 0, 1])],
)
def test_frames_in_python_are_joined_by_id_and_ids_come_back(frame):
    named = jaxrec.Problem(jaxrec.Network(nx.path_graph([1, 2, 0]), attributes=frame), beliefs="x")
    for problem in (named, jaxrec.Problem(nx.path_graph([1, 2, 0]), beliefs=frame)):
        assert problem.table(problem.initial).topic_1.to_dict() == {0: 0.1, 1: 0.2, 2: 0.3}
    assert jaxrec.synthesize(named, method="feedforward").agents == (1, 2, 0)


def test_a_square_frame_is_matched_by_its_labels():
    network = jaxrec.Network(pd.DataFrame([[3, 0], [0, 0]], ["a", "b"], ["b", "a"]))
    assert network.agents == ("a", "b") and network.to_scipy()[0, 1] == 3


def test_read_network_warns_of_what_it_assumed(tmp_path):
    (tmp_path / "edges.txt").write_text(EDGES)
    with pytest.warns(jaxrec.JaxrecWarning, match="undirected"):
        assert len(jaxrec.read_network(tmp_path / "edges.txt").edges) == 4
    with pytest.raises(jaxrec.InputError, match=r"Did you mean network\.directed"):
        jaxrec.read_network(tmp_path / "edges.txt", direted=True)

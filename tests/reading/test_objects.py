"""Python objects follow the rules of files: whatever has labels is joined by label, or refused."""

import warnings

import igraph
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec import InputError, JaxrecWarning, Network, Problem
from tests.support import GENERAL_COUPLING, adjacency, assert_close

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
VIEWS = pd.DataFrame({"tax": [0.1, 0.2, 0.3], "war": [-0.1, -0.2, -0.3]})
COUPLING = pd.DataFrame(GENERAL_COUPLING, VIEWS.columns, VIEWS.columns)
TURNED = VIEWS.iloc[::-1, ::-1]


@pytest.fixture
def g():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 0.1, 1: 0.2, 2: 0.3}, "own")
    return graph


@pytest.mark.parametrize(
    "attributes",
    [
        pd.DataFrame({"node": [2, 0, 1], "view": [0.3, 0.1, 0.2]}),
        pd.DataFrame({"User ID": [2.0, 0.0, 1.0], "view": [0.3, 0.1, 0.2]}),
        pd.DataFrame({"who": ["2", "0", "1"], "view": [0.3, 0.1, 0.2]}, [7, 8, 9]),
        pd.Series([0.3, 0.1, 0.2], [2, 0, 1], name="view"),
        {"view": [(2, 0.3), (0, 0.1), (1, 0.2)]},
    ],
)
def test_attributes_are_joined_by_id(g, attributes):
    assert Network(g, attributes=attributes).roster.attributes["view"] == (0.1, 0.2, 0.3)


@pytest.mark.parametrize("form", [lambda view: view, list, dict])
def test_a_view_of_nodes_is_one_topic(g, form):
    assert Problem(nx.path_graph([2, 1, 0]), beliefs=form(g.nodes(data="own"))).initial.tolist() == [
        [0.3],
        [0.2],
        [0.1],
    ]


def test_topics_are_matched_by_name(g):
    cost = jaxrec.Cost(effort={"war": 2.0, "tax": 1.0}, deviation=TURNED.abs())
    problem = Problem(g, beliefs=VIEWS, initial=TURNED, coupling=COUPLING.iloc[::-1, ::-1], cost=cost)
    for found in (problem.initial, problem.replace(effort=2.0).replace(initial=TURNED).initial):
        assert_close(found, VIEWS)
    assert_close(problem.dynamics.coupling, GENERAL_COUPLING)
    assert_close(problem.replace(coupling=COUPLING.iloc[:, ::-1]).dynamics.coupling, GENERAL_COUPLING)
    assert_close(
        problem.replace(
            coupling=pd.DataFrame(GENERAL_COUPLING[::-1, ::-1], ["war", "tax"])
        ).dynamics.coupling,
        GENERAL_COUPLING,
    )
    for same in (TURNED.add_suffix(" "), dict(TURNED.iterrows())):
        assert_close(problem.replace(initial=same).initial, VIEWS)
    assert problem.cost.effort.tolist() == [[1, 2]]
    assert_close(problem.cost.deviation, VIEWS.abs())
    assert_close(jaxrec.simulate(problem, initial=TURNED).opinions[0], VIEWS)
    assert_close(problem.replace(initial=problem.table(VIEWS).iloc[::-1, ::-1]).initial, VIEWS)
    table = jaxrec.sweep(problem, {"model.beliefs": [VIEWS, TURNED]}, ["feedforward"], progress=False)
    assert table.final_polarization[0] == table.final_polarization[1]


def test_a_controller_knows_its_agents_and_topics(g):
    problem = Problem(g, beliefs=VIEWS, coupling=GENERAL_COUPLING)
    controller = jaxrec.synthesize(problem, method="feedforward").controller
    expected = controller(problem.initial)
    assert controller.agents == (0, 1, 2)
    assert_close(controller(problem.table(problem.initial)), expected)
    assert_close(controller(TURNED).loc[VIEWS.index, VIEWS.columns], expected)
    assert_close(jax.jit(controller)(problem.initial), expected)
    turned = Problem(Network(g, agents=[2, 1, 0]), beliefs=VIEWS)
    for use in (jaxrec.simulate, jaxrec.exact_cost, jaxrec.optimality, jaxrec.estimate_cost):
        with pytest.raises(InputError, match=r"agent 2 in place 3.*in place 1"):
            use(turned, controller)
    with pytest.raises(InputError, match="topic 'war'"):
        jaxrec.exact_cost(Problem(g, beliefs=TURNED), controller)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: Network(nx.Graph([(0, 1, {"calls": 2})]), weight="call"), "'call'.*'calls'"),
        (lambda g: Network(g, attributes={0: 0.1, 1: 0.2, 2: 0.3}), r'as in \{"view": \{id: value'),
        (lambda g: Network(g, attributes={0: {"view": 0.1}}), "no agent's id"),
        (lambda g: Network(g, attributes=pd.DataFrame({"name": [2, 0, 1]})), "row numbers or 'name'"),
        (lambda g: Network(g, attributes={"node": [2, 0, 1], "view": [0.3, 0.1, 0.2]}), "another order"),
        (
            lambda g: Network(g, attributes=pd.DataFrame({"who": [2.0, 0, 1], "view": 0})),
            "row numbers or 'who'",
        ),
        (lambda g: Problem(g, beliefs=VIEWS, initial=TURNED.add_suffix("_0")), "Name them alike"),
        (lambda g: Problem(g, groups=["a", pd.NA, "b"]), "agent 1 has no value"),
        (lambda g: Problem(g, groups=pd.Series(["a", None, "b"], dtype="string")), "agent 1 has no value"),
        (lambda g: Problem(g, beliefs=np.ma.array([1, 2, 3], mask=[0, 0, 1])), "agent 2 has no value"),
        (lambda g: Problem(g, beliefs=[0.1, pd.NA, 0.3]), "agent 1 has no value"),
        (
            lambda g: Problem(g, beliefs=VIEWS, initial=VIEWS.set_axis(["war", "aid"], axis=1)),
            "Name them alike",
        ),
        (lambda g: Network(np.ma.array(PATH, mask=np.eye(3, k=1))), "finite"),
        (lambda g: Network([("a", "b")], agents=["a"]), "lacks 'b'"),
        (lambda g: Network(pd.DataFrame({"x": [0.5, 0.1], "y": [0.2, 0.3], "z": 1})), r"columns=\[1, 2\]"),
    ],
)
def test_what_cannot_be_joined_is_refused(g, call, message):
    with pytest.raises(InputError, match=message):
        call(g)


@pytest.mark.parametrize(
    "graph",
    [
        igraph.Graph([(0, 1), (1, 2)]),
        pd.DataFrame({"time": [5, 6], "target": [1, 2], "source": [0, 1]}, [7, 9]),
        nx.to_pandas_edgelist(nx.path_graph(3)).set_index(["source", "target"]),
        pd.DataFrame(PATH, columns=["a", "b", "c"]).set_axis(["a", "b", "c"]),
        [("a", "b"), ("b", "c")],
        [(0, 1), (1, 2), (1, 0), (2, 1)],
        [(0, 1, 1.0), (1, 2, 1.0)],
        nx.path_graph(3).edges,
        nx.path_graph(3).edges(data=True),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxrec.JaxrecWarning")
def test_graphs_of_other_kinds(graph):
    assert adjacency(Network(graph)).tolist() == PATH


def test_igraph_brings_names_weights_and_attributes():
    graph = igraph.Graph(
        [(0, 1)], directed=True, vertex_attrs={"name": ["b", "a"], "x": [1, 2]}, edge_attrs={"weight": [3]}
    )
    network = Network(graph)
    assert (network.agents, network.roster.attributes["x"]) == (("b", "a"), (1, 2))
    assert adjacency(network).tolist() == [[0, 3], [0, 0]]


def test_a_frame_of_edges_is_read_like_its_file(tmp_path):
    frame = pd.DataFrame(
        {
            "day": ["2020-01-01", "2020-01-02", "2020-01-02"],
            "a": list("xyx"),
            "b": list("yzy"),
            "weight": [1, 2, 3],
        }
    )
    frame.to_csv(tmp_path / "ties.csv")
    with pytest.warns(JaxrecWarning, match="keeping the largest"):
        network = Network(frame, directed=True)
    with pytest.warns(JaxrecWarning, match="keeping the largest"):
        assert (
            adjacency(jaxrec.read_network(tmp_path / "ties.csv", directed=True)).tolist()
            == adjacency(network).tolist()
        )
    assert adjacency(network).tolist() == [[0, 3, 0], [0, 0, 2], [0, 0, 0]]


def test_a_square_list_stays_a_matrix():
    with pytest.warns(JaxrecWarning, match="as an adjacency matrix"):
        assert adjacency(Network([(0, 1), (1, 2)])).tolist() == [[0, 1], [1, 0]]
    with warnings.catch_warnings(action="error"):
        Network([[0, 1], [1, 0]]), Network(PATH)
        assert Network([(0, 1), (1, 2)], columns=(1, 2), directed=True).size == 3


def test_the_rule_for_repeats_is_stated_and_can_be_chosen(tmp_path):
    graph = nx.MultiGraph([(0, 1, {"weight": 2}), (0, 1, {"weight": 3})])
    nx.write_graphml(graph, path := tmp_path / "graph.graphml")
    with pytest.warns(JaxrecWarning, match="adding their weights"):
        assert Network(graph).weights[0] == jaxrec.read_network(path, repeats="sum").weights[0] == 5
    with pytest.warns(JaxrecWarning, match="keeping the largest"):
        assert Network(graph, repeats="largest").weights[0] == jaxrec.read_network(path).weights[0] == 3


def test_groups_that_differ_only_in_case_get_a_warning(g):
    with pytest.warns(JaxrecWarning, match="'North' and 'north'"):
        Problem(g, groups=["North", "north", "South"])


def test_large_exposure_groups_are_named_as_the_cause():
    problem = Problem(nx.cycle_graph(500), groups=np.arange(500) // 250)
    with pytest.raises(jaxrec.TooLargeError, match=r"exposure groups.* 250 agents.*sparse-riccati"):
        jaxrec.synthesize(problem)

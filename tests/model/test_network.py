import networkx as nx
import numpy as np
import pytest
import scipy.sparse

import jaxrec
from tests.support import assert_close, random_graph

GRAPH = random_graph(7)


def adjacency(graph, **options):
    return jaxrec.Network(graph, **options).to_scipy().toarray()


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        lambda graph: nx.from_numpy_array(graph, create_using=nx.DiGraph),
    ],
)
def test_every_kind_of_graph_gives_the_same_problem(convert):
    first, second = jaxrec.Problem(GRAPH), jaxrec.Problem(convert(GRAPH))
    assert (first.network.edges, first.agents) == (second.network.edges, second.agents)
    assert np.array_equal(second.network.to_scipy().toarray(), GRAPH)
    assert np.array_equal(first.initial, second.initial)


def test_arrows_normalization_and_self_loops():
    assert np.array_equal(adjacency(GRAPH, arrow="influences"), GRAPH.T)
    assert np.array_equal(adjacency(GRAPH + np.eye(7)), GRAPH)
    assert_close(
        adjacency([[5, 1, 3], [0, 0, 0], [2, 0, 0]], normalize="rows"),
        [[0, 0.25, 0.75], [0, 0, 0], [1, 0, 0]],
    )


def test_parallel_edges_add_up():
    assert adjacency(nx.MultiDiGraph([(0, 1), (0, 1)])).tolist() == [[0, 2], [0, 0]]


def test_node_attributes_serve_as_columns():
    graph = nx.Graph([("b", "a"), ("a", "c")])
    nx.set_node_attributes(graph, {"a": 0.1, "b": 0.2, "c": 0.3}, "view")
    nx.set_node_attributes(graph, {"a": "x", "b": "y", "c": "y"}, "party")
    problem = jaxrec.Problem(graph, beliefs=["view"], anchoring={"c": 3, "a": 1, "b": 2}, groups="party")
    assert problem.agents == ("b", "a", "c")
    assert problem.initial.tolist() == [[0.2], [0.1], [0.3]]
    assert problem.dynamics.anchoring.tolist() == [2, 1, 3]
    assert problem.groups.index.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (np.ones((2, 3)), {}, "square"),
        ("edges.csv", {}, "not str"),
        (nx.Graph(), {}, "no nodes"),
        ([[0, 1j], [1, 0]], {}, "real"),
        (np.array([[0, 1j], [1, 0]]), {}, "real"),
        ([[0, -1], [1, 0]], {"agents": "ab"}, "-1, with which agent 'a' follows 'b'"),
        ([[0, np.nan], [1, 0]], {}, "finite"),
        (GRAPH, {"agents": [1, 2]}, "2 agent ids for 7 rows"),
        (GRAPH, {"agents": [1] * 7}, "same id"),
        (GRAPH, {"arrow": "up"}, "arrow"),
        (GRAPH, {"normalize": True}, "normalize"),
    ],
)
def test_bad_graphs_are_refused(graph, options, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.Network(graph, **options)

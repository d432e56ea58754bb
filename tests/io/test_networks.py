import os
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from jaxrec import InputError
from jaxrec.io.networks import build_network, read_graph
from jaxrec.io.node_table import join_node_table


@pytest.fixture
def read(tmp_path):
    def read(edges, nodes=None, name="edges.txt", **options):
        (tmp_path / name).write_bytes(edges.encode() if isinstance(edges, str) else edges)
        graph = read_graph(tmp_path / name)
        if nodes is not None:
            (tmp_path / "nodes.csv").write_text(nodes)
            graph = join_node_table(graph, tmp_path / "nodes.csv")
        network, notes = build_network(graph, **options)
        return network, " ".join(notes)

    return read


def matrix(network):
    return network.to_scipy().toarray()


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.25\n1 2 1",
        "# a comment\n\n 0   1 0.25 \r1 2 1\r",
        "0\t1\t0.25\n1\t2\t1\n",
        "0 1 {'weight': 0.25}\n1 2 {}",
        "0 1 {'kind': 'a, b', 'weight': 0.25}\n1 2 {'kind': 'c'}",
        "0,1,0.25\n,,\n1,2,1",
        '"ego","alter","tie"\n"0", "1", 0.25\n1,2,1',
        "left,right,strength\n0,1,0.25\n1,2,1",
        "\ufeffWeight;Target;Source\r\n0.25;1;0\r\n1;2;1\r\n",
        "0 1 0.25\n1 2 1".encode("utf-16"),
    ],
)
def test_spellings_of_one_network_agree(read, text):
    network, _ = read(text, directed=True)
    assert network.agents == (0, 1, 2)
    np.testing.assert_array_equal(matrix(network), [[0, 0.25, 0], [0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize("options", [{}, {"data": ["weight"]}, {"data": ["weight"], "delimiter": ","}])
def test_reads_what_networkx_writes(read, options):
    graph = nx.gnp_random_graph(30, 0.3, seed=1, directed=True)
    weights = np.random.default_rng(1).lognormal(0, 8, len(graph.edges)).tolist()
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    text, expected = "\n".join(nx.generate_edgelist(graph, **options)), nx.to_numpy_array(graph, range(30))
    np.testing.assert_array_equal(matrix(read(text)[0]), expected)
    np.testing.assert_array_equal(matrix(read(text, arrow="influences")[0]), expected.T)


def test_direction_is_inferred_and_announced(read):
    network, notes = read("a b 0.9\nb a 0.1")
    np.testing.assert_array_equal(matrix(network), [[0, 0.9], [0.1, 0]])
    assert "read as directed" in notes
    network, notes = read("a b 0.9\na a 1")
    np.testing.assert_array_equal(matrix(network), [[0, 0.9], [0.9, 0]])
    assert "read as undirected" in notes and "self-loops" in notes


def test_repeats_keep_the_largest_weight_and_zeros_are_no_tie(read):
    network, notes = read("1 2 0.1\n2 1 0.9\n1 2 0.5\n1 3 0", directed=False)
    np.testing.assert_array_equal(matrix(network), [[0, 0.9, 0], [0.9, 0, 0], [0, 0, 0]])
    assert "repeated edges (2)" in notes


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("007 7\nNA Zoë", ("007", "7", "NA", "Zoë")),
        ("10 9\n9 -1", (-1, 9, 10)),
        ("10 09\n09 1.5", ("1.5", "09", "10")),
        ('"Ann Lee" Bo\nBo Cy', ("Ann Lee", "Bo", "Cy")),
        ("hub leaf\n1 leaf\nhub 2", ("hub", "leaf", "1", "2")),
    ],
)
def test_ids_stay_as_typed(read, text, ids):
    assert read(text)[0].agents == ids


def test_table_is_joined_by_id(read):
    network, notes = read("2 0\n2 1", "group,ID\nb,1\nc,2\nd,3\na,0")
    assert network.roster.attributes["group"] == ("a", "b", "c", "d")
    np.testing.assert_array_equal(matrix(network).sum(1), [1, 1, 2, 0])
    assert "no edges (1)" in notes


@pytest.mark.parametrize(
    ("edges", "nodes", "message"),
    [
        ("", None, "no rows"),
        ("source,target\n", None, "no edges"),
        ("1\n2", None, "two ids"),
        ("# c\n1 2\n1 3 4", None, "line 3: found 3 fields"),
        ("1,2\n3,", None, "line 2: an id is blank"),
        ('1,2\n"3,4\n5",6', None, "line 2.*quotation"),
        ("1 2 1\n2 3 heavy", None, "line 2: 'heavy' is not a weight"),
        ("1 2 {'weight': len('ab')}", None, "not a weight"),
        ("1 2 1\n2 3 -1\n3 4 -2", None, r"line 2.*negative \(2 in all"),
        ("1 2 nan", None, "not finite"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n1 0 1 0", None, "adjacency matrix"),
        (b"a b\nZo\xeb b", None, "line 2.*UTF-8"),
        ("1 2\n2 3", "id,x\n0,1\n1,1\n2,1", "agent 3.*offset"),
        ("1 2", "id,x\n1,1\n2,1\n1,2", "line 4: agent 1 is also on line 2"),
        ("1 2", "1,a\n2,b", "lack a header"),
        ("1 2", "id,x,x\n1,1,1\n2,1,1", "2 columns are called 'x'"),
    ],
)
def test_faults_are_named(read, edges, nodes, message):
    with pytest.raises(InputError, match=message):
        read(edges, nodes)


def test_other_formats_are_not_misread(read):
    with pytest.raises(InputError, match=r"\.mtx"):
        read("%%MatrixMarket\n3 3 1\n1 2 1", name="graph.mtx")


@pytest.mark.skipif("JAXREC_DATA" not in os.environ, reason="JAXREC_DATA names no folder of real networks")
@pytest.mark.parametrize(
    ("name", "agents", "directed_edges"),
    [
        ("congress.edgelist", 475, 13_289),
        ("political-books-edges.csv", 105, 2 * 441),
        ("facebook_combined.txt", 4_039, 2 * 88_234),
        ("github_edges.csv", 37_700, 2 * 289_003),
    ],
)
def test_real_networks_have_their_published_counts(name, agents, directed_edges):
    network, _ = build_network(read_graph(Path(os.environ["JAXREC_DATA"]) / name))
    assert (network.size, len(network.edges)) == (agents, directed_edges)

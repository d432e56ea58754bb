"""Small inputs of the kinds that people have reported against other tools. A slash is a line break."""

import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec import AssumptionError, InputError
from tests.support import adjacency


@pytest.fixture
def read(read):
    return lambda text, *nodes, **keys: read(*(part.replace(" / ", "\n") for part in (text, *nodes)), **keys)


@pytest.fixture
def scenario(tmp_path):
    def scenario(edges, nodes, text):
        for name, content in (("edges.txt", edges), ("nodes.csv", nodes)):
            (tmp_path / name).write_text(content.replace(" / ", "\n"))
        (tmp_path / "s.toml").write_text(f'network.edges = "edges.txt"\nnetwork.nodes = "nodes.csv"\n{text}')
        return jaxrec.read_scenario(tmp_path / "s.toml")

    return scenario


def test_a_pair_both_ways_is_directed(read):
    network, notes = read("a b 0.9 / b a 0.1")
    assert adjacency(network).tolist() == [[0, 0.9], [0.1, 0]] and "read as directed" in notes


@pytest.mark.parametrize("text", ["0 1 {'weight': 0.25}", "0 1 0.25"])
def test_a_dictionary_is_a_weight(read, text):
    assert adjacency(read(text)[0]).tolist() == [[0, 0.25], [0.25, 0]]


def test_each_agent_has_its_own_rows_beliefs(scenario):
    problem = scenario("2 0 / 2 1", "id,x / 1,0.1 / 2,0.2 / 0,0", 'model.beliefs = ["x"]').problem
    assert problem.agents == (0, 1, 2) and adjacency(problem.network).sum(1).tolist() == [1, 1, 2]
    assert problem.dynamics.beliefs.ravel().tolist() == [0, 0.1, 0.2]


def test_offset_ids_are_pointed_out(read):
    with pytest.raises(InputError, match=r"agent 3.*lack beliefs.*offset"):
        read("1 2 / 2 3", "id,x / 0,1 / 1,1 / 2,1")


def test_odd_ids_stay_apart(read):
    assert read("007 7 / NA Zoë")[0].agents == ("007", "7", "NA", "Zoë")


def test_a_zero_is_no_tie(read):
    network, _ = read("ego,alter,tie / 1,2,1 / 1,3,0 / 2,3,1")
    assert adjacency(network).tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_a_european_spreadsheet(read):
    assert adjacency(read("\ufeffSource;Target;Weight\r\na;b;0,5\r\n")[0]).tolist() == [[0, 0.5], [0.5, 0]]


@pytest.mark.parametrize("labels", ["", "a,|b,|c,|d,"])
def test_a_square_table_is_a_matrix(read, labels):
    rows = ["0,1,0,0", "1,0,1,0", "0,1,0,1", "0,0,0,0"]
    body = map("".join, zip((labels or "|||").split("|"), rows, strict=True))
    network, _ = read(" / ".join(["," * bool(labels) + "a,b,c,d", *body]))
    assert network.agents == tuple("abcd")
    assert adjacency(network).tolist() == [list(map(int, row.split(","))) for row in rows]


def test_a_square_table_that_could_be_edges_asks(read):
    with pytest.raises(InputError, match=r"adjacency matrix or an edge list.*network\.format"):
        read("a,b,c / 0,1,1 / 1,0,1 / 1,1,0")


def test_gml_with_a_repeat_and_no_labels(read):
    edges = "edge [ source 1 target 2 weight 2 ] edge [ source 1 target 2 weight 3 ]"
    network, notes = read(f"graph [ directed 1 node [ id 1 ] node [ id 2 ] {edges} ]")
    assert (
        adjacency(network).tolist() == [[0, 3], [0, 0]] and "repeated edges (1), keeping the largest" in notes
    )


def test_pajek_keeps_an_isolated_vertex(read):
    assert adjacency(read("*Vertices 4 / *Edges / 1 2 / 2 3")[0]).sum(1).tolist() == [1, 2, 1, 0]


def test_pajek_with_two_relations_asks(read):
    text = "*Vertices 2 / *Arcs / 1 2 / *Arcs / 2 1"
    with pytest.raises(InputError, match=r"'1'.*'2'.*network\.relation"):
        read(text)
    assert adjacency(read(text, relation=2)[0]).tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize("host", ["gexf.net", "www.gexf.net"])
def test_both_namespaces_of_gexf(read, host):
    graph = '<nodes><node id="a"/><node id="b"/></nodes><edges><edge source="a" target="b"/></edges>'
    network, _ = read(f'<gexf xmlns="http://{host}/1.3" version="1.3"><graph>{graph}</graph></gexf>')
    assert adjacency(network).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    "body", ["pattern general / % 3 3 2 / 2 1 / 3 2", "real general / %3 3 3 / 3 3 1 / 1 2 1 / 2 1 1"]
)
def test_matrix_market_without_its_size_line(read, body):
    with pytest.raises(InputError, match=r"line 3.*commented out"):
        read(f"%%MatrixMarket matrix coordinate {body}")


def test_negative_weights_are_counted(read):
    with pytest.raises(InputError, match=r"line 2.*negative \(2 in all.*network\.negative"):
        read("1 2 1 / 2 3 -1 / 3 4 -2")


def test_following_nobody_is_a_row_of_zeros(read):
    assert adjacency(read("1 2 5", directed=True, normalize="rows")[0]).tolist() == [[0, 1], [0, 0]]


def test_a_huge_weight_is_simulated(read):
    problem = jaxrec.Problem(read("1 2 1e4")[0], beliefs=[1.0, -0.5])
    A = -np.array([[1e4 + 0.3, -1e4], [-1e4, 1e4 + 0.3]])
    rest = np.linalg.solve(A, [-0.3, 0.15])
    expected = rest + scipy.linalg.expm(10 * A) @ ([1, -0.5] - rest)
    np.testing.assert_allclose(jaxrec.simulate(problem).opinions[-1, :, 0], expected, rtol=1e-6)


def test_a_barely_asymmetric_q_is_accepted():
    Q, identity = np.array([[2, 1 + 1e-15], [1, 2]]), np.eye(2)
    expected = scipy.linalg.solve_continuous_are(-identity, identity, (Q + Q.T) / 2, identity)
    np.testing.assert_allclose(jaxrec.riccati(-identity, identity, Q, identity), expected, rtol=1e-12)


def test_pure_consensus_is_not_stable():
    with pytest.raises(AssumptionError, match="stable"):
        jaxrec.lyapunov(np.array([[-1.0, 1], [1, -1]]), np.eye(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model.anchoring = 0", r"anchoring.*\(0, ∞\).* is 0"),
        ("cost.engagement = 3", r"engagement.*2\.89"),
        ("model.coupling = [[1.1]]", r"1\.1"),
    ],
)
def test_broken_assumptions_name_the_culprit(scenario, text, message):
    with pytest.raises(AssumptionError, match=message):
        scenario("1 2", "id / 1 / 2", text)


def test_a_misspelt_key_is_answered(scenario):
    with pytest.raises(InputError, match=r"Did you mean cost\.polarization"):
        scenario("1 2", "id / 1 / 2", "cost.polarisation = 1")

import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.structure.weights import FreeWeights

NETWORK = '[network]\nedges = "edges.csv"\nnodes = "nodes.csv"\n'


@pytest.fixture
def read(tmp_path):
    (tmp_path / "edges.csv").write_text("1,2,2\n2,3,6\n")
    (tmp_path / "nodes.csv").write_text("id,x,y,team\n3,0.3,0.6,b\n1,0.1,0.4,a\n2,0.2,0.5,a\n")

    def read(text, network=NETWORK, **options):
        (tmp_path / "study.toml").write_text(network + text)
        return jaxrec.read_scenario(tmp_path / "study.toml", **options)

    return read


def test_every_key_arrives(read):
    scenario = read(
        """directed = true
        arrow = "influences"
        normalize = "rows"
        [model]
        coupling = [[0.7, 0.3], [0.3, 0.7]]
        anchoring = "y"
        beliefs = ["x", "y"]
        initial = ["y", "x"]
        [cost]
        engagement = "x"
        polarization = [1, 2]
        deviation = ["y", 3]
        effort = 4
        mismatch = 0.5
        coherence = 0.1
        groups = "team"
        [structure]
        blocks = "team"
        mask = [["a", "b"]]
        clusters = [["a", "b"], ["b"]]
        weights = "neutral"
        [design]
        methods = ["h2"]
        solver = "cvxpy"
        disturbance = "x"
        [simulation]
        horizon = 3
        samples = 7"""
    )
    problem, x, y = scenario.problem, [0.1, 0.2, 0.3], [0.4, 0.5, 0.6]
    for found, expected in [
        (problem.network.to_scipy().toarray(), [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
        (problem.dynamics.coupling, [[0.7, 0.3], [0.3, 0.7]]),
        (problem.dynamics.anchoring, y),
        (problem.dynamics.beliefs.T, [x, y]),
        (problem.initial.T, [y, x]),
        (problem.cost.engagement.T, [x]),
        (problem.cost.polarization, [[1, 2]]),
        (problem.cost.deviation.T, [y, [3, 3, 3]]),
        ([problem.cost.effort, problem.cost.mismatch, problem.cost.coherence], [4, 0.5, 0.1]),
        (problem.groups.index, [0, 0, 1]),
        (scenario.structure.mask.indicator().toarray(), [[1, 1], [0, 1]]),
        (scenario.weights.beta, [1, 0.5, 0.5]),
        (scenario.disturbance, np.repeat(x, 2)),
    ]:
        np.testing.assert_array_equal(found, expected)
    assert scenario.structure.clusters == [("a", "b"), ("b",)]
    assert (scenario.methods, scenario.solver, scenario.horizon, scenario.samples) == (("h2",), "cvxpy", 3, 7)
    assert scenario.notes == ()


def test_a_bare_network_gets_announced_defaults(read, tmp_path):
    scenario = jaxrec.read_scenario(tmp_path / "edges.csv")
    assert isinstance(scenario.weights, FreeWeights)
    assert scenario.methods == ("riccati", "dissipativity", "h2")
    direction, beliefs = scenario.notes
    assert "undirected" in direction and "seed 0" in beliefs


def test_a_list_is_by_topic_even_with_as_many_agents(read):
    scenario = read('[model]\nbeliefs = ["x", "y", "x"]', overrides={"cost.effort": [2, 3, 4]})
    np.testing.assert_array_equal(scenario.problem.cost.effort, [[2, 3, 4]])


def test_built_in_karate_is_the_club_of_networkx():
    network = jaxrec.read_scenario("karate").problem.network
    np.testing.assert_array_equal(network.to_scipy().toarray(), nx.to_numpy_array(nx.karate_club_graph()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cost]\npolarisation = 1", "Did you mean cost.polarization"),
        ("[model]\neffort = 1", "Did you mean cost.effort"),
        ("[costs]\neffort = 1", "Did you mean cost.effort"),
        ("[cost]\nzzz = 1", "Choose among cost.engagement"),
        ("[cost]\neffort = true", "cost.effort is True. It must be a finite number"),
        ("[cost]\neffort = nan", "cost.effort is nan"),
        ("[cost]\neffort = [1, 2, 3]", "cost.effort lists 3 topics, but the model has 1"),
        ('directed = "yes"', "network.directed is 'yes'. It must be true or false"),
        ('[structure]\nmask = "neighbours"', "Did you mean 'neighbors'"),
        ("[structure]\nclusters = [[1, 9]]", "block 9"),
        ('[design]\nmethods = ["ricatti"]', "Did you mean 'riccati'"),
        ("[design]\ndisturbance = [1, 2]", "design.disturbance lists 2 numbers"),
        ('[model]\nbeliefs = ["z"]', "model.beliefs cannot .* no attribute 'z'"),
        ('[model]\nbeliefs = ["team"]', "model.beliefs must hold numbers"),
        ("[model]\nanchoring = 0", "anchoring"),
        ("[simulation]\nsamples = 1", "simulation.samples is 1"),
        ("[cost\n", "not valid TOML.*line 4"),
    ],
)
def test_errors_name_file_and_key(read, text, message):
    with pytest.raises(jaxrec.InputError, match=f"study.toml.*{message}"):
        read(text)


def test_missing_files_are_named(read):
    with pytest.raises(jaxrec.InputError, match=r"network\.edges is missing"):
        read("", network="")
    with pytest.raises(jaxrec.InputError, match=r"network\.edges names .*absent"):
        read("", network='[network]\nedges = "absent.csv"')
    with pytest.raises(jaxrec.InputError, match="paper, karate"):
        jaxrec.read_scenario("karat")

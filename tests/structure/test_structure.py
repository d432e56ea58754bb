import networkx as nx
import numpy as np
import pytest

import jaxrec

# Blocks a → b → c form a path and d is isolated; the agents of a and b are interleaved.
BLOCKS = ["a", "b", "a", "c", "b", "d"]
GRAPH = nx.DiGraph({0: [1, 2], 1: [], 2: [], 3: [], 4: [3], 5: []})
PROBLEM = jaxrec.Problem(GRAPH, groups=[0, 1, 0, 2, 3, 4])


def structure(**options):
    return jaxrec.Structure(PROBLEM, **{"blocks": BLOCKS, **options})


@pytest.mark.parametrize(
    ("clusters", "expected"),
    [
        ("edges", ["ab", "bc", "d"]),
        ("neighborhoods", ["ab", "abc", "bc", "d"]),
        ("central", ["abcd"]),
        ([["d", "c", "b"], ["b", "a"]], ["bcd", "ab"]),
    ],
)
def test_covers(clusters, expected):
    made = structure(clusters=clusters)
    assert ["".join(cluster) for cluster in made.clusters] == expected
    assert made.cluster_sizes.tolist() == [sum(block in cluster for block in BLOCKS) for cluster in expected]


@pytest.mark.parametrize(
    ("mask", "reads"), [("own", []), ("neighbors", ["ab", "ba", "bc", "cb"]), ([("d", "a")], ["da"])]
)
def test_masks(mask, reads):
    expected = [[a == b or a + b in reads for b in BLOCKS] for a in BLOCKS]
    assert structure(mask=mask).agent_mask.indicator().toarray().tolist() == expected


def test_what_a_mask_reads_becomes_a_link():
    assert ("a", "d") in structure(mask=[("d", "a")]).clusters


def test_blocks_are_the_groups_by_default():
    assert jaxrec.Structure(PROBLEM).blocks == PROBLEM.groups


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("clusters", ["edges", "neighborhoods"])
def test_agents_without_edges_are_their_own_clusters(agents, clusters):
    made = jaxrec.Structure(jaxrec.Problem(np.zeros((agents, agents))), clusters=clusters)
    assert made.clusters == [(agent,) for agent in range(agents)]


def test_a_structure_depends_on_edges_and_groups_alone():
    assert {structure()} == {structure()} != {structure(mask="own")}
    structure().check_fits(PROBLEM.replace(effort=2.0))
    with pytest.raises(jaxrec.InputError, match="other edges or exposure groups"):
        structure().check_fits(jaxrec.Problem(GRAPH))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": range(6)}, "divide the exposure group 0: its agents 0 and 2"),
        ({"blocks": [[0, 2], [1, 3, 4, 5]]}, "2 values for 6 agents"),
        ({"clusters": [["a", "b", "c"]]}, "Block 'd' is in no cluster"),
        ({"clusters": []}, "Block 'a' is in no cluster"),
        ({"clusters": [["a", "b"], ["c", "d"]]}, "'b' and 'c' interact but share no cluster"),
        ({"clusters": [["a", "z"]]}, "'z', which does not exist"),
        ({"clusters": [["a", "a"]]}, "each once"),
        ({"clusters": ["a", "b"]}, "must list"),
        ({"clusters": "cliques"}, "one of edges"),
        ({"mask": "all"}, "neighbors, own, two-hop"),
        ({"mask": [("a", "b", "c")]}, "pair"),
    ],
)
def test_bad_structures_are_refused(options, message):
    with pytest.raises(jaxrec.InputError, match=message):
        structure(**options)

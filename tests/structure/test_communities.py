import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.model.partition import Partition
from jaxrec.programs.pattern import Pattern
from jaxrec.structure.communities import communities
from jaxrec.structure.cover import Cover
from jaxrec.structure.cover import capped_neighborhoods as capped
from tests.support import reference_problem

GRAPHS = [
    nx.barabasi_albert_graph(300, 2, seed=0),
    nx.star_graph(40),
    nx.complete_graph(20),
    nx.empty_graph(12),
]


def edges_of(graph):
    return Pattern(len(graph), *np.sort(np.array(graph.edges, int).reshape(-1, 2)).T)


def test_planted_communities_are_found():
    found = communities(edges_of(nx.ring_of_cliques(60, 5)), Partition(range(300)))
    np.testing.assert_array_equal(found.index, np.arange(300) // 5)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(("group_size", "limit"), [(1, 1), (1, 8), (3, 7)])
def test_blocks_are_small_repeatable_unions_of_groups(graph, group_size, limit):
    groups = Partition((np.random.default_rng(0).permutation(len(graph)) // group_size).tolist())
    found = communities(edges_of(graph), groups, limit)
    assert found.sizes.max() <= limit
    assert len(set(zip(groups.index, found.index, strict=True))) == len(groups)
    assert found == communities(edges_of(graph), groups, limit)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("limit", [2, 5])
def test_capped_clusters_cover_every_link(graph, limit):
    links = edges_of(graph)
    clusters = [set(cluster) for cluster in Cover(links, capped(links, limit), tuple(graph)).clusters]
    assert max(map(len, clusters)) <= limit
    assert all(any({a, b} <= cluster for cluster in clusters) for a, b in graph.edges)
    assert all({a, *graph[a]} in clusters for a in graph if graph.degree[a] < limit)


def test_an_attribute_of_that_name_wins():
    graph = nx.path_graph(4)
    nx.set_node_attributes(graph, dict(enumerate("abab")), "communities")
    assert jaxrec.Structure(jaxrec.Problem(graph), blocks="communities").blocks.labels == ("a", "b")


def test_scenario_keys():
    keys = {
        "blocks": "communities",
        "max_block_size": 4,
        "clusters": "capped-neighborhoods",
        "max_cluster_size": 3,
    }
    structure = jaxrec.read_scenario("karate", {f"structure.{key}": keys[key] for key in keys}).structure
    assert 1 < structure.blocks.sizes.max() <= 4
    assert max(map(len, structure.clusters)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": "communities", "max_block_size": 2}, "no block may divide a group"),
        ({"blocks": "communities", "max_block_size": 2.5}, "whole number"),
        ({"max_block_size": 8}, "blocks = 'communities'"),
        ({"max_cluster_size": 8}, "capped-neighborhoods"),
        ({"clusters": "capped-neighborhoods", "max_cluster_size": 1}, "at least 2"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.Structure(reference_problem("paper"), **options)

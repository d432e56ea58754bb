import json

import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.structure.weights import FreeWeights

# The neighbourhoods of a and b have the same members.
EDGES = [("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")]


def structure_of(edges=EDGES, clusters="neighborhoods"):
    return jaxrec.Structure(jaxrec.Problem(nx.Graph(edges)), clusters=clusters)


def by_label(structure, weights):
    cover = structure.cover
    clusters = [[] for _ in structure.clusters]
    for cluster, block, value in zip(
        cover.member_cluster, cover.member_block, weights.beta.tolist(), strict=True
    ):
        clusters[cluster].append((cover.labels[block], round(value, 12)))
    for cluster, link, value in zip(
        cover.link_cluster, cover.link_index, weights.theta.tolist(), strict=True
    ):
        ends = cover.labels[cover.links.rows[link]], cover.labels[cover.links.cols[link]]
        clusters[cluster].append(("".join(sorted(ends)), round(value, 12)))
    return sorted(map(sorted, clusters))


@pytest.fixture
def saved(tmp_path):
    structure, random = structure_of(), np.random.default_rng(0)
    cover = structure.cover
    weights = jaxrec.Weights(*(random.uniform(1, 9, len(x)) for x in (cover.member_block, cover.link_index)))
    jaxrec.save_weights(tmp_path / "w.json", structure, weights)
    return tmp_path / "w.json", by_label(structure, weights.normalized(structure))


@pytest.mark.parametrize("clusters", ["neighborhoods", [list(c) for c in ("cba", "dc", "bdca", "abc")]])
def test_order_does_not_matter(saved, clusters):
    path, expected = saved
    other = structure_of([(b, a) for a, b in reversed(EDGES)], clusters)
    assert other.clusters != structure_of().clusters
    assert by_label(other, jaxrec.read_weights(path, other)) == expected


def test_a_scenario_names_a_file_beside_it(saved, tmp_path):
    (tmp_path / "e.txt").write_text("".join(f"{a} {b}\n" for a, b in EDGES))
    (tmp_path / "s.toml").write_text(
        'network.edges = "e.txt"\n[structure]\nclusters = "neighborhoods"\nweights = "w.json"'
    )
    scenario = jaxrec.read_scenario(tmp_path / "s.toml")
    assert by_label(scenario.structure, scenario.weights) == saved[1]
    with pytest.raises(jaxrec.InputError, match=r"structure\.weights must be .* Did you mean 'neutral'"):
        jaxrec.read_scenario(tmp_path / "s.toml", {"structure.weights": "nuetral"})


def test_a_free_split_stays_free(tmp_path):
    jaxrec.save_weights(tmp_path / "w.json", structure_of(), FreeWeights())
    assert isinstance(jaxrec.read_weights(tmp_path / "w.json", structure_of()), FreeWeights)


@pytest.mark.parametrize(
    ("edges", "clusters", "message"),
    [
        (EDGES, "central", "4 clusters, not 1"),
        (EDGES, "edges", "is not one of the clusters"),
        (EDGES[1:], [list(c) for c in ("abc", "abc", "abcd", "cd")], "other links"),
        ([*EDGES[:3], ("c", "e")], "neighborhoods", "block 'd', which does not exist"),
    ],
)
def test_another_structure_is_refused(saved, edges, clusters, message):
    with pytest.raises(jaxrec.InputError, match=f"w.json is for another structure.*{message}"):
        jaxrec.read_weights(saved[0], structure_of(edges, clusters))


@pytest.mark.parametrize(
    ("value", "message"),
    [(0.999, "sum to 1 over the clusters of block 'a'"), (-1, "beta must be in"), ("x", "clusters.0.beta.0")],
)
def test_bad_values_are_refused(saved, value, message):
    content = json.loads(saved[0].read_text())
    content["clusters"][0]["beta"][0][1] = value
    saved[0].write_text(json.dumps(content))
    with pytest.raises(jaxrec.InputError, match=f"w.json.*{message}"):
        jaxrec.read_weights(saved[0], structure_of())


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": 2}', "newer format 2"), *((text, "not a file of weights") for text in ("", "[1]", "{}"))],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "w.json").write_text(text)
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.read_weights(tmp_path / "w.json", structure_of())

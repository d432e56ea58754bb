from functools import cache

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec.cli.main import main
from jaxrec.structure.weights import resolve_weights
from jaxrec.studies import sweep_sizes
from tests.support import (
    GENERAL_COUPLING,
    SYMMETRIC_COUPLING,
    assert_close,
    assert_row_matches_scipy,
    random_graph,
    run_on_two_processes,
)

AGENTS = 8


def problem_on(graph, coupling=GENERAL_COUPLING, **options):
    beliefs = np.random.default_rng(0).uniform(-1, 1, (AGENTS, len(coupling)))
    return jaxrec.Problem(
        jaxrec.Network(graph, normalize="rows"), coupling=coupling, beliefs=beliefs, **options
    )


@cache
def graphs():
    """Directed and weighted, from no edge at all to all of them."""
    return [random_graph(AGENTS, seed, followed) for seed, followed in enumerate((3, 0, 2, 8))]


def swept(values, methods=("riccati",), scenario=None, **options):
    return jaxrec.sweep(scenario or problem_on(graphs()[0]), values, methods, progress=False, **options)


def test_graphs_crossed_with_a_key_agree_with_scipy_and_resume(tmp_path):
    def kill(done, size):
        if done == 3:
            raise KeyboardInterrupt

    values = {"cost.effort": [1.0, 2.0], "network": graphs()}
    with pytest.raises(KeyboardInterrupt):
        jaxrec.sweep(problem_on(graphs()[0]), values, ["riccati"], folder=tmp_path, chunk=3, progress=kill)
    table = swept(values, folder=tmp_path)
    assert table.network.tolist() == [0, 1, 2, 3] * 2
    for point in (0, 2, 7):
        row = table.iloc[point]
        assert_row_matches_scipy(row, problem_on(graphs()[row.network]).replace(effort=row["cost.effort"]))
    assert table.converged.all()
    with pytest.raises(jaxrec.InputError, match="different sweep"):
        swept(values | {"network": graphs()[::-1]}, folder=tmp_path)


class Scaled(jaxrec.AbstractMethod):
    name = "scaled"

    def gain(self, problem, structure):
        return jnp.diag(jnp.repeat(problem.network.degrees(), problem.topics))


class Counted(jaxrec.AbstractMethod):
    name = "counted"

    def gain(self, problem, structure):
        return (
            np.diag(np.repeat(np.bincount(problem.network.edges.rows, minlength=AGENTS), problem.topics)) / 9
        )


@pytest.mark.parametrize(
    ("methods", "split", "options"),
    [
        (["feedforward", Scaled()], "free", {}),
        pytest.param(["sparse-riccati"], "free", {}, marks=pytest.mark.slow),
        ([Counted()], "free", {}),
        pytest.param(["dissipativity", "truncated"], "free", {}, marks=pytest.mark.slow),
        pytest.param(["h2"], "strength", {"coupling": SYMMETRIC_COUPLING}, marks=pytest.mark.slow),
        pytest.param(
            ["dissipativity"], "neutral", {"groups": np.arange(AGENTS) // 2}, marks=pytest.mark.slow
        ),
        pytest.param(["polished"], "free", {}, marks=pytest.mark.slow),
    ],
)
def test_every_method_agrees_with_a_plain_call_on_each_graph(methods, split, options):
    chosen, first = [graphs()[0], graphs()[2]], problem_on(graphs()[3] * np.arange(AGENTS), **options)
    structure = jaxrec.Structure(first)
    weights = resolve_weights(split, first, structure)
    table = swept({"network": chosen}, methods, jaxrec.Scenario(first, structure, weights, (), split=split))
    assert table.converged.all()
    for row, method in zip(table.itertuples(), methods * 2, strict=True):
        problem = problem_on(chosen[row.network], **options)
        design = jaxrec.synthesize(problem, weights=split, method=method)
        assert_close(row.exact_cost, jaxrec.exact_cost(problem, design.controller), 1e-6)
        assert np.isnan(row.bound) if design.bound is None else abs(row.bound / design.bound - 1) < 1e-6


def test_graphs_are_joined_by_id():
    graph = nx.relabel_nodes(nx.DiGraph(graphs()[2]), str)
    shuffled = nx.DiGraph()
    shuffled.add_nodes_from(reversed(list(graph)))
    shuffled.add_edges_from(graph.edges(data=True))
    table = swept({"cost.effort": [1.0, 2.0], "network": [graphs()[2], shuffled] * 2})
    assert_close(table.final_polarization[1], table.final_polarization[0])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([nx.path_graph(8), nx.path_graph(7), nx.path_graph(6)], r"Graph 1 .* lacks the agent 7"),
        ([nx.path_graph(9)], r"Graph 0 .* agent 8 that the scenario lacks"),
        ([np.ones((8, 8)), np.ones((5, 5))], "Graph 1 .* 5 rows"),
        (nx.path_graph(8), "a list of graphs"),
        ([], "one or more"),
        (["ties.csv"], "read_network"),
    ],
)
def test_graphs_that_do_not_fit_are_named(values, message):
    with pytest.raises(jaxrec.InputError, match=message):
        swept({"network": values})


def test_fixed_weights_belong_to_one_graph():
    problem = problem_on(graphs()[0])
    structure = jaxrec.Structure(problem)
    neutral = jaxrec.Weights.neutral(structure)
    own = jaxrec.Weights(neutral.beta * np.arange(1, len(neutral.beta) + 1), neutral.theta)
    with pytest.raises(jaxrec.InputError, match="belong to one graph"):
        swept({"network": graphs()}, ["dissipativity"], jaxrec.Scenario(problem, structure, own, ()))


@pytest.mark.parametrize("family", ["blocks", "small-world", "preferential", "erdos-renyi"])
def test_families_are_seeded_and_have_the_degree_asked_for(family):
    problem = jaxrec.Problem(nx.relabel_nodes(nx.path_graph(200), "agent {}".format))
    first, again, other = (
        jaxrec.random_networks(problem, family, 5, seed=seed, degree=6) for seed in (1, 1, 2)
    )
    assert [set(graph.edges) for graph in first] == [set(graph.edges) for graph in again]
    assert set(first[0].edges) not in (set(first[1].edges), set(other[0].edges))
    assert tuple(first[0]) == problem.agents
    assert abs(np.mean([graph.size() for graph in first]) / 600 - 1) < 0.05


def test_homophily_is_the_share_of_ties_within_blocks():
    problem = jaxrec.Problem(jaxrec.Network(nx.path_graph(200), attributes={"side": np.arange(200) % 3}))
    drawn = jaxrec.random_networks(problem, "blocks", 4, degree=10, blocks="side", homophily=[0.3, 0.9])
    shares = [np.mean([a % 3 == b % 3 for a, b in graph.edges]) for graph in drawn]
    np.testing.assert_allclose(shares, drawn.parameters["network.homophily"], atol=0.05)


def test_less_free_memory_makes_smaller_chunks_with_the_same_results(monkeypatch):
    def chunks_and_costs():
        done = []
        table = jaxrec.sweep(
            problem_on(graphs()[0]), values, ["riccati"], progress=lambda k, _: done.append(k)
        )
        return len(done), table.exact_cost

    values = {"cost.effort": np.linspace(1, 2, 40)}
    roomy, expected = chunks_and_costs()
    monkeypatch.setattr(sweep_sizes, "free_memory", lambda device: 2e4)
    tight, found = chunks_and_costs()
    assert roomy == 1 < tight
    assert_close(found, expected)


def test_plots_show_the_mean_over_graphs_within_a_band():
    rng, at = np.random.default_rng(0), np.repeat([0.5, 0.9], 20)
    best = pd.DataFrame(
        {"network.homophily": at, "network": range(40), "method": "riccati", "converged": True}
    )
    best = best.assign(exact_cost=rng.uniform(1, 2, 40), estimated_cost=np.nan)
    ratios = rng.uniform(1, 2, 40)
    table = pd.concat(
        [best, best.assign(method="h2", exact_cost=best.exact_cost * ratios)], ignore_index=True
    )
    ax = jaxrec.plot.sweep(table, "relative_cost")
    assert_close(ax.lines[0].get_xydata(), [[0.5, ratios[:20].mean()], [0.9, ratios[20:].mean()]])
    heights = ax.collections[0].get_paths()[0].vertices
    assert_close(np.unique(heights[heights[:, 0] == 0.9, 1]), np.quantile(ratios[20:], [0.1, 0.9]))


def write_graphs(folder, sizes):
    for seed, size in enumerate(sizes):
        nx.write_edgelist(nx.random_labeled_tree(size, seed=seed), folder / f"{seed}.txt", data=False)
    return [str(folder / f"{seed}.txt") for seed in range(len(sizes))]


def test_files_on_the_command_line(tmp_path, capsys):
    *files, short = write_graphs(tmp_path, [8, 8, 8, 7])
    command = ["sweep", files[0], "--undirected", "--normalize", "rows", "--methods", "riccati", "--out"]
    assert main([*command, str(tmp_path / "bad"), "--networks", *files, short]) == 2
    assert f"{short} cannot be swept. It lacks the agent" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "out"), "--networks", *files]) == 0
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert table.file.tolist() == files
    last = jaxrec.read_scenario(files[2], {"network.directed": False, "network.normalize": "rows"})
    assert_row_matches_scipy(table.iloc[2], last.problem)
    assert "Over 3 graphs" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_a_family_on_two_processes_equals_one_device(tmp_path):
    family = "--family", "small-world", "--count", 3, "--vary", "network.rewiring=0.1,0.5"
    run_on_two_processes("sweep", "paper", "--methods", "riccati", *family, "--out", tmp_path, devices=2)
    paper = jaxrec.read_scenario("paper")
    expected = swept(
        {"network": jaxrec.random_networks(paper, "small-world", 3, rewiring=[0.1, 0.5])}, scenario=paper
    )
    table = pd.read_csv(tmp_path / "sweep.csv").assign(reason="")
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-10, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to sweep"),
        ("--count 3", "Add --family"),
        ("--vary network.homophily=0.5", "Add --family"),
        ("--vary network=a.csv", "--networks"),
        ("--family lattice", "Choose among"),
        ("--family blocks --count 0", "--count must be"),
        ("--family blocks --vary network.homophily=2", "network.homophily must be"),
        ("--family blocks --vary network.rewiring=0.1", "no parameter 'rewiring'"),
        ("--networks nowhere.csv", "not a file"),
    ],
)
def test_bad_ensembles_on_the_command_line(arguments, message, tmp_path, capsys):
    assert main(["sweep", "paper", *arguments.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err

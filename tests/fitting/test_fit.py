import json
import os
import re
from functools import cache
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec.cli.main import main
from jaxrec.fitting.uncertainty import admissible
from jaxrec.linalg.runs import PackedLaplacian
from jaxrec.model.assumptions import check_coupling
from tests.fitting.simulated import TRUTH, simulated, small_world
from tests.support import GENERAL_COUPLING, assert_close, random_graph, real_network

NETWORK = small_world()


def fitted(table, network=NETWORK, **options):
    return jaxrec.fit(network, table, progress=False, **{"validation": False} | options)


def assert_near_truth(fit, share=0.05, names=TRUTH):
    assert fit.converged
    np.testing.assert_allclose(
        [fit.parameters[name] for name in names], [TRUTH[name] for name in names], share
    )


@cache
def with_validation():
    table, beliefs = simulated(NETWORK)
    return fitted(table, validation=True), table, beliefs


def test_rates_and_beliefs_come_back_and_the_network_matters():
    fit, _, beliefs = with_validation()
    assert_near_truth(fit)
    assert fit.beliefs == "estimated" and fit.network_matters and not fit.undetermined
    assert np.abs(fit.problem.dynamics.beliefs - beliefs).max() < 0.1
    assert fit.noise == pytest.approx(0.01, 0.05) and fit.held_out["model"] == pytest.approx(0.01, 0.1)


def test_without_influence_the_network_does_not_matter():
    fit = fitted(simulated(NETWORK, influence=0.0)[0], validation=True)
    assert fit.network_matters is False and fit.intervals["influence"][0] == 0
    assert fit.held_out["model"] < 0.1 * fit.held_out["no_change"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_intervals_cover_the_truth_and_are_no_wider_than_the_errors():
    fits = [fitted(simulated(NETWORK, seed, at_beliefs=seed % 2)[0]) for seed in range(100)]
    ends, truth = (
        np.array([[fit.intervals[name] for name in TRUTH] for fit in fits]),
        np.array([*TRUTH.values()]),
    )
    covered = (ends[..., 0] < truth) & (truth < ends[..., 1])
    assert np.all(covered.mean(0) >= 0.85)
    assert np.all(np.mean(((ends.mean(2) - truth) / (np.ptp(ends, axis=2) / 4)) ** 2, 0) > 0.4)
    assert np.mean([fit.beliefs == ("estimated", "first")[seed % 2] for seed, fit in enumerate(fits)]) > 0.9


def test_agents_who_are_never_observed_stay_in_the_model():
    table = simulated(NETWORK, at_beliefs=True)[0]
    fit = fitted(table.assign(value=table.value.where(table.agent % 10 > 0)))
    assert_near_truth(fit)
    assert any("12 of the agents were never observed" in note for note in fit.notes)


def test_draws_spread_as_the_intervals_do_and_carry_the_beliefs_along():
    fit, *_ = with_validation()
    draws = fit.draws(2000)
    for name in TRUTH:
        assert np.ptp(np.quantile(draws[name], [0.025, 0.975])) == pytest.approx(
            np.ptp(fit.intervals[name]), 0.1
        )
    # What the data fix is the pull of the beliefs, so stronger anchoring comes with weaker ones.
    assert np.corrcoef(draws["anchoring"], (draws["beliefs"] ** 2).sum((1, 2)))[0, 1] < -0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "coupling", [[[0.8, 0.2], [0.35, 0.65]], GENERAL_COUPLING, np.eye(2), [[0.9, 0.3], [0.1, 0.7]]]
)
def test_a_coupling_of_two_topics_comes_back(coupling):
    fit = fitted(simulated(NETWORK, coupling=coupling)[0])
    assert_near_truth(fit)
    assert np.abs(fit.parameters["coupling"] - np.array(coupling)).max() < 0.02
    assert np.ptp(fit.intervals["coupling"], axis=0).max() < 0.04


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The paper")
def test_topics_keep_their_names_and_too_fast_a_coupling_is_named(tmp_path):
    table = simulated(NETWORK, coupling=[[0.7, 0.3], [0.1, 0.9]], at_beliefs=True)[0]
    fit = fitted(table.assign(topic=np.array(["economy", "climate"])[table.topic], time=table.time / 24))
    assert "smaller unit" in fit.undetermined["coupling"]
    jaxrec.save_fit(fit, tmp_path / "fit")
    (tmp_path / "fit/items.csv").write_text("item,climate,economy\na,0.9,-0.1\n")
    keys = {"platform.catalogue": "items.csv", "platform.interval": 1}
    assert jaxrec.read_scenario(tmp_path / "fit/scenario.toml", keys).problem.platform.catalogue.tolist() == [
        [-0.1, 0.9]
    ]


@pytest.mark.filterwarnings("ignore:The paper assumes")
def test_any_coupling_is_made_admissible():
    rng = np.random.default_rng(0)
    for size, scale in zip(rng.integers(2, 5, 300), rng.choice([1e-3, 0.2, 2], 300), strict=True):
        check_coupling(admissible(np.eye(size) + scale * rng.normal(size=(size, size))))
    assert_close(admissible(GENERAL_COUPLING + 0.2 * np.eye(2)), GENERAL_COUPLING)


@pytest.mark.slow
def test_groups_have_their_own_rates_also_with_raw_weights_and_hubs(tmp_path):
    network, group = jaxrec.Network(nx.barabasi_albert_graph(120, 2, 0)), np.arange(120) % 2
    rates = {
        "influence": np.array([0.1, 0.5]),
        "anchoring": np.array([0.6, 0.2]),
        "responsiveness": np.array([0.4, 1.5]),
    }
    table = simulated(network, at_beliefs=True, **{name: values[group] for name, values in rates.items()})[0]
    fit = fitted(table, network, groups=np.array(["even", "odd"])[group])
    for name, values in rates.items():
        np.testing.assert_allclose([fit.parameters[name]["even"], fit.parameters[name]["odd"]], values, 0.05)
    jaxrec.save_fit(fit, tmp_path / "fit")
    dynamics = jaxrec.read_scenario(tmp_path / "fit/scenario.toml").problem.dynamics
    assert_close(dynamics.drift_matrix().dense(), fit.problem.dynamics.drift_matrix().dense())


def test_short_episodes_with_their_own_times_and_no_recommendations():
    tables = [
        simulated(NETWORK, seed, 3 + seed % 2, 0.0, 0.002, False, at_beliefs=True)[0] for seed in range(6)
    ]
    fit = fitted(
        pd.concat([table.assign(episode=f"q{number}") for number, table in enumerate(tables)]),
        responsiveness=0.3,
    )
    assert_near_truth(fit, names=["influence", "anchoring"])
    assert fit.beliefs == "first" and fit.parameters["responsiveness"] == 0.3
    assert "assumed" in fit.undetermined["responsiveness"] and "responsiveness" not in fit.intervals


@pytest.mark.slow
def test_the_command_writes_a_scenario_that_runs_and_is_judged_over_its_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, table, _ = with_validation()
    names = np.array([f"@user {number}" for number in range(120)])
    ties = NETWORK.to_scipy().tocoo()
    pd.DataFrame({"source": names[ties.row], "target": names[ties.col]}).to_csv("ties.csv", index=False)
    dates = pd.Timestamp("2024-02-20") + pd.to_timedelta(table.time, "D").dt.round("s")
    table.assign(agent=names[table.agent], time=dates).to_csv("seen.csv", index=False, sep=";", decimal=",")
    assert main(["fit", "ties.csv", "--normalize=rows", "--opinions=seen.csv", "--out=model"]) == 0
    saved, scenario = (
        json.loads(Path("model/fit.json").read_text()),
        jaxrec.read_scenario("model/scenario.toml"),
    )
    assert_close(
        [saved["parameters"][name] for name in TRUTH], [fit.parameters[name] for name in TRUTH], 1e-3
    )
    assert saved["network_matters"] is True and saved["held_out"].keys() == {
        "model",
        "no_change",
        "towards_mean",
        "shuffled",
    }
    order = [scenario.problem.agents.index(name) for name in names]
    assert_close(
        scenario.problem.dynamics.equilibrium()[np.array(order)], fit.problem.dynamics.equilibrium(), 1e-3
    )
    assert re.search(r"episodes? of up to \d+ times", Path("model/report.html").read_text())
    assert main(["run", "model/scenario.toml", "--methods=feedforward", "--out=policy"]) == 0
    assert (
        json.loads(Path("policy/summary.json").read_text())["designs"]["feedforward"]["robustness"]["wins"]
        == 1
    )
    assert jaxrec.verify("policy") and "If the model is wrong" in Path("policy/report.html").read_text()
    with pytest.raises(jaxrec.InputError, match=r"another model\.anchoring"):
        jaxrec.read_scenario("model/scenario.toml", {"model.anchoring": 0.5})
    assert main(["run", "model/scenario.toml", "--out=model"]) == 2


@pytest.mark.slow
def test_the_crowds_are_predicted_better_with_their_network():
    network = real_network("crowds_edges.csv", normalize="rows").problem.network
    fit = fitted(Path(os.environ["JAXREC_DATA"], "crowds_opinions.csv"), network, validation=True)
    errors = fit.held_out
    assert fit.network_matters and errors["model"] < min(
        0.79 * errors["no_change"], errors["towards_mean"], errors["shuffled"]
    )


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_network_of_the_twitter_series_does_not_matter():
    network = real_network("edges_twitter.txt", normalize="rows", directed=False).problem.network
    fit = fitted(Path(os.environ["JAXREC_DATA"], "opinion_twitter.txt"), network, validation=True)
    assert fit.network_matters is False and fit.held_out["model"] < 0.8 * fit.held_out["no_change"]


def test_the_packed_laplacian_and_its_transpose():
    graph, vectors = random_graph(40, followed=12), np.random.default_rng(0).normal(size=(40, 3))
    packed, L = PackedLaplacian(jaxrec.Network(graph).to_scipy()), np.diag(graph.sum(1)) - graph
    assert_close(packed.laplacian(vectors), L @ vectors)
    assert_close(jax.linear_transpose(packed.laplacian, vectors)(vectors)[0], L.T @ vectors)

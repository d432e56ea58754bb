"""A user's own policy on a user's own dynamics, through everything that judges a policy."""

import json
import shutil
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.integrate

import jaxrec
from jaxrec.cli.main import main
from tests.support import (
    assert_close,
    assert_gradient,
    printed,
    printed_terms,
    random_controller,
    random_problem,
)

pytestmark = pytest.mark.filterwarnings("ignore:.* is not linear")


class BoundedConfidence(jaxrec.Dynamics):
    width: jax.Array

    def __call__(self, opinions, recommendation):
        nudge = recommendation - opinions
        pull = jnp.exp(-jnp.sum(nudge**2, 1, keepdims=True) / self.width**2 / 2)
        return self.drift(opinions) + self.forcing + pull * nudge


class Explosive(jaxrec.Dynamics):
    def __call__(self, opinions, recommendation):
        return super().__call__(opinions, recommendation) + 5 * opinions**3 + 4 * opinions


class Nudging(eqx.Module):
    strength: jax.Array

    def __call__(self, opinions):
        return opinions - self.strength * jnp.tanh(3 * opinions)


BASE = random_problem()
RESISTING = BASE.replace(dynamics=BoundedConfidence(**vars(BASE.dynamics), width=jnp.array(0.4)))
MINE = jaxrec.Given(Nudging(jnp.array(0.3)), name="mine")


def by_scipy(problem=BASE, strength=0.3, limit=np.inf):
    """The long-run cost, and the opinions at time 10."""
    model = printed(problem)

    def shown(z):
        return np.clip(z - strength * np.tanh(3 * z), -limit, limit)

    def rates(_, z):
        nudge = (shown(z) - z).reshape(-1, 2)
        return model.A_uz @ z + model.d + np.ravel(np.exp(-np.sum(nudge**2, 1, keepdims=True) / 0.32) * nudge)

    path = scipy.integrate.solve_ivp(
        rates, (0, 400), np.ravel(problem.initial), "LSODA", [10, 400], rtol=1e-12, atol=1e-13
    ).y
    terms = printed_terms(model, path[:, 1], shown(path[:, 1]))
    return sum(terms.values()) - 2 * terms["engagement"], path[:, 0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    comparison, folder = jaxrec.compare(RESISTING, ["riccati", MINE]), tmp_path_factory.mktemp("own") / "out"
    jaxrec.save_results(comparison, folder)
    return comparison, folder


def test_it_is_compared_by_simulation_and_nothing_of_the_linear_plant_is_claimed(saved):
    (comparison, folder), (cost, at_horizon) = saved, by_scipy()
    mine, summary = comparison.outcomes["mine"], json.loads((folder / "summary.json").read_text())
    assert_close(mine.long_run_cost, cost, 1e-6)
    assert_close(mine.trajectory.opinions[-1].ravel(), at_horizon, 1e-6)
    assert summary["format"] == 3 and summary["designs"]["mine"]["long_run_cost"] == mine.long_run_cost
    assert_close(summary["uncontrolled"]["long_run_cost"], by_scipy(strength=0)[0], 1e-6)
    for entry in summary["designs"].values():
        assert entry["converged"] and entry["long_run_evaluator"] == "simulation" and not entry["stable"]
        assert entry["exact_cost"] is entry["proved_ratio"] is None
        assert entry["measures"].keys() == {"polarization", "variance", "disagreement", "engagement"}
    report = (folder / "report.html").read_text()
    assert "mine" in report and "your own BoundedConfidence" in report and "is proved stable" not in report


def test_a_folder_keeps_the_arrays_and_verify_says_what_it_could_not_check(saved, tmp_path, capsys):
    with pytest.warns(jaxrec.JaxrecWarning, match="your own BoundedConfidence"):
        results = jaxrec.load_results(saved[1])
    assert results.own_dynamics == {"width": 0.4} and results.designs["mine"].parameters == {"strength": 0.3}
    assert results.designs["mine"].controller is None
    assert_close(
        results.designs["riccati"].controller.gain, saved[0].outcomes["riccati"].design.controller.gain
    )
    assert main(["verify", str(saved[1])]) == 0
    assert (
        "could not check its costs and measures, since the dynamics are your own" in capsys.readouterr().out
    )
    summary = json.loads(
        ((copy := shutil.copytree(saved[1], tmp_path / "copy")) / "summary.json").read_text()
    )
    summary["designs"]["mine"]["stable"] = True
    (copy / "summary.json").write_text(json.dumps(summary))
    assert not jaxrec.verify(copy)


@pytest.mark.slow
def test_it_is_swept_with_metrics():
    metrics = {"spread": lambda z, w: z.std(), "nudge": lambda z, w: jnp.abs(w - z).max()}
    table = jaxrec.sweep(RESISTING, {"model.anchoring": [0.2, 1.0]}, [MINE], metrics=metrics, progress=False)
    assert table.converged.all() and table.exact_cost.isna().all()
    for row in table.itertuples():
        cost, z = by_scipy(BASE.replace(anchoring=row[1]))
        assert_close(
            [row.long_run_cost, row.spread, row.nudge],
            [cost, z.std(), 0.3 * np.tanh(3 * np.abs(z).max())],
            1e-5,
        )


def test_metrics_see_topics_and_not_their_modes():
    problem = jaxrec.Problem(nx.path_graph(4), coupling=[[0.7, 0.3], [0.3, 0.7]])
    table = jaxrec.sweep(
        problem, {"cost.effort": [1.5]}, "riccati", metrics={"first": lambda z, w: w[0, 0]}, progress=False
    )
    controller = jaxrec.synthesize(problem, method="riccati").controller
    assert_close(table["first"][0], jaxrec.simulate(problem, controller).recommendations[-1, 0, 0], 1e-8)
    assert_close(table.long_run_cost[0], jaxrec.long_run_cost(problem, controller), 1e-8)
    for metrics, message in (
        ({"bound": jnp.vdot}, "already has"),
        ({"all": jnp.add}, "one number"),
        ([len], "for each name"),
    ):
        with pytest.raises(jaxrec.InputError, match=message):
            jaxrec.sweep(problem, {"cost.effort": [1.5]}, "riccati", metrics=metrics)


def test_robustness_simulates_each_model():
    found = jaxrec.robustness(RESISTING, MINE, {"influence": [0.5, 2.0]})
    models = [BASE.replace(edge_weights=factor * BASE.network.weights) for factor in (0.5, 2.0)]
    assert_close(found.cost, [by_scipy(model)[0] for model in models], 1e-5)
    assert_close(found.idle_cost, [by_scipy(model, 0)[0] for model in models], 1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_policy_and_in_edge_weights_agrees_with_scipy():
    weights = np.asarray(BASE.network.weights)

    def cost(point):
        return jaxrec.long_run_cost(RESISTING.replace(edge_weights=point[1:]), Nudging(point[0]))

    def reference(point):
        return by_scipy(BASE.replace(edge_weights=point[1:]), point[0])[0]

    assert_gradient(cost, [0.3, *weights], reference, 1e-5, 1e-4)
    points = np.array([[0.1, *weights], [0.5, *2 * weights]])
    assert_close(jax.jit(jax.vmap(cost))(points), list(map(reference, points)), 1e-6)


@pytest.mark.slow
def test_it_runs_on_a_platform_too(tmp_path):
    real = RESISTING.replace(platform=jaxrec.Platform(limits=(-0.1, 0.1), interval=0.2))
    comparison = jaxrec.compare(real, [MINE, "feedforward"])
    assert_close(comparison.outcomes["mine"].long_run_cost, by_scipy(limit=0.1)[0], 1e-5)
    assert np.isnan(comparison.platform.best_cost) and all(
        one.converged for one in comparison.outcomes.values()
    )
    jaxrec.save_results(comparison, tmp_path / "out")
    assert (tmp_path / "out/report.html").exists() and jaxrec.verify(tmp_path / "out").unchecked
    table = jaxrec.sweep(real, {"platform.limits": [0.05, 0.2]}, [MINE], progress=False)
    assert_close(table.long_run_cost, [by_scipy(limit=limit)[0] for limit in (0.05, 0.2)], 1e-5)


def test_a_given_controller_is_proved_saved_and_verified_as_it_is_applied(tmp_path):
    controller = random_controller(BASE.replace(effort=3.0))
    comparison = jaxrec.compare(BASE, [jaxrec.Given(controller, name="other")])
    outcome = comparison.outcomes["other"]
    assert outcome.stable and outcome.performance.exact
    assert_close(outcome.cost, jaxrec.exact_cost(BASE, controller))
    assert_close(outcome.long_run_cost, jaxrec.long_run_cost(BASE, lambda z: controller(z)), 1e-6)
    jaxrec.save_results(comparison, tmp_path / "out")
    assert (verification := jaxrec.verify(tmp_path / "out")) and not verification.unchecked
    assert_close(
        jaxrec.load_results(tmp_path / "out").designs["other"].controller(BASE.initial),
        controller(BASE.initial),
    )


def test_a_method_may_return_any_policy():
    class Towards(jaxrec.AbstractMethod):
        name = "towards"

        def propose(self, task):
            return jaxrec.Proposal(lambda z: jnp.tanh(task.steady_state - z))

    design = jaxrec.synthesize(BASE, method=Towards())
    assert_close(design.controller(BASE.initial), np.tanh(jaxrec.steady_state(BASE) - BASE.initial))
    assert design.converged and not design.stability.stable and not design.aims_at_optimum
    with pytest.raises(jaxrec.InputError, match=r"jaxrec\.Given"):
        jaxrec.compare(BASE, [jnp.tanh])


@pytest.mark.slow
def test_a_diverging_loop_gets_no_verdict_of_the_linear_plant():
    problem = BASE.replace(dynamics=Explosive(**vars(BASE.dynamics)))
    controller = jaxrec.synthesize(problem, method="riccati").controller
    proof = jaxrec.optimality(problem, controller)
    assert not proof.stable and proof.ratio == np.inf and not jaxrec.stability(problem, controller).stable
    assert jaxrec.robustness(problem, controller, {"influence": [0.5, 2.0]}).wins == 0
    table = jaxrec.sweep(problem, {"cost.effort": [1.5]}, ["riccati"], progress=False)
    assert not table.converged.any() and table[["exact_cost", "long_run_cost", "bound"]].isna().all(axis=None)
    with warnings.catch_warnings(action="ignore"):
        outcome = jaxrec.compare(problem, ["dissipativity"]).outcomes["dissipativity"]
    assert not (outcome.converged or outcome.stable) and outcome.bound is outcome.long_run_cost is None
    with pytest.raises(jaxrec.ConvergenceError, match="no long-run cost"):
        jaxrec.long_run_cost(problem, controller)


def test_a_drift_that_is_not_linear_is_found_out():
    class Bent(jaxrec.Dynamics):
        def drift(self, opinions):
            return super().drift(opinions) - 1e-3 * opinions**3

    problem = BASE.replace(dynamics=Bent(**vars(BASE.dynamics)))
    with pytest.warns(jaxrec.JaxrecWarning, match="nothing is proved"):
        assert not jaxrec.optimality(problem, random_controller(BASE)).stable


def test_a_run_whose_simulations_all_failed_exits_with_1(tmp_path, capsys):
    (tmp_path / "ties.txt").write_text("a b\nb c")
    command = ["run", str(tmp_path / "ties.txt"), "--methods", "feedforward", "--out", str(tmp_path / "out")]
    assert main([*command, "--set", "platform.interval=1e-9"]) == 1
    assert "longer interval" in capsys.readouterr().err and (tmp_path / "out/feedforward/gain.npz").exists()


def test_energy_is_plotted_only_about_one_equilibrium():
    runs = {
        name: jaxrec.simulate(BASE, jaxrec.synthesize(BASE, method=name).controller)
        for name in ("myopic", "riccati", "feedforward")
    }
    for reference in ("riccati", None):
        with pytest.warns(jaxrec.JaxrecWarning, match="myopic is about another equilibrium"):
            assert [line.get_label() for line in jaxrec.plot.energy(runs, reference).lines] == [
                "riccati",
                "feedforward",
            ]

import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxrec
from jaxrec import InputError, JaxrecWarning
from jaxrec._warnings import collected
from jaxrec.policies.shared_network import shared_network
from tests.policies.references import on
from tests.resistance.by_hand import Model, club
from tests.support import assert_close

PATH = jaxrec.Problem(nx.path_graph(4), beliefs=[1.0, 0.5, -0.2, -1.0], response=jaxrec.Saturating(0.5))
ADAM, BOLD = optax.adam(0.1), optax.adam(1.0)


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, opinions):
        return jnp.sqrt(self.factor) * opinions


def trained(policy, problem=PATH, **options):
    with collected():
        return jaxrec.train(
            problem, policy, **{"objective": "long-run", "progress": False, "optimizer": BOLD} | options
        )


def test_it_finds_scipys_minimum_although_steps_diverge_and_resumes_after_a_kill(tmp_path):
    best = scipy.optimize.minimize_scalar(
        lambda factor: Model(PATH).settled_cost(lambda z: factor * z, PATH.initial), bounds=(0, 1)
    )
    found = trained(start := Scaled(jnp.array(0.9)))
    assert found.converged and found.history.objective.isna().any() and type(found.policy) is Scaled
    assert_close(found.value, best.fun, 1e-5)
    assert found.value == found.history.objective.min() < found.start_value

    def kill(step, value):
        if step == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(start, checkpoint=tmp_path / "training.npz", progress=kill)
    steps = []
    resumed = trained(
        start, checkpoint=tmp_path / "training.npz", progress=lambda step, _: steps.append(step)
    )
    assert steps[0] == 8 and resumed.history.equals(found.history)
    with pytest.raises(InputError, match="checkpoint of another"):
        trained(Scaled(jnp.array(0.8)), checkpoint=tmp_path / "training.npz")
    with pytest.warns(JaxrecWarning, match="2 steps without converging"):
        short = jaxrec.train(PATH, start, objective="long-run", optimizer=BOLD, max_steps=2, progress=False)
    assert not short.converged


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (eqx.nn.Linear(4, 2, key=jax.random.key(0)), {}, r"agents × topics, \(4, 1\)"),
        (lambda opinions: -opinions, {}, "no arrays to train"),
        (Scaled(jnp.array(-1.0)), {}, "objective is nan at the start"),
        (Scaled(jnp.array(0.0)), {}, "gradient of the objective is not finite"),
        (
            Scaled(jnp.array(1.0)),
            {"objective": "clicks"},
            "objective must be 'total', 'long-run' or a function",
        ),
        (Scaled(jnp.array(1.0)), {"risk": "worst"}, "with ranges or draws"),
        (Scaled(jnp.array(1.0)), {"ranges": {"width": (0, 1)}}, "no ranges of 'width'"),
    ],
)
def test_bad_input_is_named(policy, options, message):
    with pytest.raises(InputError, match=message):
        trained(policy, **options)


def test_the_built_in_policy_starts_as_its_design_and_reads_only_the_mask():
    structure = jaxrec.Structure(PATH)
    design, z = jaxrec.synthesize(PATH, method="sparse-riccati").controller, PATH.initial / 3
    policy = shared_network(PATH, structure.agent_mask, design)
    assert_close(policy(z), design(z))
    policy = eqx.tree_at(lambda old: old.layers[-1][0], policy, replace_fn=jnp.ones_like)
    reads = jax.jit(jax.jacobian(policy))(z)[:, 0, :, 0] != 0
    np.testing.assert_array_equal(reads, structure.agent_mask.indicator().toarray())


def test_stability_over_ranges_is_proved_only_where_it_holds():
    problem = jaxrec.Problem(nx.path_graph(4))
    # Each agent's rate is 0.2 κ less its anchoring.
    policy = jaxrec.Controller.from_gain(problem, -1.2 * np.eye(4) - problem.reduced().cross.dense())
    for ranges, stable in (
        ({"responsiveness": (0.5, 1.4), "influence": (0, 9)}, True),
        ({"responsiveness": (0.5, 1.51)}, False),
        ({"anchoring": (0.199, 1)}, False),
    ):
        assert jaxrec.robustness(problem, policy, ranges=ranges, count=2).stable == stable


@pytest.mark.slow
def test_the_built_in_policy_nears_the_open_loop_optimum_among_nonlinear_peers():
    problem = club(jaxrec.BoundedConfidence(0.3), True, peers=jaxrec.BoundedConfidence(0.5))
    found = trained(None, problem, objective="total", optimizer=None, max_steps=60)
    assert_close(found.value, Model(problem).follow(jax.jit(found.policy), problem.initial, 10)[1], 1e-4)
    assert found.value < 1.01 * 305.03 < found.start_value


@pytest.mark.slow
def test_the_worst_cost_over_widths_is_that_of_the_best_constant_nudge():
    problem, ranges = club(jaxrec.BoundedConfidence(0.3), True), {"response_width": (0.1, 0.5)}
    found = trained(None, problem, ranges=ranges, risk="worst", optimizer=None, max_steps=80)
    policy = jax.jit(found.policy)
    costs = [
        Model(problem.replace(response_width=width)).settled_cost(policy, problem.initial)
        for width in (0.1, 0.3, 0.5)
    ]
    assert max(costs) <= 1.0001 * found.value < 1.02 * 20.96
    assert found.robustness.wins == 1 and not found.robustness.stable
    assert not np.isin(found.robustness.draws["response_width"], np.linspace(0.1, 0.5, 9)).any()


class Switching(jaxrec.AbstractPolicy):
    moment: jax.Array
    level: jax.Array

    def recommend(self, time, opinions, state):
        return jnp.where(time < self.moment, self.level * opinions, opinions)


@pytest.mark.slow
def test_a_switch_in_time_is_trained_by_differences_for_a_users_objective():
    def spread(run):
        return jnp.mean(run.opinions**2)

    start = Switching(jnp.array(1.0), jnp.array(0.5))
    with (
        pytest.warns(JaxrecWarning, match="depends on moment, but has no gradient"),
        pytest.warns(match="converging"),
    ):
        found = jaxrec.train(
            PATH, start, objective=spread, horizon=3, optimizer=ADAM, max_steps=10, progress=False
        )
    assert found.without_gradient == ("moment",) and found.policy.moment > 1.5 and found.policy.level < 0


@pytest.mark.slow
def test_a_catalogue_is_trained_by_differences():
    problem = on(PATH.linear, catalogue=np.linspace(-1, 1, 9), interval=0.25)
    with (
        pytest.warns(JaxrecWarning, match="items has no gradient. In its place"),
        pytest.warns(match="converging"),
    ):
        found = jaxrec.train(
            problem, Scaled(jnp.array(2.0)), horizon=3, optimizer=ADAM, max_steps=12, progress=False
        )
    assert found.policy.factor < 1.3 and found.value < 0.7 * found.start_value


@pytest.mark.slow
def test_the_methods_are_compared_saved_loaded_and_verified(tmp_path):
    keys = {
        "uncertainty.responsiveness": [0.3, 3],
        "uncertainty.count": 12,
        "simulation.resistance_widths": 0,
    }
    (tmp_path / "ties.csv").write_text("source,target\n1,2\n2,3\n3,4\n1,3\n")
    scenario = jaxrec.read_scenario(
        tmp_path / "ties.csv", keys | {"cost.effort": 0.1, "cost.polarization": 2}
    )
    comparison = jaxrec.compare(scenario, ["sparse-riccati", "robust", "trained"])
    nominal, robust, network = comparison.outcomes.values()
    assert robust.robustness.cost.mean() < nominal.robustness.cost.mean()
    assert not np.allclose(robust.design.controller.offset, nominal.design.controller.offset)
    assert not network.stable and not network.robustness.stable
    jaxrec.save_results(comparison, folder := tmp_path / "results")
    loaded, z = jaxrec.load_results(folder), scenario.problem.initial
    for name, outcome in comparison.outcomes.items():
        assert_close(loaded.designs[name].controller(z), outcome.design.controller(z))
    assert (
        jaxrec.verify(folder)
        and (folder / "robust/policy.npz").exists()
        and (folder / "report.html").exists()
    )
    summary = json.loads((folder / "summary.json").read_text())
    summary["designs"]["trained"]["stable"] = True
    (folder / "summary.json").write_text(json.dumps(summary))
    assert not jaxrec.verify(folder)


@pytest.mark.slow
def test_two_devices_give_what_one_does():
    ranges = {"response_width": (0.2, 1.0)}
    script = (
        "import jax; from tests.training.test_train import *; assert jax.device_count() == 2; "
        f"print(trained(Scaled(jnp.array(0.9)), ranges={ranges}, optimizer=ADAM, max_steps=4).value)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    found = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[2]
    )
    assert_close(
        float(found), trained(Scaled(jnp.array(0.9)), ranges=ranges, optimizer=ADAM, max_steps=4).value
    )

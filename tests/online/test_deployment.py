import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from gymnasium.utils.env_checker import check_env

import jaxrec
from jaxrec import InputError
from jaxrec.results.plain_policy import plain_arrays
from tests.policies.references import best_by_cvxpy, karate, on, policy_for
from tests.support import assert_close, printed, random_problem


def advanced(problem, z, w, dt):
    """Linear users under held recommendations, by the matrix exponential."""
    model, size = printed(problem), problem.states
    system = np.zeros((size + 1, size + 1))
    system[:size] = np.column_stack([model.A_uz - np.eye(size), model.d + np.ravel(w)])
    return (scipy.linalg.expm(dt * system) @ np.append(z, 1))[:size].reshape(z.shape)


def test_hidden_beliefs_are_learnt_from_uneven_readings_with_gaps():
    problem, rng = on(karate(), knows_beliefs=False), np.random.default_rng(0)
    policy, (target, shown, _) = policy_for(problem), best_by_cvxpy(karate())
    # It is told other beliefs, which it must not read.
    online = jaxrec.deploy(problem.replace(beliefs=np.zeros(34)), policy)
    step, z, dt = jax.jit(online.step), np.asarray(problem.initial), 0.0
    state = online.init(z)
    for _ in range(200):
        state, w = step(state, np.where(rng.random(z.shape) < 0.1, np.nan, z), dt)
        z = advanced(karate(), z, w, dt := rng.uniform(0.02, 0.3))
    assert_close(z, target, 1e-4)
    assert_close(state.policy.beliefs, problem.dynamics.beliefs, 1e-4)
    # The policy's own methods plan for what it has learnt too.
    assert_close(policy.recommend(0.0, z, state.policy), shown, 1e-3)


class Integrating(jaxrec.AbstractPolicy):
    def start(self, opinions):
        return jnp.zeros_like(opinions)

    def rate(self, time, opinions, shown, state):
        return opinions - state

    def recommend(self, time, opinions, state):
        return state


NAMED = jaxrec.Problem(nx.path_graph("abc"), beliefs=[1.0, 0.0, -1.0])


def test_a_state_is_integrated_and_the_exported_program_does_the_same():
    online, z = jaxrec.deploy(NAMED, Integrating()), np.asarray(NAMED.initial)
    assert_close(online.step(online.init(z), z, 2.0)[1], (1 - np.exp(-2)) * z, 1e-4)
    init, step = (jax.export.deserialize(part.serialize()) for part in online.export())
    assert_close(step.call(init.call(z), z, 2.0)[1], online.step(online.init(z), z, 2.0)[1])


def test_the_platform_is_kept_between_calls():
    problem = on(NAMED, catalogue=[0.0, 1.0], interval=1.0, reach=["a", "b"])
    online, z = jaxrec.deploy(problem, lambda z: 0.26 + 0 * z), np.asarray(NAMED.initial)
    state, shown = online.init(z), []
    for dt in [0.0] + [0.5] * 15:
        state, w = online.step(state, z, dt)
        shown.append(np.ravel(w))
    np.testing.assert_array_equal(shown[::2], shown[1::2])
    np.testing.assert_array_equal(np.mean(shown, 0), [0.25, 0.25, -1])


def test_readings_are_joined_by_id_and_a_gap_keeps_the_last():
    online = jaxrec.deploy(NAMED, lambda z: 2 * z)
    state = online.init({"c": 3, "a": 1, "b": 2})
    assert_close(online.step(state, pd.Series({"c": 5.0, "a": np.nan}), 0.1)[1], [[2], [4], [10]])
    for readings, dt, message in (
        ({"a": 1, "d": 2}, 0.1, "reading for 'd', who is no agent"),
        ({"a": [1, 2]}, 0.1, "one reading of 'a'"),
        (np.zeros(4), 0.1, "a row for each of the 3 agents"),
        (np.zeros(3), -1.0, "dt must be the time since the last call"),
    ):
        with pytest.raises(InputError, match=message):
            online.step(state, readings, dt)


def applied(saved, z):
    F = scipy.sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), (z.size, z.size))
    return np.clip(saved["f"] - F @ z.ravel(), saved["low"], saved["high"]).reshape(z.shape)


def test_the_saved_arrays_give_the_saved_recommendations(tmp_path):
    structure = jaxrec.Structure(problem := random_problem())
    scenario = jaxrec.Scenario(
        problem, structure, jaxrec.Weights.neutral(structure), ("riccati",), resistance_widths=0
    )
    jaxrec.save_results(jaxrec.compare(scenario), tmp_path)
    saved, run = dict(np.load(tmp_path / "riccati/policy.npz")), np.load(tmp_path / "riccati/trajectory.npz")
    assert_close([applied(saved, z) for z in run["opinions"]], run["recommendations"])
    np.savez(tmp_path / "riccati/policy.npz", **saved | {"f": -saved["f"]})
    assert [check.name for check in jaxrec.verify(tmp_path).checks if not check.holds] == ["policy.npz"]


def test_the_arrays_keep_limits_and_reach():
    problem, z = (
        on(random_problem(), limits=(-0.1, 0.2), reach=[0, 3, 4]),
        np.random.default_rng(0).normal(size=(7, 2)),
    )
    for policy in (policy_for(problem), policy_for(problem.ideal)):
        online = jaxrec.deploy(problem, policy)
        assert_close(applied(plain_arrays(problem, policy), z), online.step(online.init(z), z, 0.0)[1])


@pytest.mark.filterwarnings("ignore:.*(normalized|unconventional shape)")
def test_the_environment_passes_gymnasiums_check_and_follows_the_exponential():
    environment = jaxrec.gym_environment(on(NAMED, limits=(-0.5, 0.5)), interval=0.5, horizon=1.0)
    check_env(environment, skip_render_check=True)
    z, action = environment.reset(seed=0)[0], np.array([[1.0], [0.2], [0.0]])
    after, reward, _, truncated, info = environment.step(action)
    assert_close(after, advanced(NAMED, z, info["shown"], 0.5), 1e-6)
    assert_close(info["shown"], [[0.5], [0.2], [0.0]])
    assert_close(info["effort"], 0.5 * 1.5 * 0.29)
    assert_close(
        -reward,
        sum(info[term] for term in ("polarization", "deviation", "effort", "mismatch")) - info["engagement"],
    )
    assert not truncated and environment.step(action)[3]


def test_the_state_space_is_the_printed_plant_in_w():
    system, model = jaxrec.state_space(random_problem()), printed(random_problem())
    assert_close(system.A, model.A_uz - np.eye(14))
    assert_close(system.B, np.eye(14))

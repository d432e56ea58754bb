import control
import jax
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec import thresholds
from tests.policies.references import best_by_cvxpy, final_rate, karate, on, policy_for
from tests.support import assert_close, printed, reference_problem


@pytest.mark.parametrize(
    ("constraints", "best", "naive"),
    [
        ({}, 7.0791, 7.0791),
        ({"reach": [0, 32, 33]}, 13.1862, 15.5344),
        ({"limits": (0.05, 1)}, 9.1407, 9.1410),
        ({"knows_beliefs": False}, 7.0791, 9.3774),
    ],
)
def test_the_best_possible_cost_is_reached_in_simulation(constraints, best, naive):
    problem = on(karate(), **constraints)
    ideal = karate() if problem.platform.knows_beliefs else karate().replace(beliefs=0.0)
    for policy, expected in ((policy_for(problem), best), (policy_for(ideal), naive)):
        assert abs(final_rate(jaxrec.simulate(problem, policy, times=[50, 60.0])) - expected) < 1e-4


@pytest.mark.parametrize("method", ["riccati", pytest.param("sparse-riccati", marks=pytest.mark.slow)])
def test_hidden_beliefs_change_nothing_at_first_and_are_learnt(method):
    constraints = {"knows_beliefs": False, "limits": (-0.1, 0.15), "reach": [1, 2, 4, 7, 9, 10]}
    first = reference_problem("general")
    problems = first, first.replace(beliefs=np.random.default_rng(0).uniform(-1, 1, first.initial.shape))
    policies = [policy_for(on(problem, **constraints), method) for problem in problems]
    for ours, theirs in zip(*map(jax.tree.leaves, policies), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    for problem in problems:
        run = jaxrec.simulate(on(problem, **constraints), policies[0], times=[0, 60.0])
        assert_close(run.recommendations[0], policies[1](first.initial))
        assert_close(run.opinions[-1], best_by_cvxpy(problem, **constraints)[0], 1e-4)
        assert_close(run.state.beliefs[-1], problem.dynamics.beliefs, 1e-5)


def test_learning_reads_only_those_whom_an_agent_follows():
    estimator, z = policy_for(on(karate(), knows_beliefs=False), "feedforward").estimator, karate().initial
    reads = jax.jacfwd(lambda seen: sum(estimator.rate(seen, z, estimator.start(z))))(z)[:, 0, :, 0] != 0
    np.testing.assert_array_equal(reads, (karate().network.to_scipy().toarray() + np.eye(34)) != 0)


@pytest.mark.parametrize("knows", [True, False])
@pytest.mark.parametrize("observed", [None, [2, 3, 7, 11]])
def test_the_kalman_gain_is_python_controls(observed, knows):
    problem, reach = reference_problem("general"), [1, 2, 3, 8]
    model, size = printed(problem), problem.states
    A = model.A_uz - np.diag(np.repeat(np.isin(problem.agents, reach), 2))
    H = np.eye(size)[np.repeat(np.isin(problem.agents, observed or problem.agents), 2)]
    pull = np.kron(np.diag(problem.dynamics.anchoring), np.eye(2))
    V = np.zeros((size, 0)) if knows else scipy.linalg.orth((H @ np.linalg.solve(A, pull)).T)
    F = np.pad(np.hstack([A, pull @ V]), ((0, V.shape[1]), (0, 0)))
    identity = np.eye(len(F))
    gain = control.lqe(F, identity, H @ identity[:size], 0.2**2 * identity, 0.05**2 * np.eye(len(H)))[0]
    real = on(problem, reach=reach, observed=observed, noise=0.05, volatility=0.2, knows_beliefs=knows)
    assert_close(policy_for(real).estimator.gain, scipy.linalg.block_diag(np.eye(size), V) @ gain, 1e-8)


@pytest.mark.slow
def test_what_cannot_be_observed_stays_at_its_prior():
    observed = [0, 5, 20, 33]
    problem = on(karate(), observed=observed, knows_beliefs=False)
    run, model = jaxrec.simulate(problem, policy := policy_for(problem), times=[0, 150.0]), printed(karate())
    traces = np.linalg.inv(model.A_uz - np.eye(34))[observed]
    projection = np.linalg.pinv(traces) @ traces
    assert_close(run.state.beliefs[-1], projection @ problem.dynamics.beliefs, 1e-4)
    assert_close(policy.estimator.uncertainty.beliefs[:, 0] ** 2, (1 - np.diag(projection)) / 3, 1e-8)
    other = problem.replace(initial=problem.initial.at[7].set(5.0))
    assert_close(jaxrec.simulate(other, policy, times=[0, 150.0]).recommendations[0], run.recommendations[0])


@pytest.mark.slow
@pytest.mark.parametrize("dense_states", [600, 5])
def test_the_uncertainty_that_is_reported_is_what_noise_leaves(dense_states, monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE_STATES", dense_states)
    problem = on(karate(), noise=0.02, knows_beliefs=False, limits=(-0.3, 0.3))
    policy = policy_for(problem, "feedforward")
    run = jaxrec.simulate(problem, policy, times=np.linspace(40, 240, 101), seed=3)
    truths = run.opinions, problem.dynamics.beliefs
    for estimate, truth, claimed in zip(run.state, truths, policy.estimator.uncertainty, strict=True):
        assert np.sqrt(np.mean((estimate - truth) ** 2) / np.mean(claimed**2)) == pytest.approx(1, abs=0.1)
    assert np.abs(run.opinions.mean(0) - jaxrec.steady_state(problem)).max() < 0.01

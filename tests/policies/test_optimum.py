import itertools

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec import thresholds
from jaxrec.analysis.constrained_optimum import constrained_optimum
from jaxrec.linalg import constrained
from tests.policies.references import best_by_cvxpy, joint_weight, karate, on
from tests.support import assert_close, assert_gradient, printed, random_problem, reference_problem

TRIANGLE = [[-0.2, -0.1], [0.1, -0.1], [0.0, 0.15], [0.0, 0.0]]


@pytest.mark.parametrize(
    "constraints",
    [
        {"limits": (-0.05, 0.1)},
        {"limits": (0.1, 0.1)},
        {"reach": [1, 4, 9]},
        {"reach": [2, 3, 5, 11], "limits": (0.0, np.inf)},
        {"opinion_limits": (-0.05, 0.05)},
        {"opinion_limits": (-0.15, 0.15), "reach": [1, 2, 3, 5, 6, 8, 10, 11], "limits": (-1, 1)},
        {"catalogue": TRIANGLE, "interval": 0.1, "reach": [1, 2, 3, 4, 7, 8]},
    ],
)
def test_steady_states_agree_with_cvxpy_on_the_general_problem(constraints):
    problem = reference_problem("general")
    expected = best_by_cvxpy(problem, **constraints)[0]
    assert np.abs(expected - jaxrec.steady_state(problem)).max() > 1e-3
    # With a catalogue, the convex program is that of its hull, which the prices and old folders use.
    assert_close(constrained_optimum(on(problem, **constraints)).opinions, expected, 1e-6)


def random_constraints(rng, agents):
    return {
        "reach": rng.choice(agents, rng.integers(2, agents + 1), replace=False).tolist(),
        "limits": np.sort(rng.uniform(-1, 1, 2) + np.array([-0.5, 0.5])).tolist(),
        "opinion_limits": (-rng.uniform(0.05, 0.6), rng.uniform(0.05, 0.6)),
    }


@pytest.mark.parametrize("route", ["dense", pytest.param("iterated", marks=pytest.mark.slow), "careful"])
def test_random_platforms_get_the_optimum_or_are_called_impossible(route, monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE_STATES", {"dense": 600, "iterated": 5, "careful": 599}[route])
    monkeypatch.setattr(constrained, "_FULL_STEPS", 0 if route == "careful" else constrained._FULL_STEPS)
    possible = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        cheap = {"effort": 0.01, "mismatch": 0.01, "engagement": 0.0} if seed % 2 else {}
        problem = random_problem(seed=seed).replace(**{name: np.full((7, 2), x) for name, x in cheap.items()})
        constraints = random_constraints(rng, 7)
        possible.append(expected := best_by_cvxpy(problem, **constraints))
        if expected is None:
            with pytest.raises(jaxrec.JaxrecError, match="opinion_limits"):
                jaxrec.steady_state(on(problem, **constraints))
        else:
            assert_close(jaxrec.steady_state(on(problem, **constraints)), expected[0], 1e-5)
    assert {found is None for found in possible} == {True, False}


@pytest.mark.slow
def test_a_large_directed_network_with_groups_and_a_catalogue():
    problem = random_problem(302)
    constraints = {"catalogue": TRIANGLE, "interval": 0.1, "reach": list(range(0, 302, 2))}
    within_hull = constrained_optimum(on(problem, **constraints)).opinions
    assert_close(within_hull, best_by_cvxpy(problem, **constraints)[0], 1e-5)


@pytest.mark.slow
def test_gradients_reach_the_limits_and_the_cost():
    def polarization(x):
        problem = on(random_problem().replace(effort=x[0]), limits=(x[1], x[2]), reach=[0, 1, 2, 5])
        return (jaxrec.steady_state(problem) ** 2).sum()

    assert_gradient(polarization, [1.5, -0.03, 0.05], jax.jit(polarization), 1e-5)


@pytest.mark.parametrize("method", ["riccati", "sparse-riccati"])
def test_the_gain_for_a_reach_is_that_of_its_plant(method):
    problem, reach = reference_problem("general"), [1, 4, 5, 9]
    model, size = printed(problem), problem.states
    reached = np.repeat(np.isin(problem.agents, reach), 2)
    inputs = np.eye(size)[:, reached]
    # (z, w) from z and the recommendations to those reached.
    lift = np.block([[np.eye(size), 0 * inputs], [np.diag(~reached), inputs]])
    weight, A = lift.T @ joint_weight(model) @ lift, model.A_uz - np.diag(reached)
    Q, N, R = weight[:size, :size], weight[:size, size:], weight[size:, size:]
    best = np.linalg.solve(R, inputs.T @ scipy.linalg.solve_continuous_are(A, inputs, Q, R, s=N) + N.T)
    policy = jaxrec.synthesize(on(problem, reach=reach), method=method).controller
    F = np.asarray(policy.gain + policy.cross.dense())
    assert_close(F[~reached], -np.eye(size)[~reached])

    def cost(F):
        loop = np.vstack([np.eye(size), -F])
        return np.trace(scipy.linalg.solve_continuous_lyapunov((A - inputs @ F).T, -loop.T @ weight @ loop))

    assert cost(F[reached]) < (1 + 1e-10 if method == "riccati" else 1.001) * cost(best)


def greedy_by_cvxpy(problem, count, **constraints):
    chosen, costs = [], []
    for _ in range(count):
        others = [agent for agent in problem.agents if agent not in chosen]
        cost, agent = min(
            (best_by_cvxpy(problem, [*chosen, agent], **constraints)[2], agent) for agent in others
        )
        chosen, costs = [*chosen, agent], [*costs, cost]
    return chosen, costs


@pytest.mark.parametrize("constraints", [{}, {"limits": (-0.02, 0.05)}, {"limits": (0.2, 0.4)}])
@pytest.mark.parametrize("dense_states", [600, 5])
def test_the_choice_of_agents_is_greedy_selections(constraints, dense_states, monkeypatch):
    problem = reference_problem("general")
    chosen, costs = greedy_by_cvxpy(problem, 4, **constraints)
    monkeypatch.setattr(thresholds, "DENSE_STATES", dense_states)
    found = jaxrec.choose_reach(on(problem, reach=4, **constraints))
    assert list(found.agents) == chosen and found.exhaustive
    assert_close(found.costs[1:], costs, 1e-7)


def test_three_members_of_the_karate_club():
    found = jaxrec.choose_reach(karate(), 3)
    assert set(found.agents) == {0, 32, 33}
    assert_close(found.costs[[0, 3]], [21.7374, 13.1862], 1e-5)
    assert_close(
        jaxrec.steady_state(on(karate(), reach=3)), jaxrec.steady_state(on(karate(), reach=[33, 0, 32]))
    )


def test_the_choice_does_not_read_hidden_beliefs():
    other = karate().replace(beliefs=np.eye(34)[16])
    first, second = (
        jaxrec.choose_reach(on(problem, knows_beliefs=False), 4) for problem in (karate(), other)
    )
    assert first.agents == second.agents
    assert jaxrec.choose_reach(other, 4).agents != second.agents


def test_those_observed_are_spread_over_parts_that_tell_nothing_of_each_other():
    graph = nx.disjoint_union_all([nx.complete_graph(size) for size in (6, 4, 3)])
    seen = jaxrec.synthesize(
        on(jaxrec.Problem(graph), observed=3), method="feedforward"
    ).controller.platform.observed
    assert [int(seen[start:end].sum()) for start, end in itertools.pairwise((0, 6, 10, 13))] == [1, 1, 1]

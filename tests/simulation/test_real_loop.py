import cvxpy as cp
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxrec
from jaxrec.model.cost import TERMS
from tests.policies.references import joint_weight, karate, on, policy_for
from tests.support import (
    assert_close,
    assert_gradient,
    printed,
    printed_terms,
    random_controller,
    random_graph,
    random_problem,
)


def by_scipy(rates, start, end, state):
    return scipy.integrate.solve_ivp(rates, (start, end), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_holding_clipping_and_reach_are_as_in_scipy(solver):
    problem, reach = random_problem(), [0, 2, 3, 6]
    model, controller, reached = (
        printed(problem),
        random_controller(problem),
        np.repeat(np.isin(range(7), reach), 2),
    )
    state = np.append(problem.initial, np.zeros(6))
    for start in (0, 0.4, 0.8):
        held = np.clip(controller(state[:14]), -0.3, 0.2)

        def rates(_, state, held=held):
            z, w = state[:14], np.where(reached, held, state[:14])
            return np.append(model.A_uz @ z + model.d + w - z, list(printed_terms(model, z, w).values()))

        state = by_scipy(rates, start, min(start + 0.4, 1), state)
    real = on(problem, reach=reach, limits=(-0.3, 0.2), interval=0.4)
    run = jaxrec.simulate(real, controller, horizon=1.0, samples=4, solver=solver)
    assert_close(run.opinions[-1].ravel(), state[:14], 1e-6)
    assert_close([run.costs[term][-1] for term in TERMS], state[14:], 1e-6)
    assert_close(run.recommendations[-1].ravel(), np.where(reached, held, state[:14]), 1e-6)
    assert run.saturated and not run.linear


def test_only_items_are_shown_and_mean_opinions_are_near_the_optimum():
    problem = on(karate(), catalogue=[-0.5, 0, 0.5], interval=0.05)
    run = jaxrec.simulate(problem, policy_for(problem), horizon=30.0, samples=601)
    assert set(np.unique(run.recommendations)) == {-0.5, 0, 0.5}
    assert np.abs(run.opinions[300:].mean(0) - jaxrec.steady_state(problem)).max() < 0.002


@pytest.mark.slow
def test_items_on_two_topics_keep_the_limits_and_mix_to_the_optimum():
    items = [[-0.2, -0.1], [0.1, -0.1], [0.0, 0.15], [0.0, 0.0]]
    problem = on(random_problem(), catalogue=[[0.9, 0.0], *items], limits=(-0.5, 0.5), interval=0.05)
    run = jaxrec.simulate(problem, policy_for(problem), horizon=30.0, samples=601)
    assert all(item in items for item in np.unique(run.recommendations.reshape(-1, 2), axis=0).tolist())
    assert np.abs(run.opinions[300:].mean(0) - jaxrec.steady_state(problem)).max() < 0.002


def test_myopic_minimizes_the_present_cost():
    ideal = random_problem().replace(coherence=5.0)
    model, z, reached = printed(ideal), np.ravel(ideal.initial), np.repeat(np.arange(7) != 3, 2)
    w = cp.Variable(14)
    objective = cp.Minimize(cp.quad_form(cp.hstack([z, w]), joint_weight(model)))
    cp.Problem(objective).solve(cp.CLARABEL)
    design = jaxrec.synthesize(ideal, method="myopic")
    assert_close(design.controller(z), w.value, 1e-7)
    assert_close(
        jaxrec.simulate(ideal, design.controller, horizon=60.0).opinions[-1], design.steady_state, 1e-8
    )
    cp.Problem(objective, [w[reached] <= 0.05, w[reached] >= -0.2, w[~reached] == z[~reached]]).solve(
        cp.CLARABEL
    )
    real = on(ideal, limits=(-0.2, 0.05), reach=[0, 1, 2, 4, 5, 6])
    assert_close(policy_for(real, "myopic")(z), w.value, 1e-5)


def test_the_network_changes_at_the_given_times():
    problem, graphs = random_problem(), {0.5: random_graph(7, 1), 1.25: random_graph(7, 2)}
    controller, z = random_controller(problem), problem.initial
    run, total = jaxrec.simulate(problem, controller, horizon=2.0, samples=3, changes=graphs), 0
    for graph, length in zip([problem.network, *graphs.values()], (0.5, 0.75, 0.75), strict=True):
        dynamics = {name: getattr(problem.dynamics, name) for name in ("coupling", "anchoring", "beliefs")}
        phase = jaxrec.Problem(graph, cost=problem.cost, groups=problem.groups, initial=z, **dynamics)
        part = jaxrec.simulate(phase, controller, horizon=length, samples=2)
        z, total = part.opinions[-1], total + part.total_cost[-1]
    assert_close(run.opinions[-1], z, 1e-6)
    assert_close(run.total_cost[-1], total, 1e-6)
    with pytest.raises(jaxrec.InputError, match=r"time 1 cannot be used. It lacks the agent 6"):
        jaxrec.simulate(problem, controller, changes={1: nx.path_graph(6)})


@pytest.mark.slow
def test_beliefs_stay_learnt_when_the_network_changes():
    problem = on(karate(), knows_beliefs=False, limits=(-0.3, 0.3))
    run = jaxrec.simulate(problem, policy_for(problem), changes={5: nx.cycle_graph(34)})
    assert np.abs(run.opinions[-1] - run.opinions[100]).max() > 0.05
    assert np.abs(run.state.beliefs[80:] - problem.dynamics.beliefs).max() < 1e-5


class Integrating(jaxrec.AbstractPolicy):
    strength: jax.Array

    def start(self, opinions):
        return {"sum": opinions, "shown": 0}

    def rate(self, time, opinions, shown, state):
        return {"sum": opinions, "shown": shown.mean()}

    def recommend(self, time, opinions, state):
        return -self.strength * state["sum"] * jnp.cos(time)


def test_a_users_policy_has_a_state_and_the_time():
    problem = random_problem()
    model = printed(problem)

    def rates(time, state):
        z, w = state[:14], np.clip(-0.7 * state[14:28] * np.cos(time), -0.2, 0.2)
        return np.r_[model.A_uz @ z + model.d + w - z, z, w.mean()]

    expected = by_scipy(rates, 0, 3, np.r_[problem.initial.ravel(), problem.initial.ravel(), 0])
    run = jaxrec.simulate(problem, Integrating(jnp.array(0.7)), horizon=3.0, saturation=(-0.2, 0.2))
    assert_close(
        np.r_[run.opinions[-1].ravel(), run.state["sum"][-1].ravel(), run.state["shown"][-1]], expected, 1e-5
    )


@pytest.mark.slow
def test_gradients_pass_through_a_held_policy():
    problem = on(random_problem(), interval=0.25, reach=[0, 1, 2])

    def cost(strength):
        return jaxrec.simulate(
            problem, Integrating(strength), horizon=1.0, samples=2, solver="explicit", max_steps=64
        ).total_cost[-1]

    assert_gradient(cost, 0.7, jax.jit(cost), 1e-5)


def test_a_policy_of_the_wrong_shape_or_an_option_that_cannot_be_honoured_is_refused():
    class Forgetful(Integrating):
        def rate(self, time, opinions, shown, state):
            return opinions

    problem = on(random_problem(), limits=(-1, 1))
    for controller, options, message in (
        (Forgetful(1.0), {}, "shape of the state"),
        (jnp.tanh, {"saturation": (0, 1)}, "belongs there"),
        (jnp.tanh, {"changes": {-1: problem.network}}, "from 0 on"),
    ):
        with pytest.raises(jaxrec.InputError, match=message):
            jaxrec.simulate(problem, controller, **options)
    with pytest.raises(jaxrec.TooLargeError, match="longer interval"):
        jaxrec.simulate(on(problem, interval=1e-9), jnp.tanh)

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from tests.policies.references import karate, on, policy_for
from tests.support import (
    assert_close,
    assert_gradient,
    printed,
    printed_terms,
    random_controller,
    random_problem,
)


def at_equilibrium(problem, F, f):
    """The cost under w = f − F z, by NumPy."""
    model = printed(problem)
    z = np.linalg.solve(model.A_uz - np.eye(len(F)) - F, -model.d - f)
    terms = printed_terms(model, z, f - F @ z)
    return sum(terms.values()) - 2 * terms["engagement"]


def affine_form(controller):
    return np.asarray(controller.gain + controller.cross.dense()), -np.asarray(controller.offset)


def test_the_karate_club_has_the_published_costs():
    assert_close(jaxrec.long_run_cost(karate()), 21.7374, 1e-5)
    assert_close(jaxrec.long_run_cost(karate(), policy_for(karate())), 7.0791, 1e-5)
    real = on(karate(), reach=[0, 32, 33])
    assert_close(jaxrec.long_run_cost(real, policy_for(real)), 13.1862, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_formula_and_simulation_agree_with_numpy(seed):
    problem = random_problem().replace(beliefs=np.random.default_rng(seed).normal(size=(7, 2)))
    controller = random_controller(problem, seed)
    expected = at_equilibrium(problem, *affine_form(controller))
    assert_close(jaxrec.long_run_cost(problem, controller), expected)
    assert_close(jaxrec.long_run_cost(problem, Wrapped(controller)), expected, 1e-6)


class Wrapped(eqx.Module):
    controller: jaxrec.Controller

    def __call__(self, opinions):
        return self.controller(opinions)


def test_the_formula_works_under_jit_vmap_and_grad_in_edge_weights():
    problem, controller = random_problem(), random_controller(random_problem())
    weights = np.asarray(problem.network.weights)

    def cost(weights):
        return jaxrec.long_run_cost(problem.replace(edge_weights=weights), controller)

    def reference(weights):
        return at_equilibrium(problem.replace(edge_weights=weights), *affine_form(controller))

    assert_gradient(cost, weights, reference)
    assert_close(
        jax.jit(jax.vmap(cost))(np.stack([weights, 3 * weights])),
        [reference(weights), reference(3 * weights)],
    )


def test_an_unstable_affine_loop_costs_infinitely_much():
    problem = random_problem()
    unstable = jaxrec.Controller.from_gain(problem, -5 * np.eye(problem.states))
    assert (
        jaxrec.long_run_cost(problem, unstable) == jax.jit(jaxrec.long_run_cost)(problem, unstable) == np.inf
    )


def test_the_time_scale_comes_from_the_model():
    """With rates per day, those who are not reached take years to settle."""
    slow = on(karate().replace(anchoring=0.003, influence=0.006), reach=[0, 33], limits=(-1, 1))
    policy = policy_for(slow)
    z = np.asarray(jaxrec.steady_state(slow))
    assert_close(
        jaxrec.long_run_cost(slow, policy), slow.stage_cost(z, policy(z), slow.dynamics.equilibrium()), 1e-5
    )
    assert jaxrec.robustness(slow, policy, ranges={"influence": (0.005, 0.007)}, count=3).wins == 1


class Swinging(jaxrec.AbstractPolicy):
    def recommend(self, time, opinions, state):
        return jnp.sin(3 * time) + 0 * opinions


def test_a_cycle_has_its_mean_cost_and_a_warning():
    problem = jaxrec.Problem(np.zeros((1, 1)), beliefs=0.0)
    response = 1 / (1.3 + 3j)
    size, aligned = abs(response) ** 2 / 2, response.real / 2
    with pytest.warns(jaxrec.JaxrecWarning, match="keep moving"):
        cost = jaxrec.long_run_cost(problem, Swinging())
    assert_close(cost, 2.2 * size + 2.3 / 2 - 2.2 * aligned, 2e-3)


@pytest.mark.slow
def test_a_platform_that_holds_and_learns_can_be_traced_whole():
    problem = on(karate(), limits=(0.05, 1), interval=0.25, knows_beliefs=False)
    assert_close(eqx.filter_jit(jaxrec.long_run_cost)(problem, policy_for(problem)), 9.1407, 1e-4)


@pytest.mark.slow
def test_the_gradient_passes_through_a_platform():
    problem = on(random_problem(), interval=0.5, reach=[0, 1, 2])

    def cost(strength):
        return jaxrec.long_run_cost(problem, lambda z: -strength * jnp.tanh(z))

    assert_gradient(cost, 0.7, jax.jit(cost), 1e-5, 1e-4)


class Filtering(jaxrec.AbstractPolicy):
    def start(self, opinions):
        return jnp.zeros_like(opinions)

    def rate(self, time, opinions, shown, state):
        return 2 * (opinions - state)

    def recommend(self, time, opinions, state):
        return -1.5 * state


@pytest.mark.parametrize("policy", [Filtering(), pytest.param(lambda z: -1.5 * z, marks=pytest.mark.slow)])
def test_process_noise_has_the_right_variance_with_a_state_or_held_recommendations(policy):
    # Agents without ties are so many independent paths.
    problem, sigma, hold = jaxrec.Problem(nx.empty_graph(100), beliefs=0.0), 0.3, 0.5
    if isinstance(policy, Filtering):
        A = np.array([[-1.3, -1.5], [2, -2]])
        expected = scipy.linalg.solve_continuous_lyapunov(A, -np.diag([sigma**2, 0]))[0, 0]
    else:
        problem, decay = on(problem, interval=hold), np.exp(-1.3 * hold)
        expected = sigma**2 * (1 - decay**2) / 2.6 / (1 - (decay - 1.5 * (1 - decay) / 1.3) ** 2)
    options = {"horizon": 100.0, "samples": 101, "noise": sigma, "noise_steps": 1000}
    run = jaxrec.simulate(problem, policy, seed=0, **options)
    assert_close(np.mean(run.opinions[5:] ** 2), expected, 0.05)
    assert np.array_equal(run.opinions, jaxrec.simulate(problem, policy, seed=0, **options).opinions)
    assert not np.allclose(run.opinions, jaxrec.simulate(problem, policy, seed=1, **options).opinions)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["policy", "dynamics"])
def test_grad_without_jit_reaches_what_a_closure_reads(part):
    problem = jaxrec.Problem(nx.path_graph(3))

    def cost(strength):
        class Stubborn(jaxrec.Dynamics):
            def __call__(self, opinions, shown):
                return self.drift(opinions) + self.forcing + strength * jnp.tanh(shown - opinions)

        if part == "policy":
            return jaxrec.long_run_cost(problem, lambda opinions: strength * jnp.tanh(opinions))
        own = problem.replace(dynamics=Stubborn(**vars(problem.dynamics)))
        return jaxrec.long_run_cost(own, jnp.zeros_like)

    up, down = (cost(jnp.array(0.5 + step)) for step in (1e-3, -1e-3))
    assert_close(jax.grad(cost)(0.5), (up - down) / 2e-3, 1e-3)

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import jaxrec
from tests.support import (
    assert_close,
    assert_gradient,
    cost_matrix,
    printed,
    printed_terms,
    random_controller,
    random_problem,
)


def exact_loop(problem, controller):
    """The printed model, K, z∞, and the function t ↦ z(t)."""
    model = printed(problem)
    if controller is None:
        K, k = -np.eye(problem.states) - model.cross, 0
    else:
        K = np.asarray(controller.gain + controller.cross.dense()) - model.cross
        k = np.asarray(controller.offset)
    rest = np.linalg.solve(model.A - K, k - model.d)
    rates, modes = np.linalg.eig(model.A - K)
    amplitudes = np.linalg.solve(modes, np.ravel(problem.initial) - rest)
    return model, K, rest, lambda t: rest + (modes @ (np.exp(rates * t) * amplitudes)).real


def exact_energy(problem, controller, horizon=10.0):
    model, K, rest, path = exact_loop(problem, controller)
    first, last, S = path(0) - rest, path(horizon) - rest, cost_matrix(model, K)
    return first @ S @ first - last @ S @ last


def assert_exact(problem, controller, **settings):
    trajectory = jaxrec.simulate(problem, controller, **settings)
    *_, rest, path = exact_loop(problem, controller)
    assert trajectory.converged
    assert_close(trajectory.equilibrium.ravel(), rest, 1e-8)
    assert_close(trajectory.opinions.reshape(201, -1), [path(t) for t in np.linspace(0, 10, 201)], 1e-6)
    assert_close(trajectory.energy[-1], exact_energy(problem, controller), 1e-6)
    return trajectory


def stiffened(problem):
    return problem.replace(edge_weights=1e4 * problem.network.weights)


@pytest.mark.parametrize("solver", ["auto", "implicit"])
def test_opinions_energy_and_costs_match_the_exact_solution(solver):
    problem = random_problem()
    controller = random_controller(problem)
    trajectory = assert_exact(problem, controller, solver=solver)
    model, K, _, path = exact_loop(problem, controller)

    def recommendation(t):
        return -(K + model.cross) @ path(t) - np.asarray(controller.offset)

    def terms(t):
        return printed_terms(model, path(t), recommendation(t))

    assert_close(trajectory.recommendations[7].ravel(), recommendation(0.35), 1e-6)
    integrals = {name: scipy.integrate.quad(lambda t, n=name: terms(t)[n], 0, 5)[0] for name in terms(0)}
    for name, integral in integrals.items():
        assert_close(trajectory.costs[name][100], integral, 1e-6)
    assert_close(trajectory.total_cost[100], sum(integrals.values()) - 2 * integrals["engagement"], 1e-6)


def test_no_intervention_recommends_the_opinions_themselves():
    trajectory = assert_exact(random_problem(), None)
    assert np.array_equal(trajectory.recommendations, trajectory.opinions)
    assert not trajectory.costs["mismatch"].any()


def test_the_plant_may_differ_from_the_model_of_the_design():
    model = random_problem()
    plant = model.replace(anchoring=0.9, effort=3 * model.cost.effort, edge_weights=model.network.weights / 2)
    assert assert_exact(plant, random_controller(model)).linear


def test_large_weights_and_gains_take_few_steps():
    problem = random_problem()
    assert assert_exact(stiffened(problem), random_controller(problem)).steps < 1000
    forceful = jaxrec.Controller.from_gain(problem, 1e3 * random_controller(problem).gain)
    assert assert_exact(problem, forceful).steps < 1000


@pytest.mark.slow
def test_a_large_stiff_network_is_solved_without_matrices():
    problem = random_problem(70)
    controller = jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(problem.states) / 2)
    assert assert_exact(stiffened(problem), controller).steps < 1000


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_own_solver_and_status():
    problem = random_problem()
    controller = random_controller(problem)

    def run(scale):
        return jaxrec.simulate(problem.replace(edge_weights=scale * problem.network.weights), controller)

    batch = jax.jit(jax.vmap(run))(np.array([1, 1e4, np.nan]))
    assert batch.converged.tolist() == [True, True, False]
    assert_close(batch.energy[0, -1], exact_energy(problem, controller), 1e-6)
    assert_close(batch.energy[1, -1], exact_energy(stiffened(problem), controller), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e4])
def test_the_gradient_matches_that_of_the_exact_energy(scale):
    problem = random_problem() if scale == 1 else stiffened(random_problem())

    def energy(gain):
        return jaxrec.simulate(problem, jaxrec.Controller.from_gain(problem, gain), solver=solver).energy[-1]

    def exact(gain):
        return exact_energy(problem, jaxrec.Controller.from_gain(problem, gain))

    solver = "explicit" if scale == 1 else "auto"
    assert_gradient(energy, random_controller(problem).gain, exact, tolerance=1e-4, step=1e-4)


@pytest.mark.slow
def test_failures_raise():
    problem = random_problem()
    with pytest.raises(jaxrec.ConvergenceError, match="did not reach its horizon"):
        jaxrec.simulate(problem, jaxrec.Controller.from_gain(problem, -100 * np.eye(problem.states)))


@pytest.mark.parametrize(
    "setting",
    [
        {"horizon": 0},
        {"horizon": np.inf},
        {"horizon": [1, 2]},
        {"samples": 1},
        {"samples": 2.5},
        {"solver": "euler"},
        {"tolerance": 0},
        {"max_steps": 0},
        {"initial": np.zeros(3)},
        {"initial": np.nan},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(jaxrec.InputError, match=next(iter(setting))):
        jaxrec.simulate(random_problem(), **setting)

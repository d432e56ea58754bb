"""Diffrax's own solvers, controllers and adjoints, and the closed loop as its term."""

import diffrax
import jax
import numpy as np
import pytest

import jaxrec
from tests.simulation.test_simulate import exact_energy, exact_loop
from tests.support import assert_close, random_controller, random_problem

TIMES = [0.013, 0.5, 0.51, 3.0]
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({}, None),
        ({"solver": diffrax.Heun(), "stepsize_controller": diffrax.ConstantStepSize(), "dt0": 1e-3}, 3000),
        pytest.param({"solver": diffrax.Kvaerno5()}, None, marks=slow),
        pytest.param({"stepsize_controller": diffrax.StepTo(np.linspace(0, 3, 61))}, 60, marks=slow),
    ],
)
def test_any_solver_at_any_times(settings, steps):
    problem, controller = random_problem(), random_controller(random_problem())
    run, path = (
        jaxrec.simulate(problem, controller, times=TIMES, **settings),
        exact_loop(problem, controller)[-1],
    )
    assert run.times.tolist() == TIMES and steps in (None, run.steps)
    assert_close(run.opinions.reshape(4, -1), [path(time) for time in TIMES], 1e-5)


@slow
@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.BacksolveAdjoint()])
def test_any_adjoint(adjoint):
    problem = random_problem()

    def controller(strength):
        return jaxrec.Controller.from_gain(problem, strength * np.eye(problem.states))

    def energy(strength):
        settings = {"horizon": 1.0, "samples": 2, "solver": "explicit", "adjoint": adjoint}
        return jaxrec.simulate(problem, controller(strength), **settings).energy[-1]

    slope = (jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad)(energy)(0.5)
    up, down = (exact_energy(problem, controller(0.5 + step), 1.0) for step in (1e-5, -1e-5))
    assert_close(slope, (up - down) / 2e-5, 1e-5)


def test_the_closed_loop_is_a_term():
    problem, controller = random_problem(), random_controller(random_problem())
    solution = diffrax.diffeqsolve(
        jaxrec.closed_loop(problem, controller), diffrax.Tsit5(), 0, 2, 0.01, problem.initial
    )
    assert_close(solution.ys[0].ravel(), exact_loop(problem, controller)[-1](2), 1e-9)


def test_clipping_between_two_samples_is_noticed():
    def brief(opinions):
        return jax.numpy.exp(-400 * (opinions - 0.5) ** 2) / 100

    problem = jaxrec.Problem(np.zeros((1, 1)), beliefs=0.0, initial=1.0)
    run = jaxrec.simulate(problem, brief, samples=2, saturation=(-1, 0.005))
    assert run.saturated and run.recommendations.max() < 1e-9


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"noise_steps": 100},
        {"noise_steps": 100, "solver": diffrax.ShARK()},
        # Diffrax interpolates within the user's own steps, so the first of them ends at the first sample.
        {"solver": diffrax.Heun(), "stepsize_controller": diffrax.ConstantStepSize(), "dt0": TIMES[0]},
    ],
)
def test_noise_has_the_right_variance_at_any_times(settings):
    problem = jaxrec.Problem(np.zeros((1, 1)), beliefs=0.0)

    def path(key):
        return jaxrec.simulate(problem, noise=0.5, key=key, times=TIMES, **settings).opinions.ravel()

    paths = jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), 3000))
    np.testing.assert_allclose(paths.var(0), 0.25 * -np.expm1(-0.6 * np.array(TIMES)) / 0.6, rtol=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"times": [1, 1]},
        {"times": [-1, 1]},
        {"times": [1], "horizon": 5},
        {"times": [1], "samples": 5},
        {"tolerance": 1e-3, "stepsize_controller": diffrax.PIDController(1e-3, 1e-3)},
        {"stepsize_controller": "adaptive"},
        {"adjoint": "reverse"},
        {"solver": diffrax.Euler()},
        {"solver": diffrax.Tsit5(), "noise": 1, "seed": 0},
        {"dt0": None, "stepsize_controller": diffrax.ConstantStepSize()},
        {"dt0": 0.1, "noise": 1, "seed": 0},
    ],
)
def test_options_that_cannot_be_honoured_are_refused(settings):
    with pytest.raises(jaxrec.InputError, match=next(iter(settings))):
        jaxrec.simulate(random_problem(), **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "explicit", "noise": 1, "seed": 0},
        {"max_steps": 9, "noise": 1, "seed": 0},
        {"noise_steps": 9},
    ],
)
def test_an_option_without_effect_is_pointed_out(settings):
    with pytest.warns(jaxrec.JaxrecWarning, match=next(iter(settings))):
        assert jaxrec.simulate(random_problem(), **settings).converged

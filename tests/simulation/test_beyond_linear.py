import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse

import jaxrec
from tests.support import assert_close, assert_gradient, printed, random_controller, random_problem

TIMES = np.linspace(0, 10, 201)


class Squashing(eqx.Module):
    strength: jax.Array

    def __call__(self, opinions):
        return -self.strength * jnp.tanh(opinions)


def scaled(scale, agents=7):
    problem = random_problem(agents)
    return problem.replace(edge_weights=scale * problem.network.weights)


def affine(controller):
    gain, offset = np.asarray(controller.gain + controller.cross.dense()), np.asarray(controller.offset)
    return lambda z: -gain @ z - offset


def by_scipy(problem, policy, rest=None):
    """The opinions, and the energy about (z, w) = (rest, rest)."""
    model = printed(problem)
    rest = model.z_eq if rest is None else rest

    def rates(_, state):
        z, w = state[:-1], policy(state[:-1])
        away, s = z - rest, w - rest + model.cross @ (z - rest)
        return np.append(model.A_uz @ z + model.d + w - z, away @ model.Q @ away + s @ model.R @ s)

    start = np.append(problem.initial, 0)
    states = scipy.integrate.solve_ivp(rates, (0, 10), start, "LSODA", TIMES, rtol=1e-11, atol=1e-12).y.T
    return states[:, :-1], states[-1, -1]


@pytest.mark.parametrize("scale", [1, pytest.param(1e4, marks=pytest.mark.slow)])
def test_saturation_matches_scipy_and_is_reported(scale):
    problem, controller = scaled(scale), random_controller(random_problem())
    run, wanted = jaxrec.simulate(problem, controller, saturation=(-0.2, 0.3)), affine(controller)
    opinions, _ = by_scipy(problem, lambda z: np.clip(wanted(z), -0.2, 0.3))
    assert_close(run.opinions.reshape(201, -1), opinions, 1e-5)
    assert (run.recommendations.min(), run.recommendations.max()) == (-0.2, 0.3)
    assert run.saturated and not run.linear and run.steps < 1000
    free = jaxrec.simulate(problem, controller, saturation=(-50, np.inf))
    assert free.linear and not free.saturated


def test_a_policy_module_matches_scipy_with_energy_about_no_intervention():
    problem = random_problem()
    run = jaxrec.simulate(problem, Squashing(jnp.array(0.8)))
    opinions, energy = by_scipy(problem, lambda z: -0.8 * np.tanh(z))
    assert_close(run.opinions.reshape(201, -1), opinions, 1e-6)
    assert_close(run.energy[-1], energy, 1e-6)
    assert not run.linear


@pytest.mark.slow
def test_a_stiff_function_gets_the_implicit_solver():
    run = jaxrec.simulate(random_problem(), lambda z: -1e5 * jnp.tanh(z))
    opinions, _ = by_scipy(random_problem(), lambda z: -1e5 * np.tanh(z))
    assert_close(run.opinions.reshape(201, -1), opinions, 1e-6)
    assert run.steps < 1000


@pytest.mark.slow
@pytest.mark.parametrize("form", ["module", "closure"])
def test_gradients_reach_a_policy_and_its_limits(form):
    problem = random_problem()

    def energy(point):
        policy = Squashing(point[0]) if form == "module" else lambda z: -point[0] * jnp.tanh(z)
        # Across a kink, a gradient's error is the square root of the path's.
        settings = {"saturation": (-point[1], point[1]), "solver": "explicit", "tolerance": 1e-13}
        return jaxrec.simulate(problem, policy, **settings).energy[-1]

    def reference(point):
        return by_scipy(problem, lambda z: np.clip(-point[0] * np.tanh(z), -point[1], point[1]))[1]

    assert_gradient(energy, [0.8, 0.3], reference, tolerance=1e-4, step=1e-3)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_noisy_variance_matches_the_lyapunov_prediction(scale):
    problem, controller = scaled(scale), random_controller(random_problem())
    sigma, model = np.linspace(0.1, 0.4, 14), printed(problem)
    loop = model.A_uz - np.eye(14) - np.asarray(controller.gain + controller.cross.dense())
    covariance = scipy.linalg.solve_continuous_lyapunov(loop, -np.diag(sigma**2))
    rest = np.linalg.solve(loop, controller.offset - model.d)
    paths = _paths(problem, controller, sigma.reshape(7, 2), jax.random.split(jax.random.key(0), 100))
    assert paths.converged.all() and not paths.linear.any()
    # Whitened, so that the fast modes, whose variance is tiny, count as much as the slow ones.
    away = paths.opinions[:, 20:].reshape(-1, 14) - rest
    white = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), away.T, lower=True)
    # Fast modes hardly decorrelate from step to step, so their estimates rest on just the 100 paths.
    assert_close(white @ white.T / len(away), np.eye(14), 0.1 if scale == 1 else 0.35)
    assert_close(np.mean(white**2), 1, 0.03 if scale == 1 else 0.1)


@eqx.filter_jit
def _paths(problem, controller, noise, keys):
    settings = {"horizon": 40, "noise": noise, "noise_steps": 200}
    return jax.vmap(lambda key: jaxrec.simulate(problem, controller, key=key, **settings))(keys)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e4])
def test_noise_is_seeded_and_vanishes_into_the_saturated_loop(scale):
    problem = scaled(scale)
    controller = jaxrec.Controller.from_gain(problem, scipy.sparse.eye_array(problem.states) / 2)

    def run(**settings):
        return jaxrec.simulate(problem, controller, saturation=(-0.1, 0.1), **settings)

    wanted = affine(controller)
    opinions, _ = by_scipy(problem, lambda z: np.clip(wanted(z), -0.1, 0.1))
    assert_close(run(noise=0, seed=0).opinions.reshape(201, -1), opinions, 1e-4)
    first = run(noise=0.1, seed=1).opinions
    assert np.array_equal(first, run(noise=0.1, key=jax.random.PRNGKey(1)).opinions)
    assert not np.allclose(first, run(noise=0.1, seed=2).opinions)


@pytest.mark.slow
def test_the_noisy_step_is_right_on_a_large_stiff_network():
    problem = scaled(1e4, 70)
    run, model = jaxrec.simulate(problem, horizon=1, noise=0, seed=0, noise_steps=200), printed(problem)
    exact = model.z_eq + scipy.linalg.expm(model.A_uz / 20) @ (problem.initial.ravel() - model.z_eq)
    assert_close(run.opinions[10].ravel(), exact, 1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_noisy_path():
    def energy(point):
        policy = Squashing(point[0])
        return jaxrec.simulate(random_problem(), policy, noise=point[1], seed=0, noise_steps=200).energy[-1]

    assert_gradient(energy, [0.8, 0.3], jax.jit(energy))


@pytest.mark.parametrize(
    "setting",
    [
        {"saturation": 1},
        {"saturation": (1, -1)},
        {"saturation": (np.nan, 1)},
        {"saturation": (np.zeros(3), 1)},
        {"noise": 0.1},
        {"noise": -1, "seed": 0},
        {"noise": np.ones(3), "seed": 0},
        {"seed": 0},
        {"seed": 0.5, "noise": 1},
        {"key": 3, "noise": 1},
        {"noise_steps": 0},
        {"controller": "riccati"},
        {"controller": lambda z: z.sum()},
        {"controller": np.tanh},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(jaxrec.InputError, match=next(iter(setting))):
        jaxrec.simulate(random_problem(), **setting)


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
def test_a_policy_follows_the_variables_that_it_reads(kind):
    def policy(opinions):
        return -strength * jnp.tanh(opinions)

    for value in (0.5, 2.0):
        strength = kind(value) if kind is float else kind([value, value])
        runs = (jaxrec.simulate(random_problem(), each) for each in (policy, Squashing(jnp.array(value))))
        assert_close(*(run.opinions for run in runs), 1e-6)


def test_a_policy_that_cannot_start_says_why():
    with pytest.raises(jaxrec.InputError, match="one argument, the opinions"):
        jaxrec.simulate(random_problem(), lambda time, opinions: opinions)
    with pytest.raises(jaxrec.ConvergenceError, match="not finite at the initial opinions"):
        jaxrec.simulate(random_problem(), Squashing(jnp.array(np.nan)))

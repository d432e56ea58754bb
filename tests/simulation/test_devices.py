import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from tests.lowering import assert_lowers_for_cuda
from tests.support import GENERAL_COUPLING, assert_close, random_graph, random_problem

NOISY = {"noise": 0.1, "seed": 0}
slow = pytest.mark.slow


def test_the_check_finds_a_host_callback():
    with pytest.raises(AssertionError, match="host callback"):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(()))


@pytest.mark.parametrize(
    ("transform", "settings"),
    [
        (lambda energy: energy, {}),
        pytest.param(jax.grad, {}, marks=slow),
        pytest.param(jax.grad, NOISY, marks=slow),
    ],
)
def test_a_batch_of_simulations_lowers_for_cuda(transform, settings):
    problem = random_problem()

    def energy(gain):
        controller = jaxrec.Controller.from_gain(problem, gain * jnp.eye(problem.states))
        return jaxrec.simulate(problem, controller, saturation=(-1, 1), **settings).energy[-1]

    assert_lowers_for_cuda(jax.vmap(transform(energy)), jnp.ones(2))


@pytest.mark.parametrize(
    ("scale", "settings"),
    [(1, {}), pytest.param(1e4, {}, marks=slow), pytest.param(1e4, {"noise": 0, "seed": 0}, marks=slow)],
)
def test_32_bit_floats(scale, settings):
    graph, beliefs = scale * random_graph(7), np.linspace(-1, 1, 14).reshape(7, 2)
    with jax.enable_x64(False):
        problem = jaxrec.Problem(graph, coupling=GENERAL_COUPLING, beliefs=beliefs)
        run = jaxrec.simulate(problem, **settings)
    own = np.kron(np.eye(7), GENERAL_COUPLING - 1.3 * np.eye(2))
    drift = own - np.kron(np.diag(graph.sum(1)) - graph, np.eye(2))
    rest = np.linalg.solve(drift, -0.3 * beliefs.ravel())
    exact = [rest + scipy.linalg.expm(t * drift) @ (beliefs.ravel() - rest) for t in (0, 5, 10)]
    assert run.opinions.dtype == np.float32
    assert_close(np.asarray(run.opinions)[::100].reshape(3, -1), exact, 1e-4 if scale == 1 else 1e-3)

"""Code that a notebook has redefined is never answered by the program of the code before it."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrec
from tests.support import assert_close

PROBLEM = jaxrec.Problem(nx.path_graph(3))


def jitted_with(strength):
    factors = jnp.full((3, 1), strength)
    return jax.jit(lambda opinions: -factors * opinions)


def test_a_policy_follows_a_jitted_function_that_is_redefined():
    def policy(opinions):
        return inner(opinions)

    for strength in (0.5, 2.0):
        inner = jitted_with(strength)
        run = jaxrec.simulate(PROBLEM, policy)
        assert_close(run.recommendations, -strength * run.opinions)


def test_a_sweep_does_not_resume_with_it(tmp_path):
    class Scaled(jaxrec.AbstractMethod):
        name = "scaled"

        def gain(self, problem, structure):
            return -jnp.diag(inner(jnp.ones((3, 1)))[:, 0])

    def swept(**options):
        return jaxrec.sweep(
            PROBLEM, {"cost.effort": [1.5]}, [Scaled()], progress=False, **options
        ).exact_cost[0]

    inner = jitted_with(0.5)
    first = swept(folder=tmp_path)
    inner = jitted_with(0.5)
    assert swept(folder=tmp_path) == first
    inner = jitted_with(2.0)
    with pytest.raises(jaxrec.InputError, match="different sweep"):
        swept(folder=tmp_path)
    assert_close(swept(), jaxrec.exact_cost(PROBLEM, jaxrec.Controller.from_gain(PROBLEM, 2 * np.eye(3))))


def test_dynamics_follow_a_variable_that_they_read():
    class Fading(jaxrec.Dynamics):
        def drift(self, opinions):
            return super().drift(opinions) - fading * opinions

    problem = PROBLEM.replace(dynamics=Fading(**vars(PROBLEM.dynamics)))
    for fading in (0.1, 2.0):
        same = PROBLEM.replace(
            anchoring=0.3 + fading, beliefs=PROBLEM.dynamics.beliefs * 0.3 / (0.3 + fading)
        )
        assert_close(jaxrec.simulate(problem).opinions, jaxrec.simulate(same).opinions, 1e-9)


def test_threads_leave_the_warning_filters_as_they_were():
    controller = jaxrec.synthesize(PROBLEM, method="riccati").controller
    jaxrec.optimality(PROBLEM, controller)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: jaxrec.optimality(PROBLEM, controller).stable, range(200)))
    assert warnings.filters == before

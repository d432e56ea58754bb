import jax
import pytest

import jaxrec
from jaxrec.simulation.propagator import exact_opinions, exact_totals
from tests.support import assert_close, random_controller, random_problem


@pytest.mark.parametrize("scale", [1.0, pytest.param(1e4, marks=pytest.mark.slow)])
def test_the_propagator_agrees_with_diffrax(scale):
    problem = random_problem().replace(edge_weights=scale * random_problem().network.weights)
    controller = random_controller(problem)
    run = jaxrec.simulate(problem, controller)
    final, totals = jax.jit(exact_totals)(problem, controller, 10.0)
    assert_close(final, run.opinions[-1], 1e-6)
    assert_close(
        jax.jit(exact_opinions, static_argnums=3)(problem, controller, 10.0, 201), run.opinions, 1e-5
    )
    for term, total in totals.items():
        assert_close(total, run.costs[term][-1], 1e-5)

import equinox as eqx
import numpy as np
import pytest

import jaxrec
from jaxrec.model.cost import TERMS
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.propagators import Request, propagate
from tests.support import assert_close, random_controller, random_problem


@pytest.mark.parametrize(
    ("scale", "solver"), [(1.0, "explicit"), pytest.param(1e4, "implicit", marks=pytest.mark.slow)]
)
def test_the_propagator_agrees_with_diffrax(scale, solver):
    problem = random_problem().replace(edge_weights=scale * random_problem().network.weights)
    controller = random_controller(problem)
    stepped = jaxrec.simulate(problem, controller, solver=solver)
    request = Request(
        problem, close_loop(problem, controller), problem.initial, np.linspace(0, 10, 201), totals_only=True
    )
    runs = [eqx.filter_jit(propagate)(request), jaxrec.simulate(problem, controller)]
    assert [run.propagator for run in (stepped, *runs)] == ["Diffrax", "repeated squaring", "closed form"]
    for run in runs:
        assert_close(run.opinions[-1], stepped.opinions[-1], 1e-6)
        assert_close(run.opinions, stepped.opinions, 1e-5)
        for term in TERMS:
            assert_close(run.costs[term][-1], stepped.costs[term][-1], 1e-5)

"""Implicit derivatives of the native solver, against central differences."""

from functools import cache

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec._tracing import is_concrete
from jaxrec.model.cost import TERMS
from tests.support import REFERENCE, SYMMETRIC_COUPLING, assert_close

PARAMETERS = ("beta", "theta", "coupling", "anchoring", "edge_weights", *TERMS)


def parameters_of(problem, weights):
    dynamics = problem.dynamics
    return {
        **{term: getattr(problem.cost, term) for term in TERMS},
        **{"coupling": dynamics.coupling, "anchoring": dynamics.anchoring},
        **{"edge_weights": problem.network.weights, "beta": weights.beta, "theta": weights.theta},
    }


def outputs(problem, structure, method, free=False, solver="native"):
    """The cost, the bound and an entry of the offset, as a function of every parameter."""

    def function(values):
        moved = problem.replace(**{name: values[name] for name in PARAMETERS[2:]})
        weights = "free" if free else jaxrec.Weights(values["beta"], values["theta"])
        design = jaxrec.synthesize(moved, structure, weights, method=method, solver=solver)
        result = jnp.array(
            [jaxrec.exact_cost(moved, design.controller), design.bound, design.controller.offset[1]]
        )
        return result, result

    return jax.jit(jax.jacrev(function, has_aux=True))


def assert_matches_differences(function, values, name, tolerance=1e-2, step=1e-5):
    direction = np.random.default_rng(0).normal(size=values[name].shape)
    up, down = (function(values | {name: values[name] + sign * step * direction})[1] for sign in (1, -1))
    slopes = (function(values)[0][name] * direction).reshape(3, -1).sum(1)
    for slope, difference in zip(slopes, (up - down) / (2 * step), strict=True):
        assert_close(slope, difference, tolerance)


@cache
def general(method, split):
    scenario = jaxrec.read_scenario(REFERENCE / "general" / "scenario.toml")
    problem = scenario.problem
    structure = jaxrec.Structure(problem, clusters="central") if split == "central" else scenario.structure
    values = parameters_of(problem, jaxrec.Weights.neutral(structure))
    solver = jaxrec.NativeSolver(tolerance=1e-8) if split == "neutral" else "native"
    return outputs(problem, structure, method, split == "free", solver), values


@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.parametrize("method", ["dissipativity", pytest.param("h2", marks=pytest.mark.slow)])
def test_every_parameter_to_four_digits_at_a_tight_tolerance(method, name):
    assert_matches_differences(*general(method, "neutral"), name, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["central", "free"])
@pytest.mark.parametrize("method", ["dissipativity", "h2"])
def test_central_and_free_splits(method, split):
    for name in PARAMETERS[2:]:
        assert_matches_differences(*general(method, split), name)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [SYMMETRIC_COUPLING, np.eye(2)])
def test_a_perturbation_that_mixes_topic_modes(coupling):
    problem = jaxrec.Problem(nx.path_graph(3), coupling=coupling, anchoring=[0.2, 0.3, 0.5])
    structure = jaxrec.Structure(problem)
    values = parameters_of(problem, jaxrec.Weights.neutral(structure))
    assert_matches_differences(outputs(problem, structure, "dissipativity"), values, "coupling")


@pytest.mark.parametrize("direct", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_symmetric_graph_whose_constraints_all_bind_gets_a_symmetric_gradient(direct):
    problem = jaxrec.Problem(nx.complete_graph(5), coupling=SYMMETRIC_COUPLING)
    structure, solver = jaxrec.Structure(problem), jaxrec.NativeSolver(tolerance=1e-6, direct=direct)

    def bound(anchoring):
        return jaxrec.synthesize(
            problem.replace(anchoring=anchoring), structure, "neutral", solver=solver
        ).bound

    evaluate = jax.jit(jax.value_and_grad(bound))
    (_, gradient), (up, _), (down, _) = (evaluate(np.full(5, 0.3 + step)) for step in (0, 1e-3, -1e-3))
    assert_close(gradient, np.full(5, (up - down) / 2e-3 / 5), 1e-2)


def test_a_gradient_in_the_coupling_leaves_no_tracer_for_later_calls():
    problem, coupling = (
        jaxrec.Problem(nx.path_graph(2), coupling=np.eye(2)),
        np.array([[0.7, 0.3], [0.1, 0.9]]),
    )

    def bound(coupling):
        return jaxrec.synthesize(problem.replace(coupling=coupling)).bound

    jax.eval_shape(jax.grad(bound), coupling)
    constants = jax.make_jaxpr(bound)(coupling).consts
    assert constants
    assert is_concrete(constants)

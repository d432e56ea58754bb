"""Gradients through cvxpylayers, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrec
from jaxrec.structure.layout import layout_of
from jaxrec.synthesis.inequalities.lmi import read_solution
from jaxrec.synthesis.inequalities.program import build_program
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.cvxpy import gradient_layer as layer
from tests.synthesis.conic_cases import chain, reference

EXACT = jaxrec.CvxpySolver("scs", tolerance=1e-9)


def chain_weights():
    return jaxrec.Weights.given(chain()[1], [1, 0.4, 0.6, 1])


def chain_bound(weights, solver=EXACT, problem=None):
    """The bound without repair and check, which take long to compile."""
    own, structure = chain()
    program = build_program(
        own if problem is None else problem,
        layout_of(structure),
        weights,
        METHODS["dissipativity"].inequality,
    )
    return read_solution(program, solver.solve(program)).bound


def assert_matches_differences(function, weights, gradients, name, step=1e-3):
    """`function` gives a tuple of numbers, and `gradients` has the gradient of each."""
    direction = np.random.default_rng(0).normal(size=getattr(weights, name).shape)
    values = {"beta": weights.beta, "theta": weights.theta}
    up, down = (
        np.array(function(jaxrec.Weights(**values | {name: values[name] + move * direction})))
        for move in (step, -step)
    )
    slopes = [np.asarray(getattr(gradient, name)) @ direction for gradient in gradients]
    assert np.abs(slopes).min() > 1e-4
    assert_allclose(slopes, (up - down) / (2 * step), rtol=1e-2)


def test_the_gradient_of_the_bound_on_a_chain():
    gradient = jax.grad(chain_bound)(chain_weights())
    assert_matches_differences(lambda weights: (chain_bound(weights),), chain_weights(), [gradient], "beta")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dissipativity", "h2"])
def test_the_gradients_of_the_cost_and_the_bound_on_general(method):
    problem, structure, _ = reference("general", "neutral")
    weights = jaxrec.Weights.neutral(structure)

    def outputs(weights, solver=EXACT):
        design = jaxrec.synthesize(problem, structure, weights, method=method, solver=solver)
        return jaxrec.exact_cost(problem, design.controller), design.bound

    _, pull_back = jax.vjp(lambda weights: outputs(weights, "cvxpy"), weights)
    gradients = [pull_back(cotangent)[0] for cotangent in ((1.0, 0.0), (0.0, 1.0))]
    for name in ("beta", "theta"):
        assert_matches_differences(outputs, weights, gradients, name)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dissipativity", "h2"])
def test_a_central_design_does_not_depend_on_its_weights(method):
    problem = chain()[0]
    structure = jaxrec.Structure(problem, clusters="central")

    def bound(weights):
        return jaxrec.synthesize(problem, structure, weights, method=method, solver="cvxpy").bound

    gradient = jax.grad(bound)(jaxrec.Weights.neutral(structure))
    assert_allclose(np.concatenate([gradient.beta, gradient.theta]), 0, atol=1e-10)


def test_the_layer_is_built_once_for_all_weights():
    layer.layer_of.cache_clear()
    for weights in (chain_weights(), jaxrec.Weights.neutral(chain()[1])):
        jax.grad(chain_bound)(weights)
    assert layer.layer_of.cache_info().misses == 1


def test_an_unconverged_solve_has_no_gradient():
    with pytest.warns(jaxrec.JaxrecWarning, match="did not converge"):
        gradient = jax.grad(chain_bound)(chain_weights(), jaxrec.CvxpySolver(max_steps=4))
    assert np.isnan(gradient.beta).all()


def test_an_unconverged_derivative_says_so(monkeypatch):
    monkeypatch.setattr("jaxrec.synthesis.solvers.cvxpy.solver._DEFAULT_STEPS", {"clarabel": 200, "scs": 30})
    with pytest.warns(jaxrec.JaxrecWarning, match="did not converge"):
        gradient = jax.grad(chain_bound)(chain_weights(), jaxrec.CvxpySolver())
    assert np.isnan(gradient.beta).all()


@pytest.mark.parametrize("name", ["anchoring", pytest.param("effort", marks=pytest.mark.slow)])
def test_other_parameters_are_refused(name):
    def bound(value):
        return chain_bound(chain_weights(), problem=chain()[0].replace(**{name: value}))

    with pytest.raises(jaxrec.InputError, match=r'β and θ only\. Use solver="native"'):
        jax.grad(bound)(jnp.array(0.5))


@pytest.mark.parametrize("transformed", [jax.jit(jax.grad(chain_bound)), jax.jacrev(chain_bound)])
def test_a_traced_gradient_is_refused(transformed):
    with pytest.raises(jaxrec.InputError, match='solver="native"'):
        transformed(chain_weights())


@pytest.mark.slow
def test_tuning_improves_on_its_start():
    with pytest.warns(jaxrec.JaxrecWarning, match="stopped after 2 steps"):
        tuning = jaxrec.tune(*chain(), "neutral", solver="cvxpy", max_steps=2, progress=False)
    assert tuning.value < tuning.start_value

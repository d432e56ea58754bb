import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrec
from jaxrec.structure.layout import layout_of
from jaxrec.synthesis.inequalities.program import build_program
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.cvxpy.paper_sdps import printed_form
from tests.synthesis.conic_cases import EXPECTED, chain, reference, ring

# Eliminating Y leaves the optimal value of the dissipativity design as it is.
REFERENCE_KEY = {"dissipativity-paper": "dissipativity", "h2-paper": "h2-paper"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:h2-paper found no feedback")
@pytest.mark.parametrize("split", ["neutral", "strength", "central"])
@pytest.mark.parametrize("method", REFERENCE_KEY)
@pytest.mark.parametrize("name", ["general", "paper"])
def test_bounds_match_the_reference(name, method, split):
    problem, structure, weights = reference(name, split)
    design = jaxrec.synthesize(problem, structure, weights, method=method)
    assert design.converged
    assert_allclose(design.bound, EXPECTED[name][REFERENCE_KEY[method]][split]["bound"], rtol=1e-4)
    assert jaxrec.exact_cost(problem, design.controller) <= design.bound


@pytest.mark.slow
@pytest.mark.parametrize(("method", "kind"), [("dissipativity-paper", "dissipativity"), ("h2-paper", "h2")])
def test_the_sdps_on_general_have_the_reference_values(method, kind):
    problem, structure, _ = reference("general", "strength")
    program = build_program(
        problem, layout_of(structure), jaxrec.Weights.strength(problem, structure), METHODS[kind].inequality
    )
    sdp = printed_form(program).problem
    converged, _ = jaxrec.CvxpySolver(tolerance=1e-6).run(sdp, "scs")
    assert converged
    assert_allclose(sdp.value, EXPECTED["general"][REFERENCE_KEY[method]]["strength"]["bound"], rtol=1e-4)


@pytest.mark.slow
def test_a_vanished_gain_and_a_free_split_are_explained():
    problem, structure = chain()
    damped = problem.replace(anchoring=20.0)
    with pytest.warns(jaxrec.JaxrecWarning) as caught:
        design = jaxrec.synthesize(damped, structure, method="h2-paper")
    split, vanished = (str(warning.message) for warning in caught)
    assert "neutral" in split
    assert 'method="h2"' in vanished
    assert design.converged
    assert design.certificate.layout is None
    assert jaxrec.exact_cost(damped, design.controller) <= design.bound


@pytest.mark.slow
def test_a_gain_that_is_needed_draws_no_warning():
    problem, structure = chain()
    with warnings.catch_warnings(action="error", category=jaxrec.JaxrecWarning):
        design = jaxrec.synthesize(
            problem.replace(polarization=200.0), structure, "neutral", method="h2-paper"
        )
    assert np.abs(design.controller.gain).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1e-3, 1e-4])
def test_a_tiny_beta_leaves_the_margin_feasible(beta):
    problem, structure = chain()
    weights = jaxrec.Weights.given(structure, [1, beta, 1 - beta, 1])
    printed = jaxrec.synthesize(problem, structure, weights, method="dissipativity-paper")
    reduced = jaxrec.synthesize(problem, structure, weights, solver="cvxpy")
    assert printed.converged
    assert_allclose(printed.bound, reduced.bound, rtol=1e-4)


def test_a_disturbance_across_blocks_is_refused():
    with pytest.raises(jaxrec.InputError, match="who share no block"):
        jaxrec.synthesize(*chain(), "neutral", method="h2-paper", disturbance=np.ones((8, 1)))


def test_tracing_is_refused():
    problem, structure = chain()
    with pytest.raises(jaxrec.InputError, match='solver="native"'):
        jax.jit(lambda: jaxrec.synthesize(problem, structure, method="h2-paper").bound)()


def test_hopeless_sizes_are_refused():
    problem = ring(400)
    with pytest.raises(jaxrec.TooLargeError, match='method="dissipativity"'):
        jaxrec.synthesize(
            problem, jaxrec.Structure(problem, clusters="central"), method="dissipativity-paper"
        )

import cvxpy as cp
import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrec
from jaxrec.structure.layout import layout_of
from jaxrec.structure.weights import FreeWeights
from jaxrec.synthesis.inequalities.program import build_program
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.cvxpy.cone_program import cone_sizes, conic_form
from tests.synthesis.conic_cases import EXPECTED, chain, reference, ring

KINDS = ["dissipativity", "h2"]


def program_of(kind, weights=None, problem=None):
    own, structure = chain()
    weights = jaxrec.Weights.neutral(structure) if weights is None else weights
    return build_program(
        own if problem is None else problem, layout_of(structure), weights, METHODS[kind].inequality
    )


@jax.jit
def evaluate(program, points):
    pairs = list(zip(program.batches, points, strict=True))
    least = [jax.numpy.linalg.eigvalsh(clusters.slack(point)).min() for clusters, point in pairs]
    return sum(clusters.objective(point) for clusters, point in pairs), jax.numpy.array(least).min()


def central_optimum(kind):
    """The paper's central SDP with a full Z, in dense CVXPY."""
    problem, structure = chain()
    reduced = problem.reduced()
    A, Q, R = (matrix.to_scipy().toarray() for matrix in (reduced.A, reduced.Q, reduced.R))
    block, identity, zero = np.repeat(structure.blocks.index, 2), np.eye(8), np.zeros((8, 8))
    X = cp.multiply(block[:, None] == block, cp.Variable((8, 8), symmetric=True))
    Y = cp.multiply(abs(block[:, None] - block) <= 1, cp.Variable((8, 8)))
    lyapunov, Z = A @ X - Y + (A @ X - Y).T, cp.Variable((8, 8), symmetric=True)
    if kind == "h2":
        objective = cp.trace(Q @ X + R @ Z)
        constraints = [lyapunov + identity << 0, cp.bmat([[Z, Y], [Y.T, X]]) >> 0]
    else:
        L = cp.bmat([[lyapunov, X, Y.T], [X, -np.linalg.inv(Q), zero], [Y, zero, -np.linalg.inv(R)]])
        objective, constraints = cp.trace(Z), [L << 0, cp.bmat([[Z, identity], [identity, X]]) >> 0]
    return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize("split", ["neutral", "strength", "central"])
@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize("name", ["general", "paper"])
def test_designs_match_the_reference(name, method, split):
    problem, structure, weights = reference(name, split)
    design = jaxrec.synthesize(problem, structure, weights, method=method, solver="cvxpy")
    expected = EXPECTED[name][method][split]
    assert design.converged
    assert design.solver == "cvxpy"
    assert_allclose(design.bound, expected["bound"], rtol=1e-4)
    assert_allclose(jaxrec.exact_cost(problem, design.controller), expected["exact_cost"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_solution_on_general_is_feasible_and_has_the_reference_value(kind):
    problem, structure, _ = reference("general", "strength")
    program = build_program(
        problem, layout_of(structure), jaxrec.Weights.strength(problem, structure), METHODS[kind].inequality
    )
    solution = jaxrec.CvxpySolver().solve(program)
    bound, least = evaluate(program, solution.points)
    assert solution.converged
    assert least > -1e-5
    assert_allclose(bound, EXPECTED["general"][kind]["strength"]["bound"], rtol=1e-4)


@pytest.mark.parametrize("backend", ["clarabel", pytest.param("scs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [pytest.param("dissipativity", marks=pytest.mark.slow), "h2"])
def test_a_free_split_of_a_chordal_graph_reaches_the_central_optimum(kind, backend):
    program = program_of(kind, FreeWeights())
    solution = jaxrec.CvxpySolver(backend).solve(program)
    bound, least = evaluate(program, solution.points)
    assert least > -1e-5
    assert_allclose(bound, central_optimum(kind), rtol=1e-5)
    assert_allclose(
        program.layout.index.lifted_sum([point.transfer for point in solution.points]), 0, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-4, 1.0, 1e3])
def test_a_singular_disturbance_of_any_size_gets_a_true_bound(size):
    problem, structure = chain()
    B0 = size * np.array([1, 0, 0, 0, 2, 0, 0, 0.0])[:, None]
    design = jaxrec.synthesize(problem, structure, method="h2", solver="cvxpy", disturbance=B0)
    unit = jaxrec.synthesize(problem, structure, method="h2", solver="cvxpy", disturbance=B0 / size)
    reduced, K = problem.reduced(), np.asarray(design.controller.gain)
    A, Q, R = (matrix.to_scipy().toarray() for matrix in (reduced.A, reduced.Q, reduced.R))
    S = scipy.linalg.solve_continuous_lyapunov((A - K).T, -Q - K.T @ R @ K)
    assert design.converged
    assert np.trace(B0.T @ S @ B0) <= design.bound
    assert_allclose(design.bound, size**2 * unit.bound, rtol=1e-5)


@pytest.mark.parametrize("kind", ["dissipativity", pytest.param("h2", marks=pytest.mark.slow)])
def test_the_cone_program_is_parametrized_and_reused_for_other_weights_only(kind):
    problem, structure = chain()
    first, solver = program_of(kind), jaxrec.CvxpySolver()
    second = program_of(kind, jaxrec.Weights.given(structure, [1, 0.1, 0.9, 1]))
    form = conic_form(first)
    assert form.problem.is_dpp()
    assert {parameter.name() for parameter in form.problem.parameters()} == {"beta", "theta"}
    assert conic_form(second) is form
    assert conic_form(program_of(kind, problem=problem.replace(anchoring=0.5))) is not form
    bounds = []
    for program in (first, second, first):
        bound, least = evaluate(program, solver.solve(program).points)
        assert abs(least) < 1e-5
        bounds.append(float(bound))
    assert bounds[0] == bounds[2] != pytest.approx(bounds[1], rel=1e-3)


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_too_few_steps_are_reported(backend):
    solution = jaxrec.CvxpySolver(backend, max_steps=2).solve(program_of("dissipativity"))
    assert not solution.converged
    assert solution.gap == np.inf


def test_a_failed_solve_does_not_return_the_previous_answer(monkeypatch):
    def fail(problem, *args, **options):
        if len(problem.constraints) > 1:  # the solver works, but not on this
            raise cp.SolverError

    program = program_of("dissipativity")
    assert jaxrec.CvxpySolver().solve(program).converged
    monkeypatch.setattr(cp.Problem, "solve", fail)
    solution = jaxrec.CvxpySolver().solve(program)
    assert not solution.converged
    assert np.isnan(solution.points[0].X).any()


@pytest.mark.parametrize("transform", [jax.jit, pytest.param(jax.vmap, marks=pytest.mark.slow)])
def test_tracing_is_refused(transform):
    problem, structure = chain()

    def bound(anchoring):
        return jaxrec.synthesize(problem.replace(anchoring=anchoring), structure, solver="cvxpy").bound

    with pytest.raises(jaxrec.InputError, match='solver="native"'):
        transform(bound)(np.full(4, 0.3))


@pytest.mark.parametrize(("backend", "topics"), [("scs", 30), ("clarabel", 15)])
def test_hopeless_sizes_are_refused(backend, topics):
    cones = cone_sizes(jaxrec.Structure(ring(60), clusters="central"), topics, METHODS["h2"].inequality)
    with pytest.raises(jaxrec.TooLargeError, match=f"order up to {60 * topics:,}"):
        jaxrec.CvxpySolver(backend).backend_for(cones, topics, "")


@pytest.mark.parametrize(
    "option", [{"backend": "mosek"}, {"tolerance": 0}, {"tolerance": "x"}, {"max_steps": 0.5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(jaxrec.InputError, match=next(iter(option))):
        jaxrec.CvxpySolver(**option)


def test_isolated_agents_with_fixed_weights():
    problem = jaxrec.Problem(nx.disjoint_union(nx.path_graph(3), nx.empty_graph(2)))
    found, native = (jaxrec.synthesize(problem, None, "neutral", solver=name) for name in ("cvxpy", "native"))
    assert_allclose(found.bound, native.bound, rtol=1e-5)

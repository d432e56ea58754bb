"""Proofs of stability and of nearness to the optimum, against SciPy's eigenvalues and equations."""

import math

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import jaxrec
from jaxrec.analysis.optimality import probes
from jaxrec.analysis.optimality.dominance import dominance_ceiling
from jaxrec.analysis.optimality.loops import Parts
from jaxrec.analysis.optimality.proof import Prover
from jaxrec.analysis.stability import is_stable
from tests.support import SYMMETRIC_COUPLING, cost_matrix, printed, random_graph, random_problem

PROBLEMS = [
    random_problem(),
    jaxrec.Problem(random_graph(7, 1) * 30, coupling=SYMMETRIC_COUPLING),
    jaxrec.Problem(random_graph(14, 2), cost=jaxrec.Cost(engagement=0.2, effort=0.1, mismatch=0.1)),
]


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr("jaxrec.thresholds.EXACT_STATES", 2)


def truth(problem, K):
    """The cost matrix, or None if the loop is unstable, and the optimal one."""
    model = printed(problem)
    best = scipy.linalg.solve_continuous_are(model.A, np.eye(len(K)), model.Q, model.R)
    return cost_matrix(model, K) if np.linalg.eigvals(model.A - K).real.max() < 0 else None, best


def gains(problem, count):
    """Good and bad ones: unstable, barely stable, huge, and scaled over many powers of ten."""
    rng, size, A = np.random.default_rng(0), problem.states, printed(problem).A
    for case in range(count):
        K = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.2) * 10 ** rng.uniform(-3, 0.5)
        K += np.diag(10 ** rng.uniform(-1, [0, 1, 6][case % 3], size))
        if case % 4 == 1:
            edge = np.linalg.eigvals(A - K).real.max()
            K += (edge + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 0)) * np.eye(size)
        if case % 5 == 2:
            scale = 10 ** rng.uniform(-2, 2, size)
            K = scale[:, None] * K / scale
        yield K


@pytest.mark.parametrize("route", ["dense", "sparse"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_no_proof_is_false(problem, route, request):
    if route == "sparse":
        request.getfixturevalue("sparse")
    start, outcomes = np.random.default_rng(1).normal(size=problem.initial.shape), set()
    for K in gains(problem, 20):
        (S, P), z = truth(problem, K), start.ravel()
        proofs = Prover(problem, start).prove(jaxrec.Controller.from_gain(problem, K))
        outcomes.add((S is not None, proofs.trace.stable))
        if not proofs.trace.stable:
            assert proofs.trace.ratio == proofs.from_start.ratio == math.inf
            continue
        assert S is not None
        assert proofs.trace.ratio >= np.trace(S) / np.trace(P) * (1 - 1e-9)
        ratio = (z @ S @ z) / (z @ P @ z)
        assert proofs.from_start.ratio >= ratio * (1 - 1e-9)
        assert proofs.from_start.ratio < 1.01 * ratio or not proofs.from_start.converged
        assert proofs.trace.failure_probability == (1e-4 if route == "sparse" else 0)
        assert proofs.from_start.failure_probability == 0
    assert {(True, True), (False, False)} <= outcomes


def test_where_dense_algebra_fits_the_ratio_is_the_true_one():
    problem = random_problem()
    K = 0.3 * np.eye(problem.states)
    controller = jaxrec.Controller.from_gain(problem, K, np.ones(problem.states))
    (S, P), model = truth(problem, K), printed(problem)
    proof = jaxrec.optimality(problem, controller)
    assert proof.stable and proof.ratio == pytest.approx(np.trace(S) / np.trace(P), rel=1e-9)
    z = 1 - np.linalg.solve(model.A - K, 1 - model.d)
    proof = jaxrec.optimality(problem, controller, initial=1.0)
    assert proof.ratio == pytest.approx((z @ S @ z) / (z @ P @ z), rel=1e-9)


def test_a_controller_for_other_weights_is_judged_by_what_it_shows():
    problem = random_problem()
    other = problem.replace(effort=0.2)
    controller = jaxrec.Controller.from_gain(other, np.eye(problem.states))
    S, P = truth(problem, np.eye(problem.states) + printed(other).cross - printed(problem).cross)
    assert jaxrec.optimality(problem, controller).ratio == pytest.approx(np.trace(S) / np.trace(P), rel=1e-9)


def test_probes_estimate_the_cost(sparse):
    problem = PROBLEMS[1]
    K = 0.2 * np.eye(problem.states)
    samples = Prover(problem).prove(jaxrec.Controller.from_gain(problem, K)).samples
    cost = np.trace(truth(problem, K)[0])
    assert abs(samples.mean() - cost) < 4 * samples.std() / 4 < cost


@pytest.mark.parametrize("rank", [1, 3, 1000])
def test_the_limit_on_a_trace_fails_as_rarely_as_it_says(rank):
    """With equal eigenvalues, the mean of the probes has a chi-squared distribution."""
    unlucky = scipy.stats.chi2.ppf(probes.FAILURE_PROBABILITY, 16 * rank) / 16
    assert rank <= probes.trace_limit(np.full(16, unlucky), 1.0) < 1.5 * rank


def test_a_hub_that_resists_its_followers_is_proved_stable(sparse):
    """No weights make this loop diagonally dominant, but its ties cancel."""
    problem = jaxrec.Problem(jaxrec.Network(nx.star_graph(200), normalize="rows"))
    K = np.zeros((201, 201))
    K[0, 1:] = 0.1
    F = printed(problem).A - K
    assert np.linalg.eigvals(np.abs(F) + 2 * np.diag(np.diag(F))).real.max() > 0
    for sign in (1, -1):
        controller = jaxrec.Controller.from_gain(problem, scipy.sparse.csr_array(sign * K))
        (ceiling,), (S, _) = (
            map(dominance_ceiling, Parts(problem).loops(controller)),
            truth(problem, sign * K),
        )
        assert (ceiling is not None) == (S is not None) == (sign > 0)
        if sign > 0:
            assert np.linalg.eigvalsh(np.diag(ceiling.weights) - S).min() > 0


@pytest.mark.slow
def test_so_it_is_under_jit(sparse):
    problem = jaxrec.Problem(jaxrec.Network(nx.star_graph(700), normalize="rows"))
    K = scipy.sparse.csr_array((np.full(700, 0.03), (np.zeros(700, int), np.arange(1, 701))), (701, 701))
    gain = jaxrec.Controller.from_gain(problem, K).feedback
    test = jax.jit(lambda sign: is_stable(problem, gain.scaled(sign)))
    assert test(1.0) and not test(-1.0)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_a_broken_gain_has_no_proof(value, route, request):
    if route == "sparse":
        request.getfixturevalue("sparse")
    problem = random_problem()
    K = np.eye(problem.states)
    K[0, 1] = K[1, 0] = value
    proof = jaxrec.optimality(problem, jaxrec.Controller.from_gain(problem, K))
    assert not proof.stable and proof.ratio == math.inf


def test_bad_arguments_are_refused():
    problem = random_problem()
    controller = jaxrec.Controller.from_gain(problem, np.eye(problem.states))
    for call, message in [
        (lambda: jaxrec.optimality(problem, np.eye(14)), "Expected a jaxrec.Controller"),
        (lambda: jaxrec.optimality(PROBLEMS[1], controller), "Design one for this problem"),
        (lambda: jaxrec.optimality(problem, controller, initial=np.nan), "initial must be finite"),
        (lambda: jaxrec.optimality(problem, controller, seed=0.5), "seed must be a whole number"),
        (lambda: jax.jit(lambda c: jaxrec.optimality(problem, c).ratio)(controller), "cannot be traced"),
    ]:
        with pytest.raises(jaxrec.InputError, match=message):
            call()


def test_rates_far_apart_are_followed_to_a_tight_proof(sparse):
    problem = jaxrec.Problem(nx.to_numpy_array(nx.barabasi_albert_graph(60, 1, seed=0)) * 1000)
    K, z = 0.1 * np.eye(60), np.random.default_rng(0).normal(size=60)
    proof = Prover(problem, z[:, None]).prove(jaxrec.Controller.from_gain(problem, K), trace=False).from_start
    S, P = truth(problem, K)
    assert proof.converged and 1 <= proof.ratio / (z @ S @ z / (z @ P @ z)) < 1.002

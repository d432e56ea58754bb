"""The projected Riccati equation, against its dense form and SciPy's optimum."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.linalg import masked, projected_riccati
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods import sparse_riccati
from tests.lowering import assert_lowers_for_cuda
from tests.support import (
    SYMMETRIC_COUPLING,
    assert_close,
    assert_gradient,
    cost_matrix,
    printed,
    random_graph,
    random_problem,
    real_network,
    reference_problem,
    unequal_problem,
)

slow = pytest.mark.slow
CHEAP = {"engagement": 0.2, "polarization": 2, "deviation": 1, "effort": 0.1, "mismatch": 0.1}
SEPARABLE = jaxrec.Problem(random_graph(12, followed=2), coupling=SYMMETRIC_COUPLING)


def designed(problem, structure=None):
    design = jaxrec.synthesize(problem, structure, method="sparse-riccati")
    assert design.converged
    return np.asarray(design.controller.gain)


def true_ratio(problem, K):
    model = printed(problem)
    assert np.linalg.eigvals(model.A - K).real.max() < 0
    best = scipy.linalg.solve_continuous_are(model.A, np.eye(len(K)), model.Q, model.R)
    return np.trace(cost_matrix(model, K)) / np.trace(best)


def allowed(problem, structure):
    return np.kron(structure.agent_mask.indicator().toarray(), np.ones((problem.topics,) * 2))


def departments():
    """Three of 100 and a few agents alone, in a chain."""
    graph = nx.random_partition_graph([100, 100, 100, 5], 0.05, 0, seed=0)
    graph.add_edges_from([(0, 100), (101, 200), (201, 300)])
    return jaxrec.Problem(graph, groups=[*np.repeat([0, 1, 2], 100), *range(3, 8)])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: reference_problem("karate"), {}),
        (lambda: random_problem(30), {}),
        pytest.param(lambda: reference_problem("karate"), {"mask": "two-hop"}, marks=slow),
        pytest.param(lambda: random_problem(30), {"mask": "own"}, marks=slow),
        pytest.param(lambda: unequal_problem(100, 4), {}, marks=slow),
        pytest.param(lambda: jaxrec.Problem(nx.star_graph(300)), {}, marks=slow),
        pytest.param(departments, {}, marks=slow),
    ],
)
def test_the_equation_holds_on_the_mask(make, options):
    problem = make()
    structure, model = jaxrec.Structure(problem, **options), printed(problem)
    K, mask = designed(problem, structure), allowed(problem, structure)
    P = model.R @ K
    assert_close(P, P.T)
    assert not K[mask == 0].any()
    assert np.abs(mask * (model.A.T @ P + P @ model.A - P @ K + model.Q)).max() < 1e-8
    assert true_ratio(problem, K) < true_ratio(problem, 0 * K)


@pytest.mark.parametrize(
    ("name", "weights", "most"),
    [
        ("karate", {}, 1.015),
        ("karate", CHEAP, 1.035),
        ("general", {}, 1.001),
        pytest.param("paper", {}, 1.001, marks=slow),
    ],
)
def test_it_is_near_the_optimum(name, weights, most):
    problem = reference_problem(name).replace(**weights)
    K = designed(problem)
    assert true_ratio(problem, K) < most and not K[allowed(problem, jaxrec.Structure(problem)) == 0].any()


@pytest.mark.parametrize("engagement", [2.5, 3.8])
def test_an_unstable_consensus_is_damped(engagement):
    problem = reference_problem("karate").replace(
        engagement=engagement, polarization=12.0, effort=0.5, mismatch=0.1
    )
    assert np.linalg.eigvals(printed(problem).A).real.max() > 0
    assert true_ratio(problem, designed(problem)) < 1.15


@slow
def test_reading_more_costs_less_and_the_choice_beats_chance():
    problem, ratios = reference_problem("karate"), []
    for most in (0, 1, 3, 17):
        structure = jaxrec.Structure(problem, max_read=most)
        K = designed(problem, structure)
        assert (
            np.diff(structure.mask.starts).max() == most + 1 and not K[allowed(problem, structure) == 0].any()
        )
        ratios.append(true_ratio(problem, K))
    assert ratios == sorted(ratios, reverse=True)
    rng, graph = np.random.default_rng(0), nx.karate_club_graph()
    for _ in range(3):
        pairs = [(a + 1, int(rng.choice(list(graph[a]))) + 1) for a in graph]
        assert ratios[1] < true_ratio(problem, designed(problem, jaxrec.Structure(problem, mask=pairs)))


@pytest.mark.parametrize("most", [-1, 1.5, True, "3"])
def test_a_bad_limit_is_refused(most):
    with pytest.raises(jaxrec.InputError, match="max_read must be a whole number"):
        jaxrec.Structure(SEPARABLE, max_read=most)


@pytest.mark.parametrize("width", [1, 3])
def test_masked_products(width):
    rng, n = np.random.default_rng(width), 14
    ties = (rng.random((n, n)) < 0.3) | np.eye(n, dtype=bool)
    mask = Pattern.of(scipy.sparse.csr_array(ties | ties.T))
    cells = masked.Cells(mask, mask, *np.divmod(rng.permutation(n), width))
    graph, places, values = cells.graph(), cells.places(mask), rng.normal(size=(2, len(mask), 1, 2, 2))
    found = jax.jit(
        lambda x, y: places.values(graph, graph.product(*(places.tiles(graph, v) for v in (x, y))))
    )
    X, Y = np.zeros((2, n, n, 2, 2))
    X[mask.rows, mask.cols], Y[mask.rows, mask.cols] = values[:, :, 0]
    assert_close(
        found(*(resized(part, mask.capacity) for part in values))[: len(mask), 0],
        np.einsum("acij,cbjk->abik", X, Y)[mask.rows, mask.cols],
    )


def test_a_failure_is_reported(monkeypatch):
    def stopped(equation, tolerance, start):
        return projected_riccati.solve_projected(equation, 0.1, start)

    monkeypatch.setattr(sparse_riccati, "solve_projected", stopped)
    with pytest.warns(jaxrec.JaxrecWarning, match="sparse-riccati: the solver stopped short"):
        design = jaxrec.synthesize(reference_problem("karate"), method="sparse-riccati")
    assert design.status == jaxrec.Status.UNCONVERGED


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    problem = jaxrec.Problem(nx.gnp_random_graph(300, 0.3, seed=0))
    structure = jaxrec.Structure(problem)
    monkeypatch.setattr("jaxrec._memory.memory_limit", lambda: 5e6)
    with pytest.raises(jaxrec.TooLargeError, match=r"triangles.*max_read"):
        jaxrec.synthesize(problem, structure, method="sparse-riccati")
    with pytest.raises(jaxrec.TooLargeError, match=r"two-hop.*neighbors"):
        jaxrec.Structure(problem, mask="two-hop")


@slow
@pytest.mark.filterwarnings("ignore:The paper assumes")
@pytest.mark.parametrize(
    ("problem", "name", "point"),
    [
        (SEPARABLE, "effort", 1.2),
        (SEPARABLE, "coupling", 0.9 * SYMMETRIC_COUPLING),
        (random_problem(30), "edge_weights", random_problem(30).network.weights),
        (reference_problem("general"), "anchoring", 0.4),
    ],
)
def test_gradients(problem, name, point):
    structure, direction = jaxrec.Structure(problem), np.cos(np.arange(problem.states**2))

    def gain(value):
        design = jaxrec.synthesize(problem.replace(**{name: value}), structure, method="sparse-riccati")
        return design.controller.gain.ravel() @ direction

    assert_gradient(gain, point, tolerance=1e-5, step=1e-4)


@slow
def test_a_sweep_agrees_with_single_designs():
    table = jaxrec.sweep(SEPARABLE, {"cost.effort": [0.2, 3.0]}, "sparse-riccati", progress=False)
    assert table.converged.all()
    for effort, cost in table[["cost.effort", "exact_cost"]].values:
        problem = SEPARABLE.replace(effort=effort)
        assert_close(cost, np.trace(cost_matrix(printed(problem), designed(problem))), 1e-8)


@slow
def test_it_lowers_for_cuda():
    structure = jaxrec.Structure(SEPARABLE)
    assert_lowers_for_cuda(
        lambda effort: jaxrec.synthesize(
            SEPARABLE.replace(effort=effort), structure, method="sparse-riccati"
        ),
        np.array(1.0),
    )


@slow
@pytest.mark.parametrize(("normalize", "most"), [("rows", 1.01), ("none", 1.05)])
@pytest.mark.parametrize("file", ["lastfm_asia_edges.csv", "github_edges.csv"])
def test_real_networks_are_proved_near_the_optimum(file, normalize, most):
    problem = real_network(file, directed=False, normalize=normalize).problem
    design = jaxrec.synthesize(problem, method="sparse-riccati")
    assert design.converged and jaxrec.optimality(problem, design.controller).ratio < most

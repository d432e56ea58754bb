import os
import subprocess
import sys
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.programs import room
from jaxrec.programs.padding import padded_size
from jaxrec.programs.pattern import Pattern
from tests.support import adjacency, assert_close, cost_matrix, printed, printed_terms, random_graph


@contextmanager
def compilations():
    found = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def whole_job(graph, method):
    problem = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"))
    design = jaxrec.synthesize(problem, method=method)
    cost = jaxrec.exact_cost(problem, design.controller)
    assert_close(cost, np.trace(cost_matrix(printed(problem), np.asarray(design.controller.gain))))
    assert jaxrec.optimality(problem, design.controller).stable
    assert jaxrec.simulate(problem, design.controller, saturation=(-0.2, 0.2)).converged
    return problem, design


@pytest.mark.parametrize("method", ["dissipativity", "sparse-riccati"])
def test_a_similar_graph_compiles_nothing_and_gets_its_own_design(method):
    whole_job(nx.gnm_random_graph(20, 45, 0), method)
    with compilations() as found:
        problem, design = whole_job(
            nx.relabel_nodes(nx.gnm_random_graph(20, 42, 1), "agent {}".format), method
        )
    assert design.agents == design.controller.agents == problem.agents and problem.agents[0] == "agent 0"
    assert not found
    # Under jit no cluster is spare.
    expected = eqx.filter_jit(jaxrec.synthesize)(problem, jaxrec.Structure(problem), method=method)
    assert_close(design.controller.gain, expected.controller.gain, 1e-5)


def similar_problems():
    return [jaxrec.Problem(nx.gnm_random_graph(12, edges, seed)) for seed, edges in enumerate((20, 23, 20))]


def test_under_a_users_jit_a_similar_graph_and_new_parameters_are_not_traced_again():
    traces = []

    @jax.jit
    def costs(problem, controller):
        traces.append(None)
        return jaxrec.long_run_cost(problem, controller), jaxrec.synthesize(problem, method="riccati")

    for problem in similar_problems():
        controller, model = jaxrec.synthesize(problem, method="truncated").controller, printed(problem)
        cost, design = costs(problem, controller)
        z = np.ravel(design.steady_state)
        terms = printed_terms(model, z, z - model.A_uz @ z - model.d)
        assert_close(cost, sum(terms.values()) - 2 * terms["engagement"])
        P = scipy.linalg.solve_continuous_are(model.A, np.eye(12), model.Q, model.R)
        assert_close(design.controller.gain, np.linalg.solve(model.R, P))
    assert len(traces) == 1


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_a_trace_that_reads_the_graph_on_the_host_serves_no_other_graph(jit):
    inner = jit(lambda problem: jnp.asarray(problem.network.edges.indicator().toarray()))
    # The second is traced when the first is already known, so it does not read the graph itself.
    for function in (inner, jit(lambda problem: 1 * inner(problem))):
        for problem in similar_problems():
            assert_close(function(problem), adjacency(problem.network))


def test_a_default_structure_can_be_made_for_a_traced_problem():
    design = jax.jit(lambda problem: jaxrec.synthesize(problem, method="truncated"))
    for problem in similar_problems():
        expected = jaxrec.synthesize(problem, method="truncated").controller
        assert_close(design(problem).controller.sparse_gain().toarray(), expected.gain)


def test_graphs_stack_for_vmap():
    problems = similar_problems()
    found = jax.vmap(jaxrec.steady_state)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems))
    assert_close(found, [jaxrec.steady_state(problem) for problem in problems])


@pytest.mark.parametrize("factor", [2, 0.5])
def test_arithmetic_on_all_leaves_spares_the_index_arrays(factor):
    gain = jaxrec.synthesize(similar_problems()[0], method="truncated").controller.feedback
    assert_close(jax.tree.map(lambda leaf: factor * leaf, gain).dense(), factor * gain.dense())


@pytest.mark.parametrize("size", [9, 150])
def test_patterns_on_the_device_agree_with_scipy(size):
    first, second = (
        scipy.sparse.csr_array(random_graph(size, seed) * (1 - np.eye(size))) for seed in range(2)
    )

    @jax.jit
    def derived(A, B):
        both, (wider, _) = A.pattern | B.pattern, A.pattern.with_diagonal()
        return A.T, A.on(both), A.on(B.pattern), A.on(wider), both, wider

    *matrices, both, wider = derived(*(TiledMatrix.from_scipy(matrix, 1) for matrix in (first, second)))
    for found, expected in zip(matrices, (first.T, first, first * (second != 0), first), strict=True):
        assert_close(found.to_scipy().toarray(), expected.toarray())
    assert both == Pattern.of(first + second) and wider == Pattern.of(first + scipy.sparse.eye_array(size))


class Scaled(eqx.Module):
    strength: float

    def __call__(self, opinions):
        return -self.strength * jnp.tanh(opinions)


def test_a_policy_with_new_parameters_compiles_nothing():
    problem = similar_problems()[0]
    first = jaxrec.simulate(problem, Scaled(0.5))
    with compilations() as found:
        second = jaxrec.simulate(problem, Scaled(1.5))
    assert not found and not np.allclose(first.opinions, second.opinions)
    assert_close(second.recommendations, -1.5 * np.tanh(second.opinions))


def test_padding_is_never_short_and_has_few_sizes():
    counts = np.unique(np.geomspace(1, 1e6, 5000).astype(int))
    sizes = np.array([padded_size(int(count)) for count in counts])
    assert (sizes >= counts).all()
    assert (sizes / counts)[counts > 4096].max() <= 1.125
    assert len(set(sizes)) < 90


def test_only_our_own_programs_are_dropped_when_the_process_is_nearly_full(monkeypatch):
    users = jax.jit(lambda x: x + 1)
    before = jaxrec.steady_state(jaxrec.Problem(random_graph(5))), users(1.0)
    monkeypatch.setattr(room, "share_in_use", lambda: 0.9)
    monkeypatch.setattr(room, "_uncounted", 10)
    room.make_room()
    monkeypatch.undo()
    with compilations() as found:
        assert float(users(1.0)) == float(before[1]) and not found
        assert_close(jaxrec.steady_state(jaxrec.Problem(random_graph(5))), before[0])
    assert found


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory mappings")
def test_many_shapes_stay_below_a_limit_on_mappings():
    script = """
import networkx as nx, jaxrec
from jaxrec.programs import room
limit = int(open("/proc/sys/vm/max_map_count").read())
jaxrec.steady_state(jaxrec.Problem(nx.path_graph(2)))
room._FULL, shares = room.share_in_use() + 300 / limit, []
for agents in range(3, 53):
    jaxrec.steady_state(jaxrec.Problem(nx.path_graph(agents)))
    shares.append(room.share_in_use())
print((max(shares) - room._FULL) * limit, sum(after < before for before, after in zip(shares, shares[1:])))
"""
    excess, releases = map(float, run(script, JAX_ENABLE_COMPILATION_CACHE="false")[0].split())
    assert excess < 600
    assert releases >= 2


def test_the_command_keeps_its_programs_in_a_bounded_cache_and_mends_a_damaged_one(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    # Which programs are kept must not depend on how fast this machine compiles.
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    script = """
from jaxrec import _compiler
_compiler.CACHE_BYTES = {}
_compiler.platformdirs.user_cache_path = lambda *_, **__: __import__("pathlib").Path({!r})
_compiler.keep_compiled_code()
import networkx as nx, jaxrec
for leaves in (3, 4):
    print(jaxrec.steady_state(jaxrec.Problem(nx.star_graph(leaves))).tolist())
"""
    (earlier := tmp_path / "programs").mkdir()
    first = run(script.format(10**8, str(tmp_path)))
    damaged, *sound = sorted(tmp_path.glob("compiled/jit_derive_plant*-cache"))
    size, written = damaged.stat().st_size, [file.stat().st_mtime_ns for file in sound]
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert run(script.format(10**8, str(tmp_path))) == (first[0], "")
    assert sound and [file.stat().st_mtime_ns for file in sound] == written and not earlier.exists()
    assert damaged.stat().st_size > 500
    damaged.unlink()
    assert run(script.format(int(1.5 * size), str(tmp_path))) == (first[0], "")
    assert 0 < sum(file.stat().st_size for file in tmp_path.glob("compiled/*-cache")) <= 1.5 * size

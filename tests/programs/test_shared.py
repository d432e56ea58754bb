import os
import subprocess
import sys
from contextlib import contextmanager

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.programs import room, shared
from jaxrec.programs.padding import padded_size
from tests.support import assert_close, cost_matrix, printed, random_graph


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
def test_a_similar_graph_compiles_nothing_and_gets_its_own_design(method, monkeypatch):
    monkeypatch.setattr(shared, "_TRIAL_CALLS", np.inf)  # or time would decide
    whole_job(nx.gnm_random_graph(20, 45, 0), method)
    with compilations() as found:
        problem, design = whole_job(nx.gnm_random_graph(20, 42, 1), method)
    assert not found
    # Under jit the graph is static, and no cluster is spare.
    expected = eqx.filter_jit(jaxrec.synthesize)(problem, jaxrec.Structure(problem), method=method)
    assert_close(design.controller.gain, expected.controller.gain, 1e-5)


def test_padding_is_never_short_and_has_few_sizes():
    counts = np.unique(np.geomspace(1, 1e6, 5000).astype(int))
    sizes = np.array([padded_size(int(count)) for count in counts])
    assert (sizes >= counts).all()
    assert (sizes / counts)[counts > 4096].max() <= 1.125
    assert len(set(sizes)) < 90


def test_programs_are_dropped_when_the_process_is_nearly_full(monkeypatch):
    problem = jaxrec.Problem(random_graph(5))
    before = jaxrec.steady_state(problem)
    monkeypatch.setattr(room, "_share_in_use", lambda: 0.9)
    room.count_program(10)
    room.make_room()
    assert not any(room.holders)
    assert_close(jaxrec.steady_state(jaxrec.Problem(random_graph(5))), before)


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
room._FULL, shares = room._share_in_use() + 300 / limit, []
for agents in range(3, 53):
    jaxrec.steady_state(jaxrec.Problem(nx.path_graph(agents)))
    shares.append(room._share_in_use())
print((max(shares) - room._FULL) * limit, sum(after < before for before, after in zip(shares, shares[1:])))
"""
    excess, releases = map(float, run(script, JAX_ENABLE_COMPILATION_CACHE="false")[0].split())
    assert excess < 600
    assert releases >= 2


def test_a_second_process_loads_the_programs_and_mends_a_damaged_one(tmp_path):
    script = """
import networkx as nx, jaxrec
for leaves in (3, 4):
    print(jaxrec.steady_state(jaxrec.Problem(nx.star_graph(leaves))).tolist())
"""
    first = run(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    damaged, *sound = tmp_path.glob("programs/*/*.program")
    damaged.write_bytes(damaged.read_bytes()[:500])
    written = [file.stat().st_mtime_ns for file in sound]
    assert run(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path)) == (first[0], "")
    assert sound
    assert [file.stat().st_mtime_ns for file in sound] == written
    assert damaged.stat().st_size > 500

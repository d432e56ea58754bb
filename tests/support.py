"""Small seeded problems, and their matrices built densely from the equations as printed."""

import json
import os
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse

import jaxrec
from jaxrec.model.cost import ENTRYWISE_TERMS, TERMS

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
SYMMETRIC_COUPLING = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
GENERAL_COUPLING = np.array([[0.9, -0.1], [-0.6, 0.4]])


@cache
def reference_problem(name):
    """`paper`, `karate` or `general`, built from its tables without the scenario reader."""
    general = name == "general"
    folder = (REFERENCE if general else Path(jaxrec.__file__).parent / "reading/scenarios/builtin") / name
    edges, nodes = pd.read_csv(folder / "edges.csv"), pd.read_csv(folder / "nodes.csv")
    graph = scipy.sparse.coo_array((edges.weight, (edges.source - 1, edges.target - 1)), (len(nodes),) * 2)

    def by_topic(prefix):
        return nodes.filter(regex=f"^{prefix}_").to_numpy()

    return jaxrec.Problem(
        jaxrec.Network(graph, agents=nodes.id.tolist()),
        coupling=GENERAL_COUPLING if general else SYMMETRIC_COUPLING,
        anchoring=nodes.anchoring.to_numpy(),
        beliefs=by_topic("belief"),
        initial=by_topic("initial"),
        cost=jaxrec.Cost(**{term: by_topic(term) for term in ENTRYWISE_TERMS if general}),
        groups=nodes.group.to_numpy(),
    )


def real_network(file, coupling=None, **keys):
    """The scenario for a file of $JAXREC_DATA, with these keys of [network]."""
    if "JAXREC_DATA" not in os.environ:
        pytest.skip("JAXREC_DATA does not name the folder of real networks")
    overrides = {f"network.{name}": value for name, value in keys.items()}
    if coupling is not None:
        overrides["model.coupling"] = coupling.tolist()
    return jaxrec.read_scenario(Path(os.environ["JAXREC_DATA"]) / file, overrides)


def random_graph(agents, seed=0, followed=3):
    """A directed, weighted adjacency matrix."""
    rng = np.random.default_rng(seed)
    graph = rng.uniform(0.2, 1, (agents, agents)) * (rng.random((agents, agents)) < followed / agents)
    np.fill_diagonal(graph, 0)
    return graph


def unequal_problem(agents, decades, seed=0):
    """A directed scale-free network whose weights spread from 1 over this many powers of ten."""
    graph, rng = nx.DiGraph(nx.scale_free_graph(agents, seed=2)), np.random.default_rng(seed)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    nx.set_edge_attributes(graph, {edge: 10 ** rng.uniform(0, decades) for edge in graph.edges}, "weight")
    return jaxrec.Problem(graph)


@cache
def random_problem(agents=7, seed=0):
    """A problem with no symmetry: directed, with weights by agent and topic, and interleaved groups."""
    rng = np.random.default_rng(seed)
    weights = {
        term: getattr(jaxrec.Cost(), term) * rng.uniform(0.7, 1.3, (agents, 2)) for term in ENTRYWISE_TERMS
    }
    return jaxrec.Problem(
        random_graph(agents, seed),
        coupling=GENERAL_COUPLING,
        anchoring=rng.uniform(0.2, 0.5, agents),
        beliefs=rng.uniform(-1, 1, (agents, 2)),
        initial=rng.uniform(-1, 1, (agents, 2)),
        cost=jaxrec.Cost(**weights),
        groups=np.arange(agents) % max(agents * 3 // 7, 1),
    )


def large_problem():
    """Just too large for linear systems to be factorized."""
    return random_problem(302)


def random_controller(problem, seed=0):
    """A dense, non-symmetric, stabilizing gain with an arbitrary offset."""
    rng, size = np.random.default_rng(seed), problem.states
    gain = 0.5 * np.eye(size) + 0.3 * rng.normal(size=(size, size)) / np.sqrt(size)
    return jaxrec.Controller.from_gain(problem, gain, rng.normal(size=size) / 3)


def printed(problem):
    """The paper's matrices in NumPy. `A` and `Q` are the reduced ones, and `W` holds the diagonal weights."""
    n, m = problem.initial.shape
    graph, anchoring = problem.network.to_scipy().toarray(), np.diag(problem.dynamics.anchoring)
    W = {
        term: np.diag(np.broadcast_to(np.asarray(getattr(problem.cost, term)), (n, m)).ravel())
        for term in ENTRYWISE_TERMS
    }
    C = np.asarray(problem.dynamics.coupling)
    A_uz = np.kron(np.eye(n), C - np.eye(m)) - np.kron(
        np.diag(np.abs(graph).sum(1)) - graph + anchoring, np.eye(m)
    )
    d = np.kron(anchoring, np.eye(m)) @ np.ravel(problem.dynamics.beliefs)
    z_eq = -np.linalg.solve(A_uz, d)
    ties = (graph.clip(0) + graph.clip(0).T) / 2 * (problem.groups.index[:, None] == problem.groups.index)
    F = float(problem.cost.coherence) * np.kron(np.diag(ties.sum(1)) - ties, np.eye(m))
    N, R = -W["engagement"] / 2 - W["mismatch"], W["effort"] + F + W["mismatch"]
    cross = np.linalg.solve(R, N)
    Q = W["deviation"] + W["polarization"] + W["mismatch"] - N @ cross
    A, c = A_uz - np.eye(n * m) - cross, -W["deviation"] @ z_eq
    return SimpleNamespace(A_uz=A_uz, d=d, z_eq=z_eq, W=W, F=F, A=A, Q=Q, R=R, cross=cross, c=c)


def printed_terms(model, z, w):
    """The six terms of the stage cost, for stacked vectors."""
    W = model.W
    return {
        "engagement": z @ W["engagement"] @ w,
        "polarization": z @ W["polarization"] @ z,
        "deviation": (z - model.z_eq) @ W["deviation"] @ (z - model.z_eq),
        "effort": w @ W["effort"] @ w,
        "coherence": w @ model.F @ w,
        "mismatch": (z - w) @ W["mismatch"] @ (z - w),
    }


def cost_matrix(model, K):
    """S(K), by SciPy."""
    return scipy.linalg.solve_continuous_lyapunov((model.A - K).T, -(model.Q + K.T @ model.R @ K))


def assert_close(actual, expected, tolerance=1e-10):
    """Every entry agrees, relative to the largest expected one; NaN never does."""
    expected = np.asarray(expected)
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def assert_gradient(function, point, reference=None, tolerance=1e-6, step=1e-5):
    """The gradient agrees with a central difference of `reference`, in a random direction."""
    reference, point = reference or function, np.asarray(point, float)
    direction = np.random.default_rng(0).normal(size=point.shape)
    difference = (reference(point + step * direction) - reference(point - step * direction)) / (2 * step)
    assert_close(np.vdot(jax.jit(jax.grad(function))(point), direction), difference, tolerance)


def free_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def run_on_two_processes(*arguments, devices):
    """Runs a command as a job of two processes on loopback, each with this many CPU devices."""
    address = free_address()
    command = [
        sys.executable,
        "-m",
        "jaxrec",
        *map(str, arguments),
        "--coordinator",
        address,
        "--processes=2",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    processes = [subprocess.Popen([*command, f"--process={index}"], env=environment) for index in range(2)]
    try:
        assert [process.wait(280) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def adjacency(network):
    return network.to_scipy().toarray()


def assert_row_matches_scipy(row, problem, horizon=10.0):
    model, size = printed(problem), problem.states
    P = scipy.linalg.solve_continuous_are(model.A, np.eye(size), model.Q, model.R)
    K = np.linalg.solve(model.R, P)
    target = -np.linalg.solve(
        model.Q + model.A.T @ model.R @ model.A, model.c + model.A.T @ model.R @ model.d
    )

    def policy(z):
        return -model.A @ target - model.d - K @ (z - target) - model.cross @ z

    def rates(_, state):
        z, w = state[:size], policy(state[:size])
        return np.append(model.A_uz @ z + model.d + w - z, list(printed_terms(model, z, w).values()))

    start = np.append(np.ravel(problem.initial), np.zeros(6))
    end = scipy.integrate.solve_ivp(rates, (0, horizon), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    z, graph = end[:size].reshape(problem.initial.shape), problem.network.to_scipy().toarray()
    assert_close(row.exact_cost, np.trace(P))
    assert_close(row[list(TERMS)].to_numpy(float), end[size:], 1e-8)
    assert_close(row.final_polarization, np.sum(z**2) / len(z), 1e-8)
    assert_close(row.final_engagement, z.ravel() @ policy(z.ravel()) / len(z), 1e-7)
    assert_close(row.final_disagreement, np.sum(graph * ((z[:, None] - z) ** 2).sum(-1)) / graph.sum(), 1e-7)
    return z

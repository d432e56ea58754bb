"""Trained policies beside the best that is known, and the time and memory of a step of training.

python -m experiments.bench_training [club] [step]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax

import jaxrec
from experiments.bench_resistance import CHEAP
from experiments.networks import real_scenario
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.simulation.loop import close_loop
from jaxrec.training.objective import Objective
from jaxrec.training.parameters import places_of
from jaxrec.training.step import PolicyDescent

WIDTH, HORIZON = 0.3, 10.0


def club() -> bool:
    """The references are the open-loop optima, and the best constant nudges, from searches in SciPy."""
    graph, confidence = nx.karate_club_graph(), jaxrec.BoundedConfidence
    beliefs = [1.0 if club == "Mr. Hi" else -1.0 for _, club in graph.nodes(data="club")]
    base = jaxrec.Problem(jaxrec.Network(graph, normalize="rows"), beliefs=beliefs)
    cheap, ranges = base.replace(response=confidence(WIDTH), **CHEAP), {"response_width": (0.1, 0.5)}
    rows, met = [], True
    for name, problem, options, reference, excess in (
        ("cheap; 0.3", cheap, {}, 186.37, 0.01),
        ("default; 0.15", base.replace(response=confidence(0.15)), {}, 113.37, 0.025),
        ("cheap; 0.3, and 0.5 between peers", cheap.replace(peers=confidence(0.5)), {}, 305.03, 0.01),
        ("mean over widths", cheap, {"objective": "long-run", "ranges": ranges}, 14.35, 0.02),
        (
            "worst over widths",
            cheap,
            {"objective": "long-run", "ranges": ranges, "risk": "worst"},
            20.96,
            0.02,
        ),
    ):
        start, found = time.perf_counter(), jaxrec.train(problem, progress=False, **options)
        figures = (f"{value:.2f}" for value in (found.start_value, found.value, reference))
        rows.append([name, *figures, len(found.history), format_seconds(time.perf_counter() - start)])
        met &= found.value <= (1 + excess) * reference
    print_table(["case", "start", "trained", "reference", "steps", "time"], rows)
    return met


class Nudging(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, opinions: jax.Array) -> jax.Array:
        return opinions + 0.3 * jax.vmap(self.layers)(opinions)


def by_hand(problem: jaxrec.Problem, steps: int) -> Callable[[Nudging], Any]:
    """The total cost with the default weights, by the classical Runge–Kutta rule, and its gradient."""
    graph, dynamics = problem.network.to_scipy().tocoo(), problem.dynamics
    arrays = graph.row, graph.col, graph.data, graph.sum(1), dynamics.beliefs, dynamics.equilibrium()

    def cost(policy: Nudging, arrays: tuple) -> jax.Array:
        rows, cols, weights, degrees, beliefs, rest = arrays

        def rates(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            w, heard = policy(z), jax.ops.segment_sum(weights[:, None] * z[cols], rows, len(z), True)
            pull = jnp.exp(-jnp.sum((w - z) ** 2, 1, keepdims=True) / (2 * WIDTH**2)) * (w - z)
            rate = heard - degrees[:, None] * z + z @ dynamics.coupling.T - z + 0.3 * (beliefs - z) + pull
            return rate, jnp.sum(0.4 * z**2 + (z - rest) ** 2 + 1.5 * w**2 + 0.8 * (z - w) ** 2 - 0.6 * z * w)

        def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            stages, h = [rates(z)], HORIZON / steps
            for share in (0.5, 0.5, 1):
                stages.append(rates(z + share * h * stages[-1][0]))
            change, spent = jax.tree.map(lambda a, b, c, d: h / 6 * (a + 2 * b + 2 * c + d), *stages)
            return z + change, spent

        return jax.lax.scan(step, beliefs, length=steps)[1].sum()

    compiled, arrays = eqx.filter_jit(eqx.filter_value_and_grad(cost)), jax.device_put(arrays)
    return lambda policy: compiled(policy, arrays)


def descent_for(problem: jaxrec.Problem, policy: Nudging, horizon: float) -> PolicyDescent:
    loop = close_loop(problem, policy)
    goal, places = Objective.of(problem, loop, "total", horizon, {}, False), places_of(loop.policy)
    return PolicyDescent(loop, goal, 1e-4, optax.adam(0.01), places, (False,) * len(places))


def step() -> bool:
    problem = real_scenario("lastfm-rows").problem.replace(response=jaxrec.BoundedConfidence(WIDTH))
    policy = Nudging(eqx.nn.MLP(3, 3, 16, 2, jnp.tanh, key=jax.random.key(0)))
    descent = descent_for(problem, policy, HORIZON)
    first = descent.start()
    ours, exact = (
        measure(lambda: descent.step(first)[1][0]),
        jaxrec.simulate(problem, policy, tolerance=1e-10),
    )
    error = abs(ours.result / exact.total_cost[-1] - 1)
    # The peer gets the fewest steps that are as accurate.
    steps = next(
        count
        for count in np.unique(np.geomspace(20, 640, 16).astype(int)).tolist()
        if abs(by_hand(problem, count)(policy)[0] / exact.total_cost[-1] - 1) <= error
    )
    rollout = by_hand(problem, steps)
    peer = measure(lambda: rollout(policy))
    times = map(format_seconds, (ours.first, ours.median, peer.median))
    row = [*times, steps, f"{error:.1e}", f"{ours.median / peer.median:.2f}×"]
    print_table(
        ["first step", "then", "by hand", "its steps", "error of the cost", "ratio, at most 1.5"], [row]
    )
    sizes = []
    for horizon in (HORIZON, 10 * HORIZON):
        longer = descent_for(problem, policy, horizon)
        program = eqx.filter_jit(PolicyDescent.step).lower(longer, first).compile().compiled
        sizes.append(program.memory_analysis().temp_size_in_bytes)
    print_table(["memory of a step, to time 10", "to time 100"], [[f"{size / 1e6:.0f} MB" for size in sizes]])
    return ours.median <= 1.5 * peer.median and sizes[1] <= 2 * sizes[0]


PARTS = {part.__name__: part for part in (club, step)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrec.JaxrecWarning)
    missed = [name for name in sys.argv[1:] or PARTS if not PARTS[name]()]
    print_environment("diffrax", "optax")
    sys.exit(f"Missed the target: {', '.join(missed)}" if missed else 0)

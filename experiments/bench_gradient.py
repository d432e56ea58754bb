"""Time a value and gradient of the exact cost in β and θ: `python -m experiments.bench_gradient`.

Ours is all of a compiled `jaxrec.synthesize`, with repair and check, and `jaxrec.exact_cost`. The peer is
one call of a built cvxpylayers layer on the reduced problem, with the cost compiled around it. Each of its
ways to differentiate runs at the loosest tolerance that gets the gradient right to 1%, against a native
solve to 1e-8, and the fastest counts. Both sides start cold. Exits with status 1 if the target is missed.
"""

import argparse
import dataclasses
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxrec
from experiments.timing import format_seconds, measure, print_environment, print_table
from jaxrec.analysis.exact_cost import gain_cost
from jaxrec.structure.layout import layout_of
from jaxrec.synthesis.inequalities.lmi import read_solution
from jaxrec.synthesis.inequalities.program import build_program
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.cvxpy.cone_program import conic_form
from jaxrec.synthesis.solvers.cvxpy.gradient_layer import layer_of, tilting

SCENARIOS = {"paper": "paper", "general": Path(__file__).parents[1] / "tests/reference/general/scenario.toml"}
ACCURACY = 1e-2
TARGET, GOAL = 50, 500
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
TILTS = (1e-1, 1e-2)
REPEATED_BELOW_SECONDS = 3


@eqx.filter_jit
@eqx.filter_value_and_grad
def native_step(
    weights: jaxrec.Weights, problem: jaxrec.Problem, structure: jaxrec.Structure, method: str, tolerance: Any
) -> jax.Array:
    solver = jaxrec.NativeSolver(tolerance=tolerance)
    design = jaxrec.synthesize(problem, structure, weights, method=method, solver=solver)
    return jaxrec.exact_cost(problem, design.controller)


def peer_steps(problem: jaxrec.Problem, structure: jaxrec.Structure, method: str) -> dict[str, Callable]:
    """For each of diffcp's ways to differentiate, a function of the weights and of SCS's `eps`."""
    program = build_program(
        problem, layout_of(structure), jaxrec.Weights.neutral(structure), METHODS[method].inequality
    )
    start = time.perf_counter()
    layer = layer_of(conic_form(program))
    print(f"Building the layer took {format_seconds(time.perf_counter() - start)}")
    solution = jaxrec.CvxpySolver("scs").solve(program)
    normalized = jax.jit(lambda weights: weights.normalized(structure))

    @jax.jit
    def cost(points: Any) -> jax.Array:
        gain = read_solution(program, dataclasses.replace(solution, points=points)).gain
        return gain_cost(problem, gain.dense())

    @jax.value_and_grad
    def step(weights: jaxrec.Weights, **options: Any) -> jax.Array:
        return cost(layer(normalized(weights), **options))

    cotangent = jax.grad(cost)(solution.points)
    steps = {f"lpgd {tilt:g}": partial(step, **tilting(program, solution, cotangent, tilt)) for tilt in TILTS}
    return {"lsqr": partial(step, mode="lsqr"), **steps}


def errors(result: Any, exact: Any) -> list[float]:
    """The relative errors of a value and of its gradient."""
    pairs = [(ravel_pytree(a)[0], ravel_pytree(b)[0]) for a, b in zip(result, exact, strict=True)]
    return [float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", choices=SCENARIOS, default="paper")
    parser.add_argument("--method", choices=["dissipativity", "h2"], default="dissipativity")
    arguments = parser.parse_args()
    scenario = jaxrec.read_scenario(SCENARIOS[arguments.scenario])
    design = scenario.problem, scenario.structure, arguments.method
    weights = jaxrec.Weights.neutral(scenario.structure)

    # As an array, the tolerance changes without another compilation.
    exact = measure(partial(native_step, weights, *design, np.array(1e-8)), 0)
    print(f"The first native call, which compiles, took {format_seconds(exact.first)}")
    steps = {"native": lambda weights, eps: native_step(weights, *design, np.array(eps))}
    steps |= {f"cvxpylayers, {name}": step for name, step in peer_steps(*design).items()}
    rows, seconds = [], {}
    for name, step in steps.items():
        for tolerance in TOLERANCES:
            call = partial(step, weights, eps=tolerance)
            timing = measure(call, 0)
            error = errors(timing.result, exact.result)
            if np.max(error) <= ACCURACY:
                repeats = 20 if name == "native" else 3 if timing.first < REPEATED_BELOW_SECONDS else 0
                seconds[name] = measure(call, repeats).median
                break
        if "native" not in seconds:
            sys.exit("The native gradient missed the accuracy at every tolerance.")
        times = ["never accurate", ""]
        if name in seconds:
            times = [format_seconds(seconds[name]), f"{seconds[name] / seconds['native']:.1f}×"]
        rows.append([name, f"{tolerance:.0e}", *(f"{part:.0e}" for part in error), *times])
    print_table(["step", "tolerance", "value error", "gradient error", "time", "against native"], rows)
    print()
    print_environment("cvxpy", "cvxpylayers", "diffcp", "scs")
    native = seconds.pop("native")
    if not seconds:
        sys.exit("The gradients do not agree.")
    speedup = min(seconds.values()) / native
    print(f"Native is {speedup:.0f}× faster; the target is {TARGET}× and the goal {GOAL}×.")
    if speedup < TARGET:
        sys.exit("The target was missed.")


if __name__ == "__main__":
    main()

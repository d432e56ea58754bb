"""The problems that the tests of CVXPY's routes share, so that JAX compiles for few shapes."""

import json
from functools import cache
from pathlib import Path

import numpy as np

import jaxrec

REFERENCE = Path(__file__).parents[1] / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())


@cache
def reference(name, split):
    """A reference problem, with the structure and weights that a key of expected.json stands for."""
    scenario = jaxrec.read_scenario(REFERENCE / name / "scenario.toml" if name == "general" else name)
    if split == "central":
        return scenario.problem, jaxrec.Structure(scenario.problem, clusters="central"), "neutral"
    return scenario.problem, scenario.structure, split


@cache
def chain():
    """Three interleaved blocks in a row, of 2, 1 and 1 agents, in two clusters."""
    graph = np.array([[0, 1.5, 0.4, 0], [0.2, 0, 0, 0.9], [0.7, 0.3, 0, 0], [0, 2.0, 0, 0]])
    problem = jaxrec.Problem(graph, coupling=[[0.9, -0.1], [-0.6, 0.4]], groups=[0, 1, 0, 2])
    return problem, jaxrec.Structure(problem)


@cache
def ring(agents):
    return jaxrec.Problem(np.roll(np.eye(agents), 1, axis=1))

"""Every device program lowers for CUDA without a host callback. No GPU is needed, or used."""

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec.studies.sweep_chunks import over_points
from jaxrec.studies.sweep_grid import Grid
from jaxrec.studies.sweep_program import PointProgram
from jaxrec.studies.tuning import adam
from jaxrec.studies.tuning_step import Descent, Objective
from jaxrec.synthesis.inequalities.lmi import prepare_lmi
from jaxrec.synthesis.methods.registry import METHODS
from tests.lowering import assert_lowers_for_cuda
from tests.support import SYMMETRIC_COUPLING


@pytest.fixture(scope="module")
def scenario():
    problem = jaxrec.Problem(nx.path_graph(3), coupling=SYMMETRIC_COUPLING)
    structure = jaxrec.Structure(problem)
    return jaxrec.Scenario(problem, structure, jaxrec.Weights.neutral(structure), ("riccati",))


def test_riccati_and_its_gradient():
    identity = np.eye(3)
    assert_lowers_for_cuda(
        jax.grad(lambda A: jaxrec.riccati(A, identity, identity, identity).sum()), identity
    )


def test_native_synthesis(scenario):
    def bound(effort):
        return jaxrec.synthesize(
            scenario.problem.replace(effort=effort), scenario.structure, method="h2"
        ).bound

    assert_lowers_for_cuda(bound, np.array(1.0))


def test_a_tuning_step(scenario):
    problem, weights = scenario.problem, scenario.weights
    lmi = prepare_lmi(
        problem, scenario.structure, METHODS["dissipativity"].inequality, jaxrec.NativeSolver(), None
    )
    descent = Descent.of(problem, lmi, weights, Objective("cost"), 1e-3, adam(0.1))
    leaves, tree = jax.tree.flatten(descent.start(weights))
    step = eqx.filter_jit(Descent.step)
    assert_lowers_for_cuda(
        lambda leaves: jax.tree.leaves(step(descent, jax.tree.unflatten(tree, leaves))), leaves
    )


def test_a_chunk_of_a_sweep(scenario):
    values = {"cost.polarization": np.linspace(0, 1, 2 * jax.device_count())}
    program = PointProgram(scenario, Grid(scenario.problem, values), (METHODS["riccati"],), trajectories=True)
    assert_lowers_for_cuda(over_points(program, 2), (values,))

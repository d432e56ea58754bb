from functools import cache

import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest

import jaxrec
from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.free_split import weights_like
from tests.support import EXPECTED, SYMMETRIC_COUPLING, assert_close


@cache
def star():
    """Equal shares starve the hub's one heavy edge."""
    graph = nx.star_graph(4)
    graph.edges[0, 1]["weight"] = 8.0
    graph.add_edge(1, 2)
    problem = jaxrec.Problem(graph)
    return problem, jaxrec.Structure(problem)


@cache
def tuned():
    return jaxrec.tune(*star(), "neutral", progress=False)


def test_tuning_reaches_the_cost_of_the_free_split_with_weights_that_reproduce_it():
    problem, structure = star()
    result = tuned()
    assert result.converged
    assert result.design.converged
    assert_close(result.value, jaxrec.exact_cost(problem, result.design.controller))
    assert result.value < 0.8 * result.start_value
    assert result.value < 1.002 * jaxrec.exact_cost(problem, jaxrec.synthesize(problem, structure).controller)
    assert_close(np.bincount(structure.cover.member_block, result.weights.beta), np.ones(5))
    assert_close(jaxrec.synthesize(problem, structure, result.weights).bound, result.design.bound)
    assert result.history.solver_steps[1:].mean() < result.history.solver_steps[0]


def test_an_interrupted_search_resumes_to_the_same_end(tmp_path):
    def interrupt(step, value):
        if step == 7:
            raise KeyboardInterrupt

    checkpoint, steps = tmp_path / "search.npz", []
    with pytest.raises(KeyboardInterrupt):
        jaxrec.tune(*star(), "neutral", checkpoint=checkpoint, progress=interrupt)
    resumed = jaxrec.tune(
        *star(), "neutral", checkpoint=checkpoint, progress=lambda step, _: steps.append(step)
    )
    assert steps[0] == 8
    assert resumed.history.equals(tuned().history)
    with pytest.raises(jaxrec.InputError, match="checkpoint of another"):
        jaxrec.tune(*star(), "strength", checkpoint=checkpoint, progress=False)
    with pytest.raises(jaxrec.InputError, match="checkpoint of another"):
        jaxrec.tune(*star(), "neutral", optimizer=optax.adam(1e-3), checkpoint=checkpoint, progress=False)


@pytest.mark.slow
def test_a_changed_objective_is_compiled_again_and_resumes_no_checkpoint(tmp_path):
    def search(**options):
        with pytest.warns(jaxrec.JaxrecWarning, match="without converging"):
            return jaxrec.tune(
                *star(), "neutral", objective=objective, max_steps=1, progress=False, **options
            )

    def objective(design):
        return factor * design.bound

    factor = 1.0
    first = search(checkpoint=tmp_path / "search.npz").history.objective[0]
    factor = 2.0
    assert_close(search().history.objective[0], 2 * first)
    with pytest.raises(jaxrec.InputError, match="checkpoint of another"):
        jaxrec.tune(*star(), "neutral", objective=objective, checkpoint=tmp_path / "search.npz")


def test_the_weights_that_resemble_a_free_split_give_its_bound():
    problem, structure = star()
    free = jaxrec.synthesize(problem, structure)
    assert_close(
        jaxrec.synthesize(
            problem, structure, weights_like(problem, structure, DissipativityInequality, free)
        ).bound,
        free.bound,
        1e-5,
    )


def test_a_free_split_of_neighborhoods_is_solved_on_edges_with_the_central_bound():
    problem, _ = star()
    free = jaxrec.synthesize(problem, jaxrec.Structure(problem, clusters="neighborhoods"))
    central = jaxrec.synthesize(problem, jaxrec.Structure(problem, clusters="central"))
    assert_close(free.bound, central.bound, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "riccati"}, "weights to tune"),
        ({"objective": "speed"}, "objective must be"),
        ({"optimizer": "adam"}, "Optax optimizer"),
        ({"max_steps": 0}, "max_steps"),
        ({"solver": "admm"}, "cannot tune"),
        ({"objective": lambda design: design.controller.offset}, "one number"),
        ({"objective": lambda design: np.trace(np.asarray(design.controller.gain))}, "traceable"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.tune(*star(), **arguments)


@pytest.mark.slow
def test_an_optimizer_that_climbs_leaves_the_start():
    with pytest.warns(jaxrec.JaxrecWarning, match="without converging"):
        result = jaxrec.tune(*star(), "strength", optimizer=optax.scale(0.5), max_steps=4, progress=False)
    assert result.value <= result.start_value < result.history.objective.iloc[-1]


@pytest.mark.slow
def test_a_function_of_ones_own_with_a_line_search():
    def largest_gain(design):
        return jnp.max(design.controller.gain)

    result = jaxrec.tune(*star(), "neutral", objective=largest_gain, optimizer=optax.lbfgs(), progress=False)
    assert largest_gain(result.design) < 0.7 * largest_gain(result.start)


@pytest.mark.slow
def test_karate_from_neutral_weights():
    karate = jaxrec.read_scenario("karate")
    result = jaxrec.tune(karate.problem, karate.structure, "neutral", progress=False)
    assert result.value <= 1.06 * EXPECTED["karate"]["riccati"]["exact_cost"]


@pytest.mark.slow
def test_raw_weights_with_hubs_reach_the_cost_of_the_free_split():
    problem = jaxrec.Problem(nx.les_miserables_graph(), coupling=SYMMETRIC_COUPLING)
    result = jaxrec.tune(problem, weights="neutral", progress=False)
    assert result.converged
    assert result.value < 1.002 * jaxrec.exact_cost(problem, jaxrec.synthesize(problem).controller)

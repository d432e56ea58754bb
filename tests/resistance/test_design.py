import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrec
from jaxrec import Backfire, BoundedConfidence, Saturating, thresholds
from jaxrec._warnings import collected
from tests.lowering import assert_lowers_for_cuda
from tests.policies.references import on
from tests.resistance.by_hand import KINDS, Model, club
from tests.support import assert_close, assert_gradient, random_problem


def designed(problem):
    with collected():
        return jaxrec.synthesize(problem, method="sparse-riccati")


# The least long-run costs that an independent search in SciPy found.
@pytest.mark.parametrize(
    ("response", "cheap", "best"),
    [
        (None, False, 7.0791),
        (BoundedConfidence(0.3), False, 6.9362),
        (BoundedConfidence(0.15), False, 7.5920),
        (Backfire(0.5), False, 6.7715),
        (Saturating(0.1), True, 17.0564),
        (BoundedConfidence(0.3), True, 11.5604),
        (Backfire(0.5), True, 12.4232),
    ],
)
def test_it_is_as_good_as_the_best_known_from_any_start_and_near_its_bound(response, cheap, best):
    problem = club(response, cheap)
    design, model, bound = designed(problem), Model(problem), jaxrec.lower_bound(problem).value
    assert design.converged and (response is None or design.stability.any_network)
    policy = jax.jit(design.controller)
    for start in (problem.initial, 5 * np.random.default_rng(0).normal(size=(34, 1))):
        assert 0.999 * bound < (cost := model.settled_cost(policy, start)) < 1.0001 * best
        assert bound <= cost + 1e-6 < 1.004 * bound


# The open-loop optima up to time 10, from an independent descent on whole paths of recommendations.
@pytest.mark.parametrize(
    ("width", "cheap", "optimum", "excess"), [(0.3, True, 186.37, 0.005), (0.15, False, 113.37, 0.012)]
)
def test_its_feedback_brings_the_transient_near_the_open_loop_optimum(width, cheap, optimum, excess):
    problem = club(BoundedConfidence(width), cheap)
    total = Model(problem).follow(jax.jit(designed(problem).controller), problem.initial, 10)[1]
    assert optimum < total < (1 + excess) * optimum


def test_a_design_for_linear_users_warns_and_is_judged_on_the_real_ones():
    problem = club(Backfire(0.5))
    with pytest.warns(jaxrec.JaxrecWarning, match="only sparse-riccati designs for that"):
        design = jaxrec.synthesize(problem, method="riccati")
    assert_close(
        design.controller.offset, jaxrec.synthesize(problem.linear, method="riccati").controller.offset
    )
    assert not design.stability.stable
    expected = Model(problem).settled_cost(jax.jit(design.controller), problem.initial)
    assert expected > 50
    assert_close(jaxrec.long_run_cost(problem, design.controller), expected, 1e-5)


@pytest.mark.parametrize("constraints", [{}, {"reach": [0, 2, 5]}, {"limits": (-0.1, 0.2)}])
def test_topics_groups_and_constraints_reach_the_bound(constraints):
    problem = on(random_problem().replace(response=BoundedConfidence(0.3)), **constraints)
    design = designed(problem)
    cost = Model(problem).settled_cost(jax.jit(design.controller), problem.initial)
    assert design.stability.stable or (design.stability.locally_stable and "limits" in constraints)
    assert jaxrec.Structure(problem).breach(design.controller, problem.agents) is None
    assert_close(cost, jaxrec.lower_bound(problem).value, 1e-3)


@pytest.mark.slow
def test_it_does_not_aim_where_limits_keep_opinions_from_going():
    problem = on(club(Backfire(0.5)), limits=(-0.2, 0.2))
    with pytest.warns(jaxrec.JaxrecWarning, match="only locally|no proof"):
        design = jaxrec.synthesize(problem, method="sparse-riccati")
    end = Model(problem).follow(jax.jit(design.controller), problem.initial, 200)[0]
    assert_close(end, design.steady_state, 1e-3)


@pytest.mark.parametrize("seed", range(18))
def test_runs_of_a_loop_that_is_called_stable_meet(seed):
    """Gains grow until the proof fails, so the last that it passes are tested."""
    rng, (limits, interval) = (
        np.random.default_rng(seed),
        [(np.inf, 0), (0.3, 0), (np.inf, 0.02)][seed // 3 % 3],
    )
    problem = random_problem(seed=seed % 2).replace(
        response=KINDS[seed % 3](rng.uniform(0.1, 1)), anchoring=0.9
    )
    problem, model = on(problem, limits=(-limits, limits), interval=interval), Model(problem)
    direction, offset = rng.normal(size=(14, 14)) / 4 + rng.normal() * np.eye(14), rng.normal(size=14)
    proved = []
    for size in np.geomspace(1e-3, 10, 13):
        gain = size * direction - np.eye(14) - model.linear.cross
        if jaxrec.stability(problem, jaxrec.Controller.from_gain(problem.ideal, gain, offset)).stable:
            proved.append(size)
    assert proved and proved[-1] < 10
    ends = 3 * rng.normal(size=(3, 7, 2))
    for z in ends:
        for _ in range(1500):
            w = np.clip(z - (proved[-1] * direction @ z.ravel() + offset).reshape(7, 2), -limits, limits)
            z += 0.02 * model.rate(z, w)
    assert np.ptp(ends, axis=0).max() < 1e-3


def test_a_bistable_loop_is_not_called_stable():
    problem = jaxrec.Problem(np.zeros((1, 1)), beliefs=[1.0], anchoring=0.1, response=BoundedConfidence(0.25))
    fixed = jaxrec.Controller.from_gain(problem, -problem.reduced().cross.dense(), [0.0])
    ends = [Model(problem).follow(lambda z: 0 * z, [start], 100)[0] for start in (0.0, 1.0)]
    assert np.ptp(ends) > 0.3 and not jaxrec.stability(problem, fixed).stable


def test_the_search_on_the_device_and_by_iteration_agrees_with_that_on_the_host(monkeypatch):
    problem = random_problem().replace(response=Backfire(0.4))
    expected = jaxrec.steady_state(problem)
    monkeypatch.setattr(thresholds, "DENSE_STATES", 0)
    assert_close(jaxrec.steady_state(problem.replace(response_width=0.4)), expected, 1e-5)


@pytest.mark.slow
def test_the_design_and_the_long_run_cost_have_gradients_in_the_width():
    problem = club(BoundedConfidence(0.3))
    structure, policy = jaxrec.Structure(problem), designed(problem).controller

    def shown(width):
        design = jaxrec.synthesize(problem.replace(response_width=width), structure, method="sparse-riccati")
        return jnp.sum(design.controller(0.9 * design.steady_state) ** 2)

    def cost(width):
        return jaxrec.long_run_cost(problem.replace(response_width=width), policy)

    assert_gradient(shown, 0.3, None, 1e-3, 1e-3)
    assert_gradient(cost, 0.2, None, 1e-3, 1e-3)
    assert_lowers_for_cuda(shown, np.array(0.3))


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [{"interval": 0.05}, {"knows_beliefs": False}])
def test_holding_and_hidden_beliefs_cost_nothing_in_the_long_run(constraints):
    problem = on(club(Backfire(0.5)), **constraints)
    design = designed(problem)
    assert design.stability.stable
    assert_close(jaxrec.long_run_cost(problem, design.controller), 6.7715, 1e-4)


@pytest.mark.slow
def test_nonlinear_peers_get_a_design_that_claims_no_proof():
    problem = club(BoundedConfidence(0.3), True, peers=BoundedConfidence(0.5))
    with pytest.warns(jaxrec.JaxrecWarning, match="no proof .* respond nonlinearly to each other"):
        design = jaxrec.synthesize(problem, method="sparse-riccati")
    model = Model(problem)
    assert_close(model.follow(lambda z: z, problem.initial, 10)[1], 645.81, 1e-4)
    assert_close(model.follow(jax.jit(design.controller), problem.initial, 100)[0], design.steady_state, 1e-4)
    assert model.settled_cost(jax.jit(design.controller), problem.initial) < 23


# The bounds are from an independent ascent in SciPy.
@pytest.mark.parametrize(
    ("items", "bound"),
    [
        ([-0.5, 0, 0.5], 9.6578),
        ([-1, 0, 1], 10.1048),
        pytest.param([-1, -0.3, 0.3, 1], 7.7301, marks=pytest.mark.slow),
    ],
)
def test_a_catalogue_gets_the_best_mix(items, bound):
    problem = on(club(), catalogue=items, interval=0.05)
    design, myopic = designed(problem), jaxrec.synthesize(problem, method="myopic")
    cost = jaxrec.long_run_cost(problem, design.controller)
    assert design.stability.stable
    assert_close(jaxrec.lower_bound(problem).value, bound, 1e-4)
    assert bound - 1e-4 < cost < 1.002 * bound
    assert cost <= jaxrec.long_run_cost(problem, myopic.controller) + 1e-9


@pytest.mark.slow
def test_a_mix_of_many_items_takes_turns_as_planned_for_people_who_resist():
    items = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    problem = on(random_problem().replace(response=Saturating(0.3)), catalogue=items, interval=0.02)
    policy, bound = designed(problem).controller, jaxrec.lower_bound(problem).value
    assert np.sum(policy.aim.shares > 0.05) > 7
    cost = jaxrec.long_run_cost(problem, policy)
    assert_close(cost, policy.aim.cost, 0.01)
    assert bound <= cost < 1.05 * bound

import itertools
import json

import numpy as np
import pytest

import jaxrec
from jaxrec.cli.main import main
from tests.policies.references import best_by_cvxpy, karate, on, policy_for
from tests.support import assert_close, printed, printed_terms, random_problem, real_network


def shares(problem):
    """Engagement and polarization at the optimum, by NumPy."""
    model = printed(problem)
    z = -np.linalg.solve(model.Q + model.A.T @ model.R @ model.A, model.c + model.A.T @ model.R @ model.d)
    return np.array([z @ (z - model.A_uz @ z - model.d), z @ z]) / (model.z_eq @ model.z_eq)


@pytest.mark.parametrize(("kept", "share"), [("engagement", 0.8), ("polarization", 0.3)])
def test_a_goal_is_met_and_no_weights_on_a_grid_do_better(kept, share):
    bargain = jaxrec.meet_goal(karate(), **{kept: share})
    found = shares(karate().replace(**bargain.weights))
    assert_close(found, [bargain.engagement, bargain.polarization], 1e-8)
    assert getattr(bargain, kept) == pytest.approx(share, 1e-4)
    assert (np.diff(bargain.curve, axis=0) > 0).all()
    for polarization, part in itertools.product(np.geomspace(0.004, 40, 25), np.linspace(0.01, 0.95, 15)):
        limit = 2 * (np.sqrt((1.8 + polarization) * 2.3) - 0.8)
        other = shares(karate().replace(polarization=polarization, engagement=part * limit))
        assert other[0] <= found[0] + 1e-4 or other[1] >= found[1] - 1e-4


def test_only_the_named_weights_move_and_a_goal_beyond_them_gets_their_range():
    problem = random_problem()
    bargain = jaxrec.meet_goal(problem, polarization=0.2, move="polarization")
    assert_close(bargain.problem.cost.engagement, problem.cost.engagement)
    assert np.ptp(bargain.problem.cost.polarization / problem.cost.polarization) < 1e-12
    low, high = (
        shares(problem.replace(polarization=factor * problem.cost.polarization))[0] for factor in (100, 0.01)
    )
    with pytest.raises(jaxrec.InputError, match=f"out of reach.* to {high:.1%}"):
        jaxrec.meet_goal(problem, engagement=0.9, move="polarization")
    assert low < high < 0.9


@pytest.mark.slow
def test_a_goal_is_met_within_a_platforms_limits():
    constraints = {"limits": (-0.3, 0.3), "reach": list(range(0, 34, 2))}
    bargain = jaxrec.meet_goal(on(karate(), **constraints), engagement=0.35)
    z, w, _ = best_by_cvxpy(bargain.problem.ideal, **constraints)
    assert np.sum(z * w) / np.sum(karate().dynamics.equilibrium() ** 2) == pytest.approx(0.35, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["polbooks.gml", "lastfm_asia_edges.csv"])
@pytest.mark.timeout(900)
def test_goals_on_real_networks(file):
    problem = real_network(file, normalize="rows").problem
    met = jaxrec.meet_goal(problem, engagement=0.8).problem
    design, rest = jaxrec.synthesize(met, method="sparse-riccati"), problem.dynamics.equilibrium()
    z = design.steady_state
    assert np.sum(z * design.controller(z)) / np.sum(rest**2) == pytest.approx(0.8, 1e-3)


@pytest.mark.slow
def test_the_command_designs_for_the_goal(tmp_path, capsys):
    run = ["run", "karate", "--methods=riccati", f"--out={tmp_path / 'out'}"]
    assert main([*run, "--goal", "polarization=20%", "--move", "polarization"]) == 0
    loaded = jaxrec.load_results(tmp_path / "out")
    assert shares(loaded.problem)[1] == pytest.approx(0.2, 1e-3) and jaxrec.verify(tmp_path / "out")
    assert json.loads((tmp_path / "out/summary.json").read_text())["goal"]["kept"] == "polarization"
    assert "Engagement against polarization" in (tmp_path / "out/report.html").read_text()
    for options, message in (
        (["--goal=polarization=20", "--move=polarization"], "out of reach"),
        (["--goal=polarization=0.2", "--goal=engagement=0.5"], "Give one share"),
        (["--goal=engagement=0.5", "--move=effrot"], "Did you mean 'effort'"),
    ):
        assert main([*run, *options]) == 2 and message in capsys.readouterr().err


def test_a_policy_is_judged_as_it_is_on_each_drawn_model():
    problem = random_problem().replace(engagement=2.0)
    controller, beliefs = policy_for(problem), np.random.default_rng(0).uniform(-1, 1, (20, 7, 2))
    F = np.asarray(controller.gain + controller.cross.dense()) - 0.9 * np.eye(14)
    controller = jaxrec.Controller.from_gain(
        problem, F - np.asarray(controller.cross.dense()), controller.offset
    )
    found = jaxrec.robustness(
        problem, controller, {"beliefs": beliefs}, ranges={"influence": (0, 3), "responsiveness": (0.1, 4)}
    )
    for draw, (influence, kappa) in enumerate(
        zip(found.draws["influence"], found.draws["responsiveness"], strict=True)
    ):
        model = printed(
            problem.replace(beliefs=beliefs[draw], edge_weights=influence * problem.network.weights)
        )
        loop = model.A_uz - kappa * (np.eye(14) + F)
        z = np.linalg.solve(loop, kappa * np.asarray(controller.offset) - model.d)
        terms = printed_terms(model, z, -F @ z - np.asarray(controller.offset))
        stable = np.linalg.eigvals(loop).real.max() < 0
        expected = [sum(terms.values()) - 2 * terms["engagement"], z @ z / 7] if stable else [np.nan] * 2
        np.testing.assert_allclose([found.cost[draw], found.polarization[draw]], expected, 1e-8)
    assert np.isnan(found.cost).any() and np.isfinite(found.cost).any()
    assert found.wins == np.mean(found.cost < found.idle_cost) <= np.isfinite(found.cost).mean()


@pytest.mark.slow
def test_on_a_platform_each_draw_is_simulated():
    problem = on(karate(), reach=[0, 32, 33])
    found = jaxrec.robustness(problem, policy_for(problem), {"responsiveness": [1.0, 0.2]})
    assert found.cost[0] == pytest.approx(13.1862, 1e-5) and found.cost[0] < found.cost[1]
    slow = problem.replace(anchoring=0.003, influence=0.01, responsiveness=0.01)
    assert jaxrec.robustness(slow, policy_for(slow), {"influence": [0.01]}).cost[0] == pytest.approx(
        13.1862, 1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give draws"),
        ({"draws": {"influence": (0.5, 2)}}, "two draws or a range"),
        ({"ranges": {"effort": (1, 2)}}, "no ranges of 'effort'"),
        ({"ranges": {"anchoring": (0, 1)}}, "anchoring is positive"),
        ({"ranges": {"anchoring": (2, 1)}}, "low ≤ high"),
        ({"draws": {"anchoring": [1, 2], "influence": [1]}}, "as many"),
    ],
)
def test_faulty_draws_are_refused(arguments, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.robustness(karate(), policy_for(karate()), **arguments)

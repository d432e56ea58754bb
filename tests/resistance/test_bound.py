import subprocess
import sys

import numpy as np
import pytest

import jaxrec
from jaxrec.analysis.bound.dual import Dual, Multipliers
from tests.policies.references import best_by_cvxpy, on
from tests.resistance.by_hand import KINDS, Model, club
from tests.support import assert_close, random_problem


@pytest.mark.parametrize("constraints", [{}, {"reach": [0, 3, 4]}, {"limits": (0.05, 0.3)}])
def test_for_linear_users_it_is_the_optimum_of_cvxpy(constraints):
    found = jaxrec.lower_bound(on(random_problem(), **constraints))
    assert found.proved and found.converged
    assert_close(found.value, best_by_cvxpy(random_problem(), **constraints)[2], 1e-7)


def some_problem(seed):
    rng = np.random.default_rng(seed)
    constraints = [{}, {"limits": (-0.3, 0.4)}, {"reach": [0, 2, 5]}][seed // 3 % 3]
    if seed > 8:
        constraints = {"catalogue": rng.uniform(-1, 1, (4, 2)), "interval": 0.05}
    return on(
        random_problem(seed=seed).replace(response=KINDS[seed % 3](rng.uniform(0.1, 0.8, 7))), **constraints
    )


def allowed(problem, z, wish):
    platform = problem.platform
    if platform.catalogue is not None:
        items = np.asarray(platform.catalogue)
        wish = items[np.linalg.norm(wish[:, None] - items, axis=2).argmin(1)]
    return np.where(np.asarray(platform.reach)[:, None], np.clip(wish, *np.asarray(platform.limits)), z)


@pytest.mark.parametrize("seed", range(12))
def test_no_random_policy_costs_less_even_if_it_switches(seed):
    problem, rng = some_problem(seed), np.random.default_rng(seed)
    model, bound = Model(problem), jaxrec.lower_bound(problem)

    def policy(spread):
        # The tangent is at the best recommendations, so the policies about it are the hardest test.
        gain, offset = spread * rng.normal(size=(7, 7)), bound.tangent + spread * rng.normal(size=(7, 2))
        return lambda z: allowed(problem, z, offset + np.tanh(gain @ z))

    for spread, turns, dwell in ((0.0, 1, 1.0), (0.02, 2, 0.05), (0.3, 3, 0.5)):
        policies = [policy(spread) for _ in range(turns)]
        assert model.cyclic_cost(policies, dwell, int(25 / (turns * dwell))) >= bound.value


@pytest.mark.parametrize("seed", range(12))
def test_the_proof_is_below_the_lagrangian_everywhere_and_meets_its_minimum(seed):
    """For any multiplier. Coherence is left out, so that each agent can be searched by itself."""
    problem, rng = some_problem(seed).replace(coherence=0.0), np.random.default_rng(seed)
    model, multiplier = Model(problem), rng.normal(size=(7, 2))
    proved = Dual(problem).bound(Multipliers(multiplier, 0 * multiplier))
    weight, linear = model.weight, model.linear
    Q, N, R = (np.diag(part).reshape(7, 2) for part in (weight[:14, :14], weight[:14, 14:], weight[14:, 14:]))
    slope = (2 * linear.c + linear.A_uz.T @ multiplier.ravel()).reshape(7, 2)

    def lagrangians(z, w):
        felt = np.swapaxes(problem.dynamics.response(np.swapaxes(w - z, 0, 1)), 0, 1)
        return np.sum(z * (Q * z + 2 * N * w + slope) + R * w**2 + multiplier * np.asarray(felt), -1)

    best, points = np.full(7, np.inf), np.zeros((2, 7, 2))
    for scale in np.geomspace(2, 0.003, 14):
        z, w = points[:, None] + scale * rng.normal(size=(2, 3000, 7, 2))
        w = (
            np.array([allowed(problem, *pair) for pair in zip(z, w, strict=True)])
            if seed > 8
            else allowed(problem, z, w)
        )
        values = lagrangians(z, w)
        chosen = values.argmin(0), np.arange(7)
        points = np.where((values[chosen] < best)[:, None], [z[chosen], w[chosen]], points)
        best = np.minimum(best, values[chosen])
    least = best.sum() - linear.c @ linear.z_eq + multiplier.ravel() @ linear.d
    assert least - 0.02 * abs(least) <= proved <= least


class Fading(jaxrec.AbstractResponse):
    def factor(self, q):
        return 1 / (1 + q)


class Stated(Fading):
    slope_bound = 1.0


def test_it_is_an_estimate_unless_the_slope_is_stated():
    with pytest.warns(jaxrec.JaxrecWarning, match="Fading states no slope_bound.* estimate"):
        estimate = jaxrec.lower_bound(club(Fading(0.3)))
    proof = jaxrec.lower_bound(club(Stated(0.3)))
    assert proof.proved and not estimate.proved
    assert_close(estimate.value, proof.value, 1e-3)


def test_nonlinear_peers_have_none():
    with pytest.raises(jaxrec.AssumptionError, match="no lower bound, since with nonlinear peers"):
        jaxrec.lower_bound(club(peers=jaxrec.Saturating(1.0)))


def test_it_imports_no_design():
    names = "best_nudges", "best_mix", "landscape", "synthesis", "policies"
    script = "import sys, jaxrec; jaxrec.lower_bound; "
    script += f"print([module for module in sys.modules if any(name in module for name in {names})])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"

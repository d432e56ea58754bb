import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrec
from jaxrec import InputError
from tests.resistance.by_hand import KINDS, Model, club
from tests.support import assert_close, assert_gradient, random_problem


@pytest.mark.parametrize("kind", KINDS)
def test_the_rate_is_that_of_the_equations(kind):
    rng = np.random.default_rng(0)
    widths = rng.uniform(0.2, 1, (2, 7))
    problem = random_problem().replace(response=kind(widths[0]), responsiveness=rng.uniform(0.5, 2, 7))
    model, (z, w) = Model(problem), rng.normal(size=(2, 7, 2))
    model.problem = problem = problem.replace(peers=kind(widths[1]))
    assert_close(problem.dynamics(z, w), model.rate(z, w))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("topics", [1, 2])
def test_the_slopes_are_the_least_and_greatest_within_any_range(kind, topics):
    for least, most in np.sort(np.random.default_rng(1).uniform(0, 3.5, (12, 2))):
        r = np.linspace(least, most, 4001)
        factors = kind(1.0).factor(r**2)
        found = np.append(np.gradient(r * factors, r, edge_order=2), factors if topics > 1 else [])
        bounds = kind(1.0).slopes(np.array([least**2]), np.array([most**2]), topics)
        np.testing.assert_allclose(np.ravel(bounds), [found.min(), found.max()], atol=1e-5)


def test_peers_rest_where_they_go_from_the_beliefs_and_that_has_a_gradient():
    problem = club(peers=jaxrec.BoundedConfidence(0.5))
    assert_close(problem.dynamics.equilibrium().ravel(), Model(problem).uncontrolled, 1e-6)
    assert np.ptp(problem.dynamics.equilibrium()) > 1.1 * np.ptp(problem.linear.dynamics.equilibrium())
    assert_gradient(
        jax.jit(lambda width: jnp.sum(problem.replace(peers_width=width).dynamics.equilibrium() ** 2)),
        0.5,
        None,
        1e-5,
    )


class Broken(jaxrec.AbstractResponse):
    def factor(self, q):
        return jnp.sqrt(1 - q)


class Understated(jaxrec.AbstractResponse):
    slope_bound = 1.0

    def factor(self, q):
        return 3 / (1 + q)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"response": jaxrec.Backfire(0)}, "response_width must be positive and finite, but the width is 0"),
        ({"peers": jaxrec.Saturating([1, 1, np.nan])}, "peers_width .* nan for agent 2"),
        ({"response": "stubborn"}, "response must be .*BoundedConfidence.* not 'stubborn'"),
        ({"response": jaxrec.Backfire}, "response must be"),
        ({"response": Broken(1)}, "factor that is not finite: that of Broken is nan"),
        ({"response": Understated(1)}, "slope_bound 1, but the pull of Understated has a slope of 3"),
        ({"response_width": 0.3}, "response_width has no effect on a linear model"),
    ],
)
def test_a_bad_response_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        jaxrec.Problem(nx.path_graph(3)).replace(**changes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"response": "bounded confidense"},
            "model.response must be one of linear, .*Did you mean 'bounded-",
        ),
        ({"response": "backfire"}, "model.response_width is missing"),
        ({"peers": "backfire", "peers_width": 0}, "model.peers_width must be positive"),
        ({"response_width": 0.3}, "model.response_width has no effect while response is linear"),
    ],
)
def test_a_bad_response_in_a_scenario_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        jaxrec.read_scenario("paper", {f"model.{key}": value for key, value in keys.items()})

"""Subclasses of the dynamics, and with them a plant whose B is not the identity."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxrec
from tests.support import SYMMETRIC_COUPLING, assert_close, printed, random_graph

BASE = jaxrec.Problem(random_graph(5), coupling=SYMMETRIC_COUPLING, groups=[0, 1, 0, 2, 3])
KAPPA = np.linspace(0.4, 2, 15)


class Uneven(jaxrec.Dynamics):
    fading: jax.Array

    @property
    def responsiveness(self):
        return KAPPA.reshape(5, 3)

    def drift(self, opinions):
        return super().drift(opinions) - self.fading * opinions


class Cubic(jaxrec.Dynamics):
    def __call__(self, opinions, recommendation):
        return super().__call__(opinions, recommendation) - opinions**3


def uneven():
    return BASE.replace(dynamics=Uneven(**vars(BASE.dynamics), fading=np.array([0.1, 0.2, 0.3])))


def by_hand():
    """A, B, Q, R and the optimal steady state."""
    model, B = printed(BASE), np.diag(KAPPA)
    A_uz = model.A_uz - np.diag(np.tile([0.1, 0.2, 0.3], 5))
    A, c = A_uz - B - B @ model.cross, model.W["deviation"] @ np.linalg.solve(A_uz, model.d)
    push = model.R / np.outer(KAPPA, KAPPA)
    return A, B, model.Q, model.R, -np.linalg.solve(model.Q + A.T @ push @ A, c + A.T @ push @ model.d)


def test_replace_keeps_the_subclass_and_its_fields_also_when_traced():
    for moved in (uneven().replace(anchoring=0.5), jax.jit(lambda a: uneven().replace(anchoring=a))(0.5)):
        assert type(moved.dynamics) is Uneven and moved.dynamics.anchoring.tolist() == [0.5] * 5
        assert moved.dynamics.fading.tolist() == [0.1, 0.2, 0.3]
    with pytest.raises(jaxrec.AssumptionError, match="anchoring"):
        uneven().replace(anchoring=-1)


@pytest.mark.parametrize(
    ("method", "blocks", "excess"),
    [
        ("riccati", None, 1e-9),
        ("dissipativity", None, 0.1),
        # With one block of all agents, nothing keeps these from the optimum.
        *(
            pytest.param(name, [0] * 5, 1e-4, marks=pytest.mark.slow)
            for name in ("h2", "polished", "sparse-riccati")
        ),
    ],
)
def test_designs_honour_the_plant(method, blocks, excess):
    problem, (A, B, Q, R, target) = uneven(), by_hand()
    design = jaxrec.synthesize(problem, jaxrec.Structure(problem, blocks=blocks), method=method)
    K, best = np.asarray(design.controller.gain), np.trace(scipy.linalg.solve_continuous_are(A, B, Q, R))
    cost = np.trace(scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K))
    assert design.converged and best * (1 - 1e-9) < cost < best * (1 + excess)
    assert design.bound is None or cost < design.bound
    assert_close(jaxrec.exact_cost(problem, design.controller), cost)
    assert_close(design.steady_state.ravel(), target)
    run = jaxrec.simulate(problem, design.controller, horizon=30.0)
    assert_close(run.opinions[-1].ravel(), target, 1e-5)


@pytest.mark.slow
def test_the_sparse_routes_honour_it_too(monkeypatch):
    monkeypatch.setattr("jaxrec.thresholds.DENSE_STATES", 2)
    jax.clear_caches()
    assert_close(jaxrec.consensus_steady_state(uneven()).opinions.ravel(), by_hand()[-1], 1e-8)
    assert_close(jaxrec.synthesize(uneven()).steady_state.ravel(), by_hand()[-1], 1e-8)
    jax.clear_caches()


@pytest.mark.slow
def test_a_nonlinear_field_is_simulated_also_in_a_sweep_and_designs_say_that_they_ignore_it():
    problem, model = BASE.replace(dynamics=Cubic(**vars(BASE.dynamics))), printed(BASE)
    with pytest.warns(jaxrec.JaxrecWarning, match="Cubic is not linear"):
        controller = jaxrec.synthesize(problem, method="feedforward").controller
        table = jaxrec.sweep(
            problem, {"cost.effort": [1.5]}, "feedforward", trajectories=True, progress=False
        )

    def rates(_, z):
        return model.A @ z + model.d - np.asarray(controller.offset) - z**3

    end = scipy.integrate.solve_ivp(rates, (0, 10), np.ravel(BASE.initial), rtol=1e-10, atol=1e-12).y[:, -1]
    run = jaxrec.simulate(problem, controller)
    assert not run.linear
    for opinions in (run.opinions, table.opinions[0]):
        assert_close(opinions[-1].ravel(), end, 1e-6)

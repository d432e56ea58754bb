import jax
import numpy as np
import pytest
import scipy.linalg

import jaxrec
from jaxrec.errors import TooLargeError
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.synthesis.methods import polished
from jaxrec.synthesis.methods.sparse_riccati import projection_on
from tests.support import SYMMETRIC_COUPLING, assert_close, cost_matrix, printed, random_graph, random_problem

SEPARABLE = jaxrec.Problem(random_graph(6, followed=2), coupling=SYMMETRIC_COUPLING)


@pytest.mark.parametrize(
    ("problem", "disturbance"),
    [
        (SEPARABLE, np.arange(1.0, 7)),
        pytest.param(random_problem(), None, marks=pytest.mark.slow),
        pytest.param(SEPARABLE, np.arange(1.0, 19), marks=pytest.mark.slow),
    ],
)
def test_the_gain_is_stationary_on_the_mask_and_beats_truncation(problem, disturbance):
    structure, model, size = jaxrec.Structure(problem, mask="own"), printed(problem), problem.states
    design = jaxrec.synthesize(problem, structure, method="polished", disturbance=disturbance)
    assert design.converged and design.controller.feedback.pattern == structure.agent_mask
    mask = np.kron(structure.agent_mask.indicator().toarray(), np.ones((problem.topics,) * 2))
    W = (
        np.eye(size)
        if disturbance is None
        else np.diag(np.repeat(disturbance, size // len(disturbance)) ** 2)
    )

    def cost_and_slope(K):
        S, L = cost_matrix(model, K), scipy.linalg.solve_continuous_lyapunov(model.A - K, -W)
        return np.vdot(S, W), np.linalg.norm(mask * ((model.R @ K - S) @ L))

    P = scipy.linalg.solve_continuous_are(model.A, np.eye(size), model.Q, model.R)
    cost, slope = cost_and_slope(np.asarray(design.controller.gain))
    truncated_cost, truncated_slope = cost_and_slope(mask * np.linalg.solve(model.R, P))
    assert np.vdot(P, W) < cost < truncated_cost and slope < 1e-3 * truncated_slope


def test_a_poor_result_asks_for_another_start(monkeypatch):
    mask, asked = projection_on(SEPARABLE, jaxrec.Structure(SEPARABLE, mask="own").agent_mask), []
    excitation = TiledMatrix.from_diagonal(jax.numpy.ones((6, 3)))

    def another_start():
        asked.append(True)
        return good.gain

    good = polished.polish(SEPARABLE, mask, excitation, another_start)
    assert not asked
    monkeypatch.setattr(polished, "_GOOD_RATIO", 1)
    assert polished.polish(SEPARABLE, mask, excitation, another_start).cost <= good.cost and asked


def test_a_problem_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxrec._memory.memory_limit", lambda: 50_000)
    with pytest.raises(TooLargeError, match="The polished design for 18 states"):
        jaxrec.synthesize(SEPARABLE, method="polished")


@pytest.mark.slow
def test_gradient():
    structure = jaxrec.Structure(SEPARABLE, mask="own")

    def gain_sum(effort):
        return jaxrec.synthesize(
            SEPARABLE.replace(effort=effort), structure, method="polished"
        ).controller.gain.sum()

    assert_close(jax.grad(gain_sum)(1.5), (gain_sum(1.51) - gain_sum(1.49)) / 0.02, 1e-3)

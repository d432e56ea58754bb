import re

import jax
import numpy as np
import pytest

import jaxrec
from jaxrec.model.assumptions import is_well_posed
from tests.support import printed, random_problem

NETWORK = jaxrec.Network(np.ones((3, 3)), agents=["ann", "bob", "cy"])


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"anchoring": [1, 0, 1]}, ["anchoring", "(0, ∞)", "0 for agent 'bob'"]),
        ({"effort": [1, -2]}, ["effort", "(0, ∞)", "-2 on topic 2"]),
        ({"mismatch": 0}, ["mismatch", "(0, ∞)"]),
        ({"engagement": [1, 1, -1]}, ["engagement", "[0, ∞)", "agent 'cy'"]),
        ({"polarization": np.inf}, ["polarization", "[0, ∞)", "inf"]),
        ({"deviation": -1}, ["deviation", "[0, ∞)"]),
        ({"coherence": -1}, ["coherence", "[0, ∞)"]),
        ({"beliefs": [[0, 0], [0, np.nan], [0, 0]]}, ["beliefs", "finite", "agent 'bob' on topic 2"]),
        ({"initial": np.inf}, ["initial", "finite"]),
        ({"edge_weights": [1, 1, -3, 1, 1, 1]}, ["-3", "'bob' follows 'ann'", "[0, ∞)"]),
        ({"coupling": [[1, 1], [1, 1]]}, ["eigenvalue 2", "real part below 1"]),
        ({"coupling": [[1, 0], [1.5, 0.5]]}, ["row 2, column 1", "[-1, 1]"]),
        ({"coupling": [[1, 0], [0, -0.5]]}, ["row 2, column 2", "[0, 1]"]),
        ({"coupling": [[1, 1], [0, 1]]}, ["not semisimple"]),
        ({"coupling": [[1, np.nan], [0, 1]]}, ["coupling", "finite"]),
        ({"engagement": [1, 2.9, 1]}, ["convex", "2.9 for agent 'bob'", "[0, 2.8989)"]),
    ],
)
def test_a_failure_names_the_culprit_and_the_range(changes, parts):
    with pytest.raises(jaxrec.AssumptionError) as failure:
        jaxrec.Problem(NETWORK, coupling=np.eye(2)).replace(**changes)
    for part in parts:
        assert part in str(failure.value)


def test_a_coupling_without_the_eigenvalue_one_only_warns():
    with pytest.warns(jaxrec.JaxrecWarning, match="eigenvalue 1") as caught:
        jaxrec.Problem(NETWORK, coupling=0.5)
    assert caught[0].filename == __file__


def test_the_stated_limit_is_where_a_group_loses_convexity():
    problem = jaxrec.Problem(NETWORK, groups=[0, 0, 0])
    with pytest.raises(jaxrec.AssumptionError) as failure:
        problem.replace(engagement=[8, 0, 0])
    limit = float(re.search(r"\[0, ([\d.]+)\)", str(failure.value))[1])
    assert limit > 2.9
    within = problem.replace(engagement=[limit - 1e-3, 0, 0])
    assert 0 < np.linalg.eigvalsh(printed(within).Q)[0] < 1e-2


def test_traced_values_are_judged_on_the_device():
    def posed(anchoring, engagement):
        problem = random_problem().replace(anchoring=anchoring, engagement=engagement)
        return is_well_posed(problem.dynamics, problem.cost) & problem.reduced().convex

    verdicts = jax.jit(jax.vmap(posed))(np.array([0.3, 0, 0.3, 0.3]), np.array([0.6, 0.6, -1, 9]))
    assert verdicts.tolist() == [True, False, False, False]

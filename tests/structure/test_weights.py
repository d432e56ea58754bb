import numpy as np
import pytest

import jaxrec
from jaxrec.structure.weights import resolve_weights
from tests.support import assert_close, printed, reference_problem

# The links {0, 1}, {1, 2} and {2, 3}. Two clusters share the second; block 0 has no ties in the last.
PROBLEM = jaxrec.Problem([[0, 1, 0, 0], [2, 0, 4, 0], [0, 0, 0, 6], [0, 0, 0, 0]])
STRUCTURE = jaxrec.Structure(PROBLEM, clusters=[[0, 1, 2], [0, 2, 3], [1, 2]])
NEUTRAL = jaxrec.Weights.neutral(STRUCTURE)


def test_neutral_weights_are_equal_shares():
    assert_close(NEUTRAL.beta, [1 / 2, 1 / 2, 1 / 3, 1 / 2, 1 / 3, 1, 1 / 2, 1 / 3])
    assert_close(NEUTRAL.theta, [1, 1 / 2, 1, 1 / 2])


def test_strength_has_a_floor_where_a_block_has_no_ties():
    beta = jaxrec.Weights.strength(PROBLEM, STRUCTURE).beta
    assert_close(beta, [1 / 1.001, 5 / 7, 0.2, 0.001 / 1.001, 0.6, 1, 2 / 7, 0.2])


def test_strength_follows_the_norms_of_the_blocks_of_the_drift():
    problem, clusters = reference_problem("general"), [[1, 2, 3], [2, 3, 4]]
    A, block = printed(problem).A, np.repeat(problem.groups.index + 1, problem.topics)

    def pull(a, b):
        norms = sum(np.linalg.norm(A[np.ix_(block == i, block == j)]) for i, j in ((a, b), (b, a)))
        return norms / sum(a in cluster and b in cluster for cluster in clusters)

    pulls = np.array([sum(pull(a, b) for b in cluster if b != a) for cluster in clusters for a in cluster])
    owners = np.ravel(clusters)
    weights = jaxrec.Weights.strength(problem, jaxrec.Structure(problem, clusters=clusters))
    assert_close(weights.beta, pulls / np.bincount(owners, pulls)[owners])


def test_an_isolated_block_has_all_its_weight():
    problem = jaxrec.Problem(np.zeros((2, 2)))
    weights = jaxrec.Weights.strength(problem, jaxrec.Structure(problem))
    assert (weights.beta.tolist(), weights.theta.tolist()) == ([1, 1], [])


def test_normalizing_undoes_scaling():
    scaled = jaxrec.Weights(3 * NEUTRAL.beta, 5 * NEUTRAL.theta).normalized(STRUCTURE)
    assert_close(scaled.beta, NEUTRAL.beta)
    assert_close(scaled.theta, NEUTRAL.theta)


def test_theta_may_vanish_in_some_clusters():
    assert jaxrec.Weights.given(STRUCTURE, NEUTRAL.beta, [1, 0, 1, 1]).theta.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("beta", "theta", "message"),
    [
        ([1, 1], None, r"beta must have the shape \(8,\)"),
        (NEUTRAL.beta.at[1].set(0), None, r"beta must be in \(0, 1\], but is 0 for block 1"),
        (NEUTRAL.beta.at[1].set(np.nan), None, "is nan for block 1"),
        (NEUTRAL.beta.at[5].set(0.5), None, "block 3, but sums to 0.5"),
        (NEUTRAL.beta, [1, -1, 1, 2], "is -1 for the link between blocks 1 and 2"),
        (NEUTRAL.beta, [1, 0, 1, 0], "not 0 in every cluster"),
        (NEUTRAL.beta, [1, 1, 1, 1], "blocks 1 and 2, but sums to 2"),
    ],
)
def test_bad_weights_name_their_block_or_link(beta, theta, message):
    with pytest.raises(jaxrec.InputError, match=message):
        jaxrec.Weights.given(STRUCTURE, beta, theta)


def test_an_unknown_split_is_refused():
    with pytest.raises(jaxrec.InputError, match="neutral, strength, free"):
        resolve_weights("equal", PROBLEM, STRUCTURE)

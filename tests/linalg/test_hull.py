import jax
import numpy as np
import pytest
import scipy.optimize

from jaxrec.linalg.hull import nearest_in_hull
from tests.support import assert_close


def nearest_by_scipy(points, target):
    """The nearest point of the cone over (points − target, 1), scaled back."""
    lifted = np.vstack([(points - target).T, np.ones(len(points))])
    weights = scipy.optimize.nnls(lifted, np.eye(len(lifted))[-1])[0]
    return weights @ points / weights.sum()


@pytest.mark.parametrize("topics", [2, 4])
def test_the_nearest_point_is_scipys_also_for_flat_and_repeated_points(topics):
    rng, nearest = np.random.default_rng(0), jax.jit(nearest_in_hull)
    targets = rng.normal(size=(200, topics)) * rng.choice([0.1, 1, 30], (200, 1))
    grid, line = rng.integers(-1, 2, (12, topics)) / 2, np.outer(rng.normal(size=12), rng.normal(size=topics))
    for points in (rng.normal(size=(12, topics)), grid, line + 1, np.ones((12, topics))):
        assert_close(nearest(points, targets), [nearest_by_scipy(points, target) for target in targets], 1e-8)

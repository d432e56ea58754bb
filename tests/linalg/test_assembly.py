import jax.numpy as jnp
import numpy as np

from jaxrec.linalg.runs import Assembly
from tests.support import assert_close


def test_products_are_those_of_the_summed_matrix():
    rng, size = np.random.default_rng(0), 9
    indices = [rng.integers(1, size + 1, shape) for shape in ((30, 2), (5, 3))]
    parts = [rng.normal(size=(*index.shape, index.shape[1])) for index in indices]
    matrix, vector = np.zeros((size + 1, size + 1)), rng.normal(size=size)
    for index, part in zip(indices, parts, strict=True):
        np.add.at(matrix, (index[:, :, None], index[:, None, :]), part)
    assert_close(
        Assembly(indices, size).operator(parts)(jnp.asarray(vector)), matrix[:size, :size] @ vector, 1e-13
    )

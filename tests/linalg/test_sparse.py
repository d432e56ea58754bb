import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxrec.linalg.sparse import DenseMatrix, TiledMatrix
from jaxrec.linalg.subsets import Subsets
from jaxrec.programs.pattern import Pattern
from tests.support import assert_close, random_graph

RNG = np.random.default_rng(0)
MATRIX = np.kron(random_graph(5) + np.diag([1, 0, 1, 1, 0]), np.ones((2, 2))) * RNG.normal(size=(10, 10))
VECTOR = RNG.normal(size=(5, 2))


def test_a_pattern_sorts_merges_and_compares_by_content():
    pattern = Pattern(3, np.array([2, 0, 2]), np.array([1, 2, 1]))
    assert (pattern.rows.tolist(), pattern.cols.tolist()) == ([0, 2], [2, 1])
    assert pattern.locate(np.array([2, 0, 1, 1]), np.array([1, 2, 1, 4])).tolist() == [1, 0, 2, 2]
    assert {pattern} == {Pattern.of(pattern.indicator())}
    assert pattern != Pattern.of(pattern.indicator().T)


@pytest.mark.parametrize(
    ("matrix", "dense"),
    [
        (TiledMatrix.from_scipy(scipy.sparse.coo_array(MATRIX), 2), MATRIX),
        (TiledMatrix.from_scipy(scipy.sparse.coo_array((10, 10)), 2), np.zeros((10, 10))),
        (TiledMatrix.from_diagonal(jnp.asarray(VECTOR)), np.diag(VECTOR.ravel())),
        (DenseMatrix(jnp.asarray(MATRIX), 2), MATRIX),
    ],
    ids=["tiled", "empty", "diagonal", "dense"],
)
def test_every_storage_acts_as_its_dense_matrix(matrix, dense):
    mask = random_graph(5, seed=1) + np.eye(5) > 0
    pattern = Pattern(5, *np.nonzero(mask))
    whole, image, diagonal, masked = jax.jit(
        lambda: (matrix.dense(), matrix @ jnp.asarray(VECTOR), matrix.diagonal(), matrix.on(pattern).dense())
    )()
    assert_close(whole, dense)
    assert_close(matrix.to_scipy().toarray(), dense)
    assert_close(image.ravel(), dense @ VECTOR.ravel())
    assert_close(diagonal.ravel(), np.diag(dense))
    assert_close(masked, dense * np.kron(mask, np.ones((2, 2))))


def test_subsets_split_merge_and_sum_principal_submatrices():
    members = [[0, 3], [1], [2, 3, 4], list(range(3, 45))]
    incidence = np.array([np.isin(np.arange(45), subset) for subset in members], float)
    subsets, dense = Subsets(scipy.sparse.csr_array(incidence)), RNG.normal(size=(90, 90))
    index, counts = subsets.index(), np.kron(incidence.T @ incidence, np.ones((2, 2)))

    @jax.jit
    def round_trip(dense):
        pieces = index.split(DenseMatrix(dense, 2).on(subsets.pattern).tiles)
        joined = index.merge(pieces), index.lifted_sum(pieces)
        return pieces, index.padding(2), *(TiledMatrix(subsets.pattern, tiles).dense() for tiles in joined)

    pieces, padding, merged, summed = round_trip(dense)
    assert len(pieces) == 2
    for batch, matrices, pads in zip(subsets.batches, pieces, padding, strict=True):
        for subset, matrix, pad in zip(batch, np.asarray(matrices), np.asarray(pads), strict=True):
            states = np.flatnonzero(np.repeat(incidence[subset], 2))
            assert_close(matrix, np.pad(dense[np.ix_(states, states)], (0, len(matrix) - len(states))))
            assert np.array_equal(pad, np.diag(np.arange(len(matrix)) >= len(states)))
    assert_close(merged, dense * (counts > 0))
    assert_close(summed, dense * counts)

"""A free split's transfers in the order of the clusters, so that files do not depend on batching."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxrec._files import check_shape
from jaxrec.structure.layout import Batches
from jaxrec.structure.structure import Structure


def flatten_transfers(transfers: Batches, structure: Structure, topics: int) -> np.ndarray:
    """Each cluster's matrix, row by row and unpadded, one after another."""
    flat = np.empty(transfer_count(structure, topics), transfers[0].dtype)
    for batch, (real, places) in zip(transfers, _places(structure, topics), strict=True):
        flat[places] = np.asarray(batch)[: len(real)][real]
    return flat


def batch_transfers(flat: np.ndarray, structure: Structure, topics: int) -> Batches:
    """The inverse of `flatten_transfers`."""
    check_shape(flat, (transfer_count(structure, topics),))
    batches = []
    for real, places in _places(structure, topics):
        batch = np.zeros(real.shape)
        batch[real] = flat[places]
        batches.append(jnp.asarray(batch, float))
    return tuple(batches)


def transfer_count(structure: Structure, topics: int) -> int:
    return int(np.sum((structure.cluster_sizes * topics) ** 2))


def _places(structure: Structure, topics: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each batch, which entries are not padding, and where they stand in the flat array."""
    sizes = structure.cluster_sizes * topics
    starts = np.cumsum(sizes**2) - sizes**2
    for clusters in structure.subsets.batches:
        size = sizes[clusters, None, None]
        row, column = np.ogrid[: size.max(), : size.max()]
        real = (row < size) & (column < size)
        yield real, (starts[clusters, None, None] + row * size + column)[real]

"""The triangles of a graph, found from its links (a, b) with a < b.

With nodes numbered by rising degree, no node has many later neighbours, so a hub costs little.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

_SAMPLES = 50_000
_WEDGES_AT_ONCE = 4_000_000


class Wedges:
    """The pairs of links that leave one node for two later ones. A triangle is a wedge whose ends are linked.

    Args:
        links: upper triangular. Each entry is 2 if the link is wanted, and 1 if not. Only triangles with two
            or three wanted links count.
    """

    def __init__(self, links: scipy.sparse.csr_array) -> None:
        self._ends, self._wanted = links.indices, links.data > 1
        self._numbers = scipy.sparse.csr_array(
            (np.arange(1, links.nnz + 1, dtype=np.int32), links.indices, links.indptr), links.shape
        )
        starts = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        # With each node's wanted links first, the wedges that cannot count are never formed.
        self._order = np.argsort(2 * starts + ~self._wanted, kind="stable")
        later = links.indptr[starts + 1] - np.arange(links.nnz) - 1
        self._before = np.append(0, np.cumsum(later * self._wanted[self._order]))

    def __len__(self) -> int:
        return int(self._before[-1])

    def estimated_triangles(self) -> float:
        """From a sample, and so at once, however many there are."""
        if len(self) <= _SAMPLES:
            return self.triangles().shape[1]
        sample = np.sort(np.random.default_rng(0).integers(len(self), size=_SAMPLES))
        return len(self) * self._closed(sample).shape[1] / _SAMPLES

    def triangles(self) -> np.ndarray:
        """A column for each triangle x < y < z, with the numbers of its links xy, xz and yz."""
        return np.concatenate([np.zeros((3, 0), np.int32), *map(self._closed, self._pieces())], axis=1)

    def _pieces(self) -> Iterator[np.ndarray]:
        for start in range(0, len(self), _WEDGES_AT_ONCE):
            yield np.arange(start, min(start + _WEDGES_AT_ONCE, len(self)))

    def _closed(self, wedges: np.ndarray) -> np.ndarray:
        place = np.searchsorted(self._before, wedges, "right") - 1
        one, other = self._order[place], self._order[place + 1 + wedges - self._before[place]]
        xy, xz = np.minimum(one, other), np.maximum(one, other)
        yz = self._numbers[self._ends[xy], self._ends[xz]] - 1
        counts = (yz >= 0) & (self._wanted[other] | self._wanted[yz])
        return np.stack([xy[counts], xz[counts], yz[counts]]).astype(np.int32)

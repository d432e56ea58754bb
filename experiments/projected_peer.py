"""The projected Riccati iteration for one topic mode, as one would write it by hand in SciPy."""

import numpy as np
import scipy.sparse


def projected_gain(A: scipy.sparse.csr_array, q: float, r: float, tolerance: float = 1e-4) -> tuple:
    """The gain and the steps, for Q = q I and R = r I, on the mask of A's edges, which go both ways."""
    n, entries = A.shape[0], A.sorted_indices().tocoo()
    apart = entries.row != entries.col
    rows, cols, ties = entries.row[apart].astype(int), entries.col[apart].astype(int), entries.data[apart]
    reverse = np.lexsort((rows, cols))
    first, second, closing = _paths(n, rows, cols, reverse)
    drift = A.diagonal()
    diagonal, links = drift + np.sqrt(drift**2 + q / r), np.zeros(len(ties))
    for step in range(1000):
        own, others = drift - diagonal / 2, ties - links / 2
        one_way = diagonal[rows] * others + links * own[cols]
        one_way += np.bincount(closing, links[first] * others[second], len(ties))
        left = diagonal * own + np.bincount(rows, links * others[reverse], n) + q / (2 * r)
        if step and 2 * r * np.abs(left).max() < tolerance * q:
            return scipy.sparse.csr_array((links, (rows, cols)), (n, n)) + scipy.sparse.diags_array(
                diagonal
            ), step
        rates = diagonal - drift
        diagonal, links = (
            diagonal + left / rates,
            links + (one_way + one_way[reverse]) / (rates[rows] + rates[cols]),
        )
    raise RuntimeError("The peer did not converge.")


def _paths(n: int, rows: np.ndarray, cols: np.ndarray, reverse: np.ndarray) -> tuple[np.ndarray, ...]:
    """The edges ab, bc and ac of every ordered triangle."""
    weight = np.bincount(rows, minlength=n) * n + np.arange(n)
    rising = np.flatnonzero(weight[rows] < weight[cols])
    leaving = scipy.sparse.csr_array((np.ones(len(rising), bool), (rows[rising], np.arange(len(rising)))))
    pairs = scipy.sparse.triu(leaving.T @ leaving, 1)
    ab, ac = rising[pairs.row], rising[pairs.col]
    numbers = scipy.sparse.csr_array((np.arange(1, len(rows) + 1), (rows, cols)), (n, n))
    bc = numbers[cols[ab], cols[ac]] - 1
    ab, ac, bc = ab[bc >= 0], ac[bc >= 0], bc[bc >= 0]
    turns = [(ab, bc, ac), (bc, reverse[ac], reverse[ab]), (reverse[ac], ab, reverse[bc])]
    turns += [(reverse[second], reverse[first], reverse[closing]) for first, second, closing in turns]
    return tuple(map(np.concatenate, zip(*turns, strict=True)))

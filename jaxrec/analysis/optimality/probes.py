"""A trace, from random starts: an estimate of the cost, and a limit on its excess that rarely fails.

The excess S − P is positive semidefinite. If its trace is t and its eigenvalues are at most s, the mean of k
Gaussian probes falls below ε t with probability at most (ε e^(1 − ε)) ^ (k · max(1, t / s) / 2).
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxrec._threads import one_blas_thread
from jaxrec.analysis.optimality.paths import Passes

FAILURE_PROBABILITY = 1e-4
# Probes share each pass over the matrix, as far as they fit in a cache.
_NUMBERS_AT_ONCE = 250_000


def probe(passes: Passes, seed: int, accuracy: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each probe, an unbiased estimate of tr S and a limit on the excess.

    Args:
        accuracy: the share of each path that its solves may get wrong.
    """
    plant, gains = passes.loop.plant, passes.loop.K
    shape = plant.size // plant.basis.shape[1], len(plant.basis)
    # Roughly the diagonal of S, whose share of a probe's cost is noise that can be taken out.
    own = (plant.Q.diagonal() + plant.R.diagonal() * gains.diagonal() ** 2) / (-2 * passes.loop.F.diagonal())

    def follow(numbers: np.ndarray) -> np.ndarray:
        draws = (np.random.default_rng([seed, number]).standard_normal(shape) for number in numbers)
        starts = np.column_stack([plant.part_of(draw) for draw in draws])
        tolerance = accuracy * np.sqrt(len(numbers) * plant.floors.sum())
        limits, _ = passes.backward(passes.forward(starts, tolerance), tolerance)
        return np.stack([limits.estimate - own @ (starts**2 - 1), np.fmin(limits.excess, limits.ceiling)])

    batches = np.array_split(np.arange(count), min(max(count * plant.size // _NUMBERS_AT_ONCE, 2), count))
    workers = min(os.cpu_count() or 1, 4)
    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        estimates, excesses = np.concatenate(list(pool.map(follow, batches)), axis=1)
    return estimates, excesses


def trace_limit(samples: np.ndarray, largest: float) -> float:
    """The greatest trace that these probes leave plausible, for eigenvalues up to `largest`."""
    from scipy.optimize import brentq  # slow to import

    mean = float(np.mean(samples))
    if not 0 < mean < np.inf:
        return 0.0 if mean == 0 else np.inf

    def surprise(share: float) -> float:
        freedom = len(samples) * max(1.0, mean / share / largest)
        return freedom / 2 * (np.log(share) + 1 - share) - np.log(FAILURE_PROBABILITY)

    return mean / (brentq(surprise, 1e-12, 1) - 1e-11)

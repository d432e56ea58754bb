"""A rough fit by linear regression, from which the search has few steps to go."""

import numpy as np
import scipy.sparse

from jaxrec.fitting.series import Series


def first_guess(
    adjacency: scipy.sparse.csr_array, series: Series, free_beliefs: bool
) -> tuple[np.ndarray, float]:
    """Influence, anchoring and responsiveness, and the noise, from the pulls half way through each change."""
    counted = series.seen[1:] & series.seen[:-1]
    changes = np.where(series.later[1:], series.values[1:] - series.latest[:-1], 0)
    plain = float(np.sqrt(np.sum(changes**2) / series.later.sum() / 2))
    if counted.sum() < series.later.sum() / 10:
        return np.full(3, np.nan), plain
    filled = np.where(np.isnan(series.latest), series.typical_start, series.latest)
    middle, lengths = (filled[1:] + filled[:-1]) / 2, counted * series.lengths[1:, None, :, None]
    by_agent = middle.swapaxes(0, 1)
    followed = (adjacency @ by_agent.reshape(len(by_agent), -1)).reshape(by_agent.shape).swapaxes(0, 1)
    pulls = [followed - adjacency.sum(1)[:, None, None] * middle, series.first_values - middle]
    pulls.append(0 * middle if series.shown is None else np.nan_to_num(series.shown[1:] - middle))
    columns = np.stack([*(lengths * pull for pull in pulls), counted * changes])
    if free_beliefs:
        # Whatever a constant pull explains may be a belief's.
        total = np.sum(lengths**2, 0)
        columns -= lengths * (np.sum(lengths * columns, 1) / np.where(total > 0, total, 1))[:, None]
    flat = columns.reshape(4, -1)
    products = flat @ flat.T
    rates = np.linalg.lstsq(products[:3, :3], products[:3, 3])[0]
    return rates, float(np.sqrt(max(products[3, 3] - rates @ products[:3, 3], 0) / counted.sum() / 2))

"""How well the parameters are known: their covariance, and from it the model's own numbers with intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.stats

from jaxrec._warnings import collected
from jaxrec.errors import AssumptionError
from jaxrec.fitting.estimation import Estimate
from jaxrec.fitting.series import Series
from jaxrec.model.assumptions import check_coupling
from jaxrec.model.dynamics import RATES

# With this many separate parts, errors may be correlated throughout each. Otherwise, within an agent.
_ENOUGH_PARTS = 20


def admissible(coupling: np.ndarray) -> np.ndarray:
    """With its largest eigenvalue moved to 1; or failing that, a near matrix that the model allows."""
    identity = np.eye(len(coupling))
    shifted = coupling - (np.linalg.eigvals(coupling).real.max() - 1) * identity
    try:
        with collected():
            check_coupling(shifted)
    except AssumptionError:
        # Rows whose sizes sum to 1 always pass.
        others = coupling * (1 - identity)
        others /= np.maximum(np.abs(others).sum(1, keepdims=True), 1)
        return others + np.diag(np.maximum(1 - np.abs(others).sum(1), 0))
    return shifted


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The normal approximation about an estimate. What it gives is in the units of the observations.

    Attributes:
        best: the estimate itself.
        spread: the one whose covariance counts. They differ if the coupling had to be made admissible.
    """

    best: Estimate
    spread: Estimate
    series: Series

    @cached_property
    def _clusters(self) -> np.ndarray:
        """Parameters × independent sets of observations."""
        scores, part = np.asarray(self.spread.solution.scores), self.series.part
        active = self.series.later.any((0, 2, 3))
        if len(np.unique(part[active])) < _ENOUGH_PARTS:
            return scores[:, active]
        return np.array([np.bincount(part, row) for row in scores])[:, np.unique(part[active])]

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich estimate, widened wherever the textbook one is wider."""
        information, fit = np.array(self.spread.solution.information, float), self.spread
        sizes = np.diagonal(information).copy()
        if not fit.low.trust < fit.solution.parameters.trust < fit.high.trust:
            sizes[-1] = 0
        scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
        scaled = scale[:, None] * information * scale + 1e-12 * np.eye(len(scale))
        bread = scale[:, None] * np.linalg.inv(scaled) * scale
        textbook, count = fit.noise**2 * bread, self._clusters.shape[1]
        if count <= 2 * len(sizes):
            return textbook
        sandwich = bread @ self._clusters @ self._clusters.T @ bread * count / (count - 1)
        shortfall = np.diagonal(textbook) / np.where(np.diagonal(sandwich) > 0, np.diagonal(sandwich), np.inf)
        widening = np.sqrt(np.maximum(shortfall, 1))
        return widening[:, None] * sandwich * widening

    @cached_property
    def coupling(self) -> np.ndarray:
        mixing = np.asarray(self.best.solution.parameters.mixing, float)
        return admissible(np.eye(len(mixing)) + mixing / self.series.tick)

    def was_fitted(self, name: str) -> np.ndarray:
        """For each group, whether the data bear on this rate at all."""
        return getattr(self.best.low, name) < getattr(self.best.high, name)

    def rates(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each group: the estimate, and the ends of its 95% interval within the bounds."""
        values, low, high = (
            np.asarray(getattr(part, name), float)
            for part in (self.best.solution.parameters, self.best.low, self.best.high)
        )
        places = RATES.index(name) * len(values) + np.arange(len(values))
        variance = np.diagonal(self.covariance)[places]
        # What leaves no trace in the predictions could be anything.
        reach = np.where(variance > 0, self._quantile * np.sqrt(variance), np.inf)
        found = values, np.maximum(values - reach, low), np.minimum(values + reach, high)
        return tuple(part / self.series.tick for part in found)  # type: ignore[return-value]

    def coupling_interval(self) -> tuple[np.ndarray, np.ndarray]:
        slope, m = self._coupling_slope, len(self.coupling)
        reach = self._quantile * np.sqrt(
            np.maximum(np.einsum("ip,pq,iq->i", slope, self.covariance, slope), 0)
        ).reshape(m, m)
        return np.maximum(self.coupling - reach, np.eye(m) - 1), np.minimum(self.coupling + reach, 1)

    def draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Rates by group, the coupling, and how much the beliefs in each episode move with them."""
        rng, (values, vectors) = np.random.default_rng(seed), np.linalg.eigh(self.covariance)
        changes = rng.normal(size=(count, len(values))) @ (vectors * np.sqrt(np.maximum(values, 0))).T
        found, groups = {}, self.series.group.max() + 1
        for place, name in enumerate(RATES):
            best, low, high = (
                getattr(part, name) for part in (self.best.solution.parameters, self.best.low, self.best.high)
            )
            columns = slice(place * groups, (place + 1) * groups)
            changes[:, columns] = np.clip(best + changes[:, columns], low, high) - best
            found[name] = (best + changes[:, columns]) / self.series.tick
        moves = (changes @ self._coupling_slope.T).reshape(count, *self.coupling.shape)
        return found | {
            "coupling": np.array([admissible(self.coupling + move) for move in moves]),
            "changes": changes,
        }

    @property
    def _quantile(self) -> float:
        return float(scipy.stats.t.ppf(0.975, max(min(self.spread.freedom, self._clusters.shape[1] - 1), 2)))

    @cached_property
    def _coupling_slope(self) -> np.ndarray:
        """Its entries × the parameters."""
        m, shift = len(self.coupling), np.asarray(self.spread.predictor.shift)
        own = (np.eye(m * m) - np.outer(np.eye(m), shift)) / self.series.tick
        return np.pad(own, ((0, 0), (len(self.covariance) - m * m - 1, 1)))

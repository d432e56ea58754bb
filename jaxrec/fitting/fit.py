"""The one entry point to fitting: observations in, and a problem with all that is known of it out."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse
import scipy.stats

from jaxrec._guards import check_whole
from jaxrec._progress import progress_bar
from jaxrec._tracing import with_fields
from jaxrec._warnings import collected, warn
from jaxrec.errors import InputError
from jaxrec.fitting.estimation import ROUGH, Starts, estimate, with_likeliest_starts
from jaxrec.fitting.findings import assumptions, by_group, findings_of
from jaxrec.fitting.series import Series, series_of
from jaxrec.fitting.uncertainty import Uncertainty, admissible
from jaxrec.fitting.validation import Validation, validate
from jaxrec.model.dynamics import RATES
from jaxrec.model.network import Network
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.parsing.observations import read_observations
from jaxrec.parsing.source import Source

# Beliefs are estimated if those who are seen at all are seen this often, on average.
_LONG_SERIES = 8
# A responsiveness that is only assumed is tried from this many times less to this many times more.
DOUBT = 2.0
_MOST_GROUPS, _FALSE_ALARMS = 30, 0.01


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of observed opinions, and how far it can be trusted. Intervals and errors are estimates.

    Attributes:
        problem: the fitted model with the default cost. It starts from the latest opinions.
        parameters: `influence`, `anchoring` and `responsiveness`, each a number or one for each group's
            label; and `coupling`.
        intervals: for those that were estimated, (low, high) at 95%.
        undetermined: for each parameter that the data cannot determine, why not.
        held_out: the root mean square errors of `model`, `no_change`, `towards_mean` and `shuffled`, on
            observations that were left out of the fit. It is empty without validation.
        network_matters: whether the network clearly predicts better than a shuffled one and than the mean.
            None without validation.
        beliefs: `first` if they are the first opinions, or `estimated`.
        noise: the standard deviation of a prediction's error.
        trust: how far the prediction moves towards each observation: 0 if errors are of measurement, and 1 if
            they last.
        converged: whether the search met its tolerance.
        notes: what was assumed, in sentences.
    """

    problem: Problem = field(repr=False)
    parameters: dict[str, Any]
    intervals: dict[str, Any]
    undetermined: dict[str, str]
    held_out: dict[str, float]
    network_matters: bool | None
    beliefs: str
    noise: float
    trust: float
    converged: bool
    notes: tuple[str, ...] = field(repr=False)
    uncertainty: Uncertainty = field(repr=False)
    validation: Validation | None = field(repr=False)
    topics: tuple[str, ...] = field(repr=False)
    time_unit: str = field(repr=False)

    def draws(self, count: int = 200, seed: int = 0) -> dict[str, np.ndarray]:
        """Models that the data allow, for `robustness`: each parameter, with the draws on its first axis.

        Estimated beliefs move with the other parameters as they must to fit the data.

        Args:
            count: how many.
            seed: selects them.
        """
        check_whole(count, "count", 1)
        found, series = self.uncertainty.draws(count, seed), self.uncertainty.series
        draws = {"coupling": found["coupling"]} if self.problem.topics > 1 else {}
        # One draw in each of as many equal parts, from 1 / DOUBT to DOUBT.
        guesses = DOUBT ** ((2 * np.random.default_rng(seed).permutation(count)[:, None] + 1) / count - 1)
        for name in (name for name in RATES if name in self.intervals):
            assumed = by_group(self.parameters[name]) * (guesses if name == "responsiveness" else 1)
            rates = np.where(self.uncertainty.was_fitted(name), found[name], assumed)
            draws[name] = rates[:, 0] if rates.shape[1] == 1 else rates[:, series.group]
        if (follow := self.uncertainty.spread.solution.starts_follow) is not None:
            slopes = np.array(
                [_over_episodes(series, slope[int(self.beliefs == "estimated")]) for slope in follow]
            )
            draws["beliefs"] = np.asarray(self.problem.dynamics.beliefs) + np.tensordot(
                found["changes"] @ self.uncertainty.spread.moving.T, slopes, 1
            )
        return draws


def fit(
    network: Any,
    observations: Any,
    *,
    groups: Any = None,
    beliefs: Literal["auto", "first", "estimated"] = "auto",
    responsiveness: float = 1.0,
    validation: bool = True,
    seed: int = 0,
    progress: bool | Callable[[int, int], None] = True,
) -> Fit:
    """Estimates influence, anchoring, topic coupling and beliefs from opinions observed through time.

    Args:
        network: a `Network`, or anything that `Network` accepts. Agents who were never observed stay in it.
        observations: a DataFrame or a file with the columns `agent`, `time` and `value`, and optionally
            `topic`, `episode` and `recommendation`. Times are numbers or dates, and a value may be blank.
        groups: labels, or an attribute's name. Each group then has its own rates.
        beliefs: `first` takes each agent's first opinion, `estimated` fits them, and `auto` does that if
            agents are seen at least eight times on average and the first opinions do not serve.
        responsiveness: what to assume where no recommendation was logged.
        validation: whether to measure errors on held-out observations, which takes several more fits.
        seed: selects those, and the shuffled network.
        progress: whether to show it on standard error, or a function of the fits done and in all.

    Example:
        run = jaxrec.simulate(problem, horizon=4.0, samples=9)
        rows = [(a, t, z[a, 0]) for t, z in zip(run.times.tolist(), np.array(run.opinions)) for a in range(5)]
        table = pd.DataFrame(rows, columns=["agent", "time", "value"])
        fitted = jaxrec.fit(problem.network, table, progress=False)
    """
    network = network if isinstance(network, Network) else Network(network)
    if np.any(np.asarray(network.weights) < 0):
        raise InputError('A fit takes no ties of negative weight. Read the network with negative = "drop".')
    given = Path(observations).expanduser() if isinstance(observations, str | os.PathLike) else observations
    source = given if isinstance(given, Source) else Source(given, name="the observations")
    if beliefs not in ("auto", "first", "estimated"):
        raise InputError(f"must be auto, first or estimated, not {beliefs!r:.60}.", argument="beliefs")
    if not isinstance(responsiveness, Real) or not 0 < float(responsiveness) < np.inf:
        raise InputError(
            f"must be one number above 0, not {responsiveness!r:.60}.", argument="responsiveness"
        )
    check_whole(seed, "seed", 0)
    parts = Partition([None] * network.size) if groups is None else network.roster.parts(groups, "groups")
    if len(parts) > _MOST_GROUPS:
        raise InputError(
            f"has {len(parts):,} labels, and a fit takes at most {_MOST_GROUPS}. Merge some.",
            argument="groups",
        )
    observations = read_observations(source, network.agents)
    series = series_of(observations, network, parts.index, source.note)
    adjacency, checked, matters = network.to_scipy().astype(float), None, None
    with progress_bar("Fitting", progress, "{} of {} fits are done".format) as report:
        report(0, 1)
        uncertainty = _estimated(adjacency, series, beliefs)
        if validation:
            checked = validate(
                adjacency, series, uncertainty.spread, seed, lambda done, total: report(done + 1, total + 1)
            )
    best, labels = uncertainty.best, None if groups is None else parts.labels
    parameters, intervals, undetermined = findings_of(uncertainty, labels, float(responsiveness))
    notes = [*source.notes, *assumptions(series, observations, best.starts_are)]
    if checked is not None:
        matters = checked.beats_baselines and bool(uncertainty.rates("influence")[1].any())
        notes += ["Some fits for the held-out errors stopped short."] * (not checked.converged)
    if not best.converged:
        warn("The fit stopped short of its tolerance, so better parameters may exist.")
    return Fit(
        _problem(network, uncertainty, parameters, observations.topics),
        parameters,
        intervals,
        undetermined,
        {} if checked is None else checked.errors,
        matters,
        "estimated" if best.starts_are is Starts.FREE else "first",
        best.noise * series.size,
        float(best.solution.parameters.trust),
        best.converged,
        tuple(notes),
        uncertainty,
        checked,
        observations.topics,
        observations.unit,
    )


def _estimated(network: scipy.sparse.csr_array, series: Series, beliefs: str) -> Uncertainty:
    counts = series.seen.sum(0)
    short = beliefs == "first" or (beliefs == "auto" and counts[counts > 0].mean() < _LONG_SERIES)
    counted = series.later if short else series.seen
    best = estimate(network, series, counted, Starts.SEEN if short else Starts.FREE)
    if not short and beliefs == "auto":
        # Beliefs of their own cost much precision, so the data must ask for them: an F-test.
        tied = estimate(network, series, counted, Starts.TIED, best, ROUGH, rounds=1)
        added = max(tied.freedom - best.freedom, 1)
        gained = (tied.noise**2 * tied.freedom - best.noise**2 * best.freedom) / added
        if gained < scipy.stats.f.isf(_FALSE_ALARMS, added, best.freedom) * best.noise**2:
            best = estimate(network, series, counted, Starts.TIED, tied)
    unbound = best
    mixing = np.asarray(best.solution.parameters.mixing, float)
    mixing = mixing - np.linalg.eigvals(mixing).real.max() * np.eye(len(mixing))
    allowed = series.tick * (admissible(np.eye(len(mixing)) + mixing / series.tick) - np.eye(len(mixing)))
    if np.abs(allowed - mixing).max() > 1e-6 * series.tick:
        best = estimate(network, series, counted, best.starts_are, unbound, mixing=allowed)
    return Uncertainty(with_likeliest_starts(best), unbound, series)


def _over_episodes(series: Series, values: np.ndarray) -> np.ndarray:
    """The mean over those in which an agent was seen, or else over all, in the observations' units."""
    seen = np.asarray(series.seen.any(0))
    weights = np.where(seen.any(1, keepdims=True), seen, 1)
    return series.size * np.sum(weights * values, 1) / weights.sum(1)


def _problem(
    network: Network, uncertainty: Uncertainty, parameters: dict[str, Any], topics: tuple[str, ...]
) -> Problem:
    series, end = uncertainty.series, uncertainty.best.solution.prediction
    rates = {
        name: by_group(value)[series.group] if isinstance(value := parameters[name], dict) else value
        for name in RATES
    }
    # A coupling without the eigenvalue 1 is no fault here.
    with collected():
        problem = Problem(
            network,
            coupling=parameters["coupling"],
            beliefs=_over_episodes(series, np.asarray(end.beliefs)),
            initial=_over_episodes(series, np.asarray(end.opinions)),
            **rates,
        )
    return with_fields(problem, topic_names=topics) if topics[0] else problem

"""Predicting observations that a fit has not seen, beside three baselines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from jaxrec.fitting.estimation import ROUGH, Estimate, estimate
from jaxrec.fitting.series import Series

_FOLDS = 5
# With more transitions than this, one fold is enough: where starts are as seen, and where they are fitted.
_PLENTY = {False: 50_000, True: 1500}
# The network matters if it beats the shuffled one by this many standard errors, and by this share.
_SIGNIFICANCE, _MARGIN = 2.5, 0.01


@dataclass(frozen=True, eq=False)
class Validation:
    """In the units of the observations.

    Attributes:
        errors: the root mean square of each way to predict.
        beats_baselines: whether the model is clearly better than the shuffled network and the mean.
        truth, predicted, before: each held-out value, the model's prediction of it, and the one seen before.
        scheme: what was held out, in words.
    """

    errors: dict[str, float]
    beats_baselines: bool
    truth: np.ndarray
    predicted: np.ndarray
    before: np.ndarray
    scheme: str
    converged: bool


def validate(
    network: scipy.sparse.csr_array,
    series: Series,
    whole: Estimate,
    seed: int,
    report: Callable[[int, int], None],
) -> Validation:
    """`report` is told of the fits that are done, and of their number."""
    rng, free_starts = np.random.default_rng(seed), whole.solution.starts is not None
    fold, scheme = _folds(series, free_starts, rng)
    count = 1 if series.later.sum() > _PLENTY[free_starts] else _FOLDS
    # Moving the data about within each part shuffles the network, and needs no new program.
    order = np.empty(len(series.part), int)
    order[np.argsort(series.part, kind="stable")] = np.lexsort((rng.random(len(order)), series.part))
    parts, shuffled, converged = [], None, True
    for number in range(count):
        held = series.later & (fold == number)
        # A first opinion predicts only what comes after it, but fitted starts would draw on everything.
        known = series.without(held) if free_starts else series
        counted = (series.seen if free_starts else series.later) & ~held
        report(2 * number, 2 * count)
        model = estimate(network, known, counted, whole.starts_are, whole, ROUGH)
        report(2 * number + 1, 2 * count)
        shuffled = estimate(
            network, known.moved(order), counted[:, order], whole.starts_are, shuffled or whole, ROUGH
        )
        converged &= model.converged and shuffled.converged
        before = np.concatenate([known.latest[:1], known.latest[:-1]])
        way, training = known.part_means(before) - before, counted & series.later
        share = np.sum((way * (series.values - before))[training]) / (np.sum(way[training] ** 2) or 1)
        found = (
            model.solution.prediction.values,
            before,
            before + share * way,
            shuffled.solution.prediction.values[:, np.argsort(order)],
        )
        parts.append(
            [np.nonzero(held)[1], *(series.size * values[held] for values in (series.values, *found))]
        )
    agent, truth, *predictions = map(np.concatenate, zip(*parts, strict=True))
    squares = dict(
        zip(("model", "no_change", "towards_mean", "shuffled"), (predictions - truth) ** 2, strict=True)
    )
    errors = {name: float(np.sqrt(values.mean())) for name, values in squares.items()}
    gains = np.bincount(agent, squares["shuffled"] - squares["model"])[np.unique(agent)]
    significant = gains.sum() > _SIGNIFICANCE * np.sqrt(len(gains)) * gains.std()
    better = errors["model"] < (1 - _MARGIN) * min(errors["shuffled"], errors["towards_mean"])
    scheme = f"{'a fifth' if count == 1 else 'each fifth in turn'} of {scheme}"
    return Validation(
        errors, bool(significant and better), truth, predictions[0], predictions[1], scheme, converged
    )


def _folds(series: Series, free_starts: bool, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Whole parts or agents where they can be predicted without their own data."""
    active = np.asarray(series.later.any((0, 2, 3)))
    for owner, noun in (
        (series.part, "the network's separate parts"),
        (np.arange(len(active)), "the agents"),
    ):
        sizes = np.bincount(owner, active)
        if not free_starts and sizes.max() <= sizes.sum() / _FOLDS:
            fold = np.zeros(len(sizes), int)
            fold[sizes > 0] = rng.permutation(np.count_nonzero(sizes)) % _FOLDS
            return fold[owner][:, None, None], noun
    cells = np.zeros(series.later.shape, np.int8)
    cells[series.later] = rng.permutation(int(series.later.sum())) % _FOLDS
    return cells, "the observations that follow another"

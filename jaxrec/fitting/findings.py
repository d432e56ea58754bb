"""An estimate as users see it: parameters with intervals, what the data leave open, and what was assumed."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxrec.fitting.estimation import Starts
from jaxrec.fitting.series import Series
from jaxrec.fitting.uncertainty import Uncertainty
from jaxrec.model.dynamics import RATES
from jaxrec.parsing.observations import Observations

# A value this many spreads from the rest is worth a word, and so is a rate this many times off the others.
_OUTLYING, _OFF_SCALE = 10, 30
_WIDEST_COUPLING = 0.5


class Findings(NamedTuple):
    """As `Fit` has them."""

    parameters: dict[str, Any]
    intervals: dict[str, Any]
    undetermined: dict[str, str]


def by_group(rate: Any) -> np.ndarray:
    return np.array(list(rate.values()) if isinstance(rate, dict) else [rate])


def findings_of(
    uncertainty: Uncertainty, labels: tuple[Hashable, ...] | None, responsiveness: float
) -> Findings:
    """`labels` are the groups', if there are any, and `responsiveness` is the one to assume."""
    found = Findings({}, {}, {})
    assumed = (1.0, "nobody follows anyone"), (np.nan, ""), (responsiveness, "no recommendation was logged")
    for name, (default, cause) in zip(RATES, assumed, strict=True):
        (values, low, high), fitted = uncertainty.rates(name), uncertainty.was_fitted(name)
        instant = (high >= getattr(uncertainty.best.high, name) / uncertainty.series.tick) & (
            low > 0.01 * high
        )
        faults = {
            f"it is assumed to be {default:g}, since {cause}": ~fitted,
            "it may be faster than the observations can follow": fitted & instant,
            "its interval is wider than its value": fitted & (high - low > values),
        }
        if doubts := [fault + _for_groups(marks, labels) for fault, marks in faults.items() if marks.any()]:
            found.undetermined[name] = "; ".join(doubts)
        values = np.where(fitted, values, default).tolist()
        found.parameters[name] = values[0] if labels is None else dict(zip(labels, values, strict=True))
        if ends := {at: (float(low[at]), float(high[at])) for at in np.flatnonzero(fitted).tolist()}:
            found.intervals[name] = ends[0] if labels is None else {labels[at]: ends[at] for at in ends}
    degree = float(np.mean(np.asarray(uncertainty.best.predictor.network.degrees)))
    pace = np.mean(by_group(found.parameters["anchoring"]) + degree * by_group(found.parameters["influence"]))
    if "responsiveness" not in found.intervals and not 1 / _OFF_SCALE < responsiveness / pace < _OFF_SCALE:
        found.undetermined["responsiveness"] += (
            f". The fitted rates add up to {pace:.2g}, which is far from that"
        )
    found.parameters["coupling"] = uncertainty.coupling
    if len(uncertainty.coupling) > 1:
        found.intervals["coupling"] = uncertainty.coupling_interval()
        if doubt := _doubt_of_coupling(uncertainty):
            found.undetermined["coupling"] = doubt
    return found


def _for_groups(marks: np.ndarray, labels: tuple[Hashable, ...] | None) -> str:
    if labels is None or marks.all():
        return ""
    return f" for {', '.join(str(labels[at]) for at in np.flatnonzero(marks))}"


def _doubt_of_coupling(uncertainty: Uncertainty) -> str:
    unbound, (low, high) = uncertainty.spread, uncertainty.coupling_interval()
    at_bound = np.abs(unbound.solution.parameters.mixing).max() >= 0.999 * unbound.high.mixing.max()
    if at_bound or uncertainty.best.noise > 1.01 * unbound.noise:
        return (
            "the data ask for one that the model rules out, so the other estimates may be off too. Its "
            "entries are at most 1 for a unit of time: if topics mix faster, give the times as numbers in a "
            "smaller unit"
        )
    return f"an entry's interval is wider than {_WIDEST_COUPLING}" * bool(
        (high - low).max() > _WIDEST_COUPLING
    )


def assumptions(series: Series, observations: Observations, starts_are: Starts) -> list[str]:
    notes = {
        Starts.SEEN: ["Beliefs are the first opinions seen."],
        Starts.TIED: [
            "Beliefs are the first opinions, as fitted to each whole series: the data ask for no others."
        ],
        Starts.FREE: ["Beliefs are estimated, along with the first opinions."],
    }[starts_are]
    if unseen := int((~series.seen.any((0, 2, 3))).sum()):
        source = "estimated from their followers, or else " * (starts_are is not Starts.SEEN)
        notes.append(
            f"{unseen:,} of the agents were never observed. Their beliefs are {source}the mean of the first "
            "opinions."
        )
    values = observations.value[~np.isnan(observations.value)]
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    if (far := np.abs(values - middle) > _OUTLYING * (high - low)).any() and high > low:
        notes.append(
            f"{far.sum():,} of the values, such as {values[far][0]:g}, lie far from the rest, and may rule "
            "the fit. If they stand for gaps, make them blank."
        )
    if np.nanmin(series.values) >= 0 or np.nanmax(series.values) <= 0:
        notes.append(
            "All opinions lie on one side of 0, which the cost and polarization take as neutral. If another "
            "value is neutral, subtract it from values and recommendations."
        )
    if len(observations.episodes) > 1:
        notes.append(
            "Each episode has its own beliefs. The fitted problem has each agent's mean over its episodes."
        )
    return notes

"""Estimating the parameters, in rounds. Each fixes what must not vary within a compiled solve: the steps
of the dynamics, how far the rates may grow on them, the noise, and the coupling's top eigenvectors."""

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxrec._memory import require_memory
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.fitting.first_guess import first_guess
from jaxrec.fitting.least_squares import Solution, least_squares
from jaxrec.fitting.predictor import LONGEST_STEP, ORDER, Parameters, Predictor
from jaxrec.fitting.series import Series
from jaxrec.linalg.runs import PackedLaplacian

# Rates, for the median time between observations: the first guess, and one that looks instant.
_FIRST_RATE, _FASTEST_RATE = 0.15, 8.0
# The least anchoring or responsiveness, for the whole length of the series.
_SLOWEST_RATE = 1e-3
_ROUNDS, _LEAST_PULL = 10, 1e-4
# A step that gains less than this, in variances, moves no estimate by more than 0.05 or 0.5 standard errors.
FINE, ROUGH = 2.5e-3, 0.25


class Starts(enum.Enum):
    """The first opinions and the beliefs. The value is how many numbers are fitted for each."""

    SEEN = 0
    TIED = 1
    FREE = 2


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the units of its series.

    Attributes:
        low, high: the parameters' bounds.
        noise: the standard deviation of a prediction's error.
        freedom: the errors counted, less all that was fitted to them.
    """

    solution: Solution
    predictor: Predictor
    low: Parameters
    high: Parameters
    noise: float
    freedom: int
    converged: bool
    starts_are: Starts
    moving: np.ndarray


def estimate(
    adjacency: scipy.sparse.csr_array,
    series: Series,
    counted: np.ndarray,
    starts_are: Starts,
    earlier: Estimate | None = None,
    tolerance: float = FINE,
    mixing: np.ndarray | None = None,
    rounds: int = _ROUNDS,
) -> Estimate:
    """From the `counted` observations.

    Args:
        earlier: a like estimate, to start from.
        mixing: one to keep fixed.
    """
    degrees, free_starts = adjacency.sum(1), starts_are is not Starts.SEEN
    low, high, parameters, unit = _bounds(series, degrees, mixing)
    starts: Any = np.stack([series.first_values] * 2) if free_starts else None
    steps, flat = 0, np.concatenate([np.ravel(a < b) for a, b in zip(low, high, strict=True)])
    moving = np.eye(len(flat))[flat]
    if earlier is None:
        rates, noise = first_guess(adjacency, series, free_starts)
        # A guess that is far too high would make the first round slow.
        guesses = (
            np.where(np.isnan(rate), small, np.minimum(rate, 10 * small))
            for rate, small in zip(rates, unit, strict=False)
        )
        parameters = jax.tree.map(
            np.clip, parameters._replace(**dict(zip(Parameters._fields, guesses, strict=False))), low, high
        )
        network = PackedLaplacian(adjacency)
    else:
        network = earlier.predictor.network
        parameters = jax.tree.map(np.clip, earlier.solution.parameters, low, high)
        noise, steps = earlier.noise, len(earlier.predictor.time)
        # Starts that were fitted to other observations would carry those over.
        starts = earlier.solution.starts if np.array_equal(earlier.predictor.counted, counted) else starts
    fitted = len(moving) + np.minimum(counted.sum(0), starts_are.value).sum()
    freedom, data = max(int(counted.sum() - fitted), 1), _data(series, counted)
    confined = False
    for _ in range(rounds):
        near_low, near_high = _near(parameters, low, high, unit, 4 if confined else 2)
        fastest = _fastest_rate(near_low, near_high, series, degrees)
        schedule, shift = _schedule(series, fastest, steps), _leading(parameters.mixing)
        steps, pull = len(schedule[0]), _pull(noise)
        require_memory(
            8 * steps * series.values[0].size * (12 * ORDER + 4 * len(moving)),
            f"A fit that follows the dynamics in {steps:,} steps",
            "Normalize the rows, so that no hub is far faster than the rest, or use fewer groups.",
        )
        predictor = Predictor(
            network,
            *data,
            *untraced_arrays((*schedule, shift, np.array(pull), np.array(starts_are is Starts.TIED))),
        )  # type: ignore[call-arg]
        inputs = untraced_arrays((moving, parameters, starts, near_low, near_high, np.array(tolerance)))
        solution = jax.tree.map(np.asarray, least_squares(predictor, *inputs))
        parameters, starts = solution.parameters, solution.starts
        noise = float(np.sqrt(np.sum((solution.prediction.values - series.values)[counted] ** 2) / freedom))
        confined = any(
            (((value >= 0.999 * above) & (above < most)) | ((value <= 0.999 * below) & (below > least))).any()
            for value, below, above, least, most in zip(
                parameters, near_low, near_high, low, high, strict=True
            )
        )
        same_pull = not free_starts or 0.4 < pull / _pull(noise) < 2
        same_shift = abs(np.vdot(shift - _leading(parameters.mixing), parameters.mixing)) < 1e-3 * np.mean(
            parameters.anchoring + unit.anchoring
        )
        if converged := bool(solution.converged and not confined and same_pull and same_shift):
            break
    return Estimate(solution, predictor, low, high, noise, freedom, converged, starts_are, moving)


def with_likeliest_starts(fitted: Estimate) -> Estimate:
    """For these parameters, now drawn to their mean as far as the noise warrants."""
    found = fitted.solution
    if found.starts is None:
        return fitted
    predictor = with_fields(fitted.predictor, pull=untraced_arrays(np.array(max(fitted.noise, _LEAST_PULL))))
    fixed = found.parameters
    inputs = fitted.moving, fixed, found.starts, fixed, fixed, np.array(ROUGH)
    drawn = jax.tree.map(np.asarray, least_squares(predictor, *untraced_arrays(inputs)))
    return dataclasses.replace(fitted, solution=found._replace(prediction=drawn.prediction))


def _pull(noise: float) -> float:
    """Drawing the starts to their mean as hard as the noise warrants would bias the rates.

    So the pull is a tenth of that, unless the noise is so large that the starts would be fitted to it.
    """
    return max(noise * max(noise, 0.1), _LEAST_PULL)


def _bounds(series: Series, degrees: np.ndarray, mixing: np.ndarray | None) -> tuple[Parameters, ...]:
    """The lowest and highest parameters, the first guess, and rates that are small for each."""
    ones, m = np.ones(series.group.max() + 1), series.values.shape[-1]
    tied = np.bincount(series.group, degrees) > 0
    per_tie = ones / (degrees[degrees > 0].mean() if tied.any() else 1)
    steered = np.zeros(len(degrees)) if series.shown is None else np.isfinite(series.shown).any((0, 2, 3))
    logged, slowest = np.bincount(series.group, steered) > 0, _SLOWEST_RATE / series.lengths.sum(0).max()
    # Adding the identity to the mixing changes nothing, so one entry is fixed.
    reach = min(series.tick, _FASTEST_RATE) * (np.arange(m * m) > 0).reshape(m, m)
    least, most = (-reach, reach) if mixing is None else (mixing, mixing)
    influence = _FIRST_RATE * np.minimum(per_tie, 3 / (degrees.max() or 1))
    unit = Parameters(
        influence, _FIRST_RATE * ones, _FIRST_RATE * ones, _FIRST_RATE + 0 * reach, np.array(1.0)
    )
    low = Parameters(0 * ones, slowest * ones, slowest * logged, least, np.array(0.0))
    high = Parameters(
        _FASTEST_RATE * per_tie * tied, _FASTEST_RATE * ones, _FASTEST_RATE * logged, most, np.array(1.0)
    )
    first = unit._replace(mixing=0 * reach, trust=np.array(0.3))
    return low, high, jax.tree.map(np.clip, first, low, high), unit


def _near(
    parameters: Parameters, low: Parameters, high: Parameters, unit: Parameters, growth: float
) -> tuple[Parameters, Parameters]:
    """The bounds for one round."""
    reach = jax.tree.map(lambda value, small: growth * np.maximum(np.abs(value), small), parameters, unit)
    return jax.tree.map(lambda most, least: np.maximum(-most, least), reach, low), jax.tree.map(
        np.minimum, reach, high
    )


def _fastest_rate(low: Parameters, high: Parameters, series: Series, degrees: np.ndarray) -> float:
    influence, anchoring, responsiveness = (values[series.group] for values in high[:3])
    mixing = np.maximum(np.abs(low.mixing), np.abs(high.mixing)).sum(1).max()
    return float(np.max(2 * influence * degrees + anchoring + responsiveness) + mixing)


def _schedule(series: Series, fastest: float, earlier: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `Predictor` has it. Few numbers of steps occur, so that rounds and folds share a program."""
    longest = series.lengths.max(1)
    counts = np.maximum(np.ceil(longest * fastest / LONGEST_STEP), 1).astype(int)
    total = int(counts.sum())
    if total <= earlier <= 3 * total:
        total = earlier
    elif total > len(counts):
        total = int(np.ceil(np.sqrt(2) ** np.ceil(2 * np.log2(total))))
    for _ in range(total - counts.sum()):
        counts[np.argmax(longest / counts)] += 1
    time = np.repeat(np.arange(len(counts)), counts)
    return time, (series.lengths / counts[:, None])[time], np.cumsum(counts) - 1


def _leading(mixing: Any) -> np.ndarray:
    """The derivative of the largest real part of its eigenvalues, tamed where two of them nearly meet."""
    values, left, right = scipy.linalg.eig(mixing, left=True)
    top, even = values.real.argmax(), np.eye(len(mixing)) / len(mixing)
    slope = np.real(
        np.outer(left[:, top].conj(), right[:, top]) / (np.vdot(left[:, top], right[:, top]) or np.inf)
    )
    if np.ptp(values.real) > 1e-9 and 0 < np.abs(slope).max() < 2:
        return slope
    # The least change of the mean that still gives the eigenvalue itself.
    uneven = mixing - np.vdot(even, mixing) * np.eye(len(mixing))
    return even + (values.real.max() - np.vdot(even, mixing)) * uneven / (np.vdot(uneven, uneven) or 1)


def _data(series: Series, counted: np.ndarray) -> tuple:
    observed = np.nan_to_num(series.values), series.seen, series.first, counted
    logged = (
        (None, None) if series.shown is None else (np.nan_to_num(series.shown), np.isfinite(series.shown))
    )
    return untraced_arrays((series.group, *observed, *logged, series.typical_start))

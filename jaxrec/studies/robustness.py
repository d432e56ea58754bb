"""One policy on many models: those that the data allow, or that lie within stated ranges."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._guards import check_whole
from jaxrec._tracing import is_plain, untraced_arrays, with_fields, with_namespace
from jaxrec._warnings import collected
from jaxrec.errors import InputError
from jaxrec.model.dynamics import RATES
from jaxrec.model.problem import Problem, check_problem
from jaxrec.model.response import WIDTHS
from jaxrec.policies.over_ranges import is_stable_over
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.long_run import long_run
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.simulation.measures import measures
from jaxrec.synthesis.methods.given import Given

RANGED = (*RATES, *WIDTHS.values())
DRAWN = (*RANGED, "coupling", "beliefs")
# A policy is trained on at most this many of the last draws, and judged on the others.
TRAINING_DRAWS = 16
# The entries of dense matrices that are worked on together.
_BATCH_ENTRIES = 500_000


@dataclass(frozen=True, eq=False)
class Robustness:
    """Where a policy leaves each model in the long run. But for `stable`, these are samples.

    Attributes:
        cost: the six terms for each unit of time, for each draw. NaN if the loop was not shown to settle.
        polarization, engagement: the means over agents of ‖z‖² and zᵀw, likewise.
        idle_cost, idle_polarization: those with no intervention.
        draws: the parameters of each.
        stable: whether the loop is proved stable on every model within the ranges, and between the least and
            the greatest of the draws. False only means that there is no proof.
    """

    cost: np.ndarray
    polarization: np.ndarray
    engagement: np.ndarray
    idle_cost: np.ndarray
    idle_polarization: np.ndarray
    draws: Mapping[str, np.ndarray] = field(repr=False)
    stable: bool = False

    def __repr__(self) -> str:
        ends = {name: self.spread(name)[::2] for name in ("cost", "polarization")}
        spreads = (f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ends.items())
        return f"Robustness({len(self.cost):,} draws: {', '.join(spreads)}, wins in {self.wins:.0%})"

    @property
    def wins(self) -> float:
        """The share of the draws in which it settles at a lower cost than no intervention."""
        return float(np.mean(self.cost < self.idle_cost))

    def spread(self, name: str) -> tuple[float, float, float]:
        """The median, between the ends of the middle 90% of the draws that settle.

        Args:
            name: that of one of the arrays, such as `cost`.
        """
        if not isinstance(values := getattr(self, name, None), np.ndarray):
            raise InputError(f"There is no {name!r} to spread. Choose cost, polarization or engagement.")
        values = values[np.isfinite(values)]
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist() if len(values) else [np.nan] * 3
        return low, middle, high


def robustness(
    problem: Problem,
    controller: Any,
    draws: Mapping[str, Any] | None = None,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Robustness:
    """Judges a policy, as it is, on models other than the one that it was designed for.

    Where the loop is affine, all draws are solved in one batch. Otherwise each is simulated in turn.

    Args:
        problem: gives whatever is not drawn.
        controller: the policy: anything that `simulate` takes, or a `Given`.
        draws: such as `Fit.draws()`: for any of `influence`, `anchoring`, `responsiveness`,
            `response_width`, `peers_width`, `coupling` and `beliefs`, its values with the draws on the first
            axis.
        ranges: (low, high) for any of the first five, from which one value for all agents is drawn evenly.
        count: the most to take; by default all of `draws`, or else 200.
        seed: selects those from the ranges.

    Example:
        print(jaxrec.robustness(problem, design.controller, ranges={"responsiveness": (0.2, 2)}))
    """
    check_problem(problem, linear=False, ideal=False)
    if not is_plain(close_loop(problem, controller)):
        raise InputError("robustness checks each draw on the host, so call it outside jit, vmap and grad.")
    return judged(problem, controller, drawn_values(problem, draws, ranges, count, seed), ranges)


def judged(problem: Problem, policy: Any, values: Mapping[str, np.ndarray], ranges: Any) -> Robustness:
    """On checked draws, some of which may come from these ranges."""
    loops = close_loop(problem, policy), close_loop(problem, None)
    # With no intervention the response's width makes no difference, but every draw needs a figure.
    unheard = {name: value for name, value in values.items() if name != WIDTHS["response"]}
    own, idle = (
        _on_draws(loops[0], values),
        _on_draws(loops[1], unheard or {"anchoring": np.asarray(problem.dynamics.anchoring)[None]}),
    )
    idle = np.broadcast_to(idle, own.shape)
    ends = {name: np.array(pair, float) for name, pair in (ranges or {}).items()}
    stable = is_stable_over(
        problem, policy.policy if isinstance(policy, Given) else policy, {**values, **ends}
    )
    return Robustness(own[0], own[1], own[2], idle[0], idle[1], values, stable)


def affordable_draws(problem: Problem) -> int:
    """For a scenario that does not say how many."""
    count = 200 if problem.states <= thresholds.DENSE_STATES else 40
    return count if problem.platform is None and not problem.dynamics.has_response else count // 5


def drawn_values(problem: Problem, draws: Any, ranges: Any, count: Any, seed: int) -> dict[str, np.ndarray]:
    """Each draw is checked as any problem is."""
    if not all(isinstance(part, Mapping | None) for part in (draws, ranges)) or not (draws or ranges):
        raise InputError("Give draws, such as fit.draws(), or ranges, such as {'influence': (0.5, 2)}.")
    if count is not None:
        check_whole(count, "count", 1)
    check_whole(seed, "seed", 0)
    for given, known, noun in ((draws or {}, DRAWN, "draws"), (ranges or {}, RANGED, "ranges")):
        for name in given.keys() - known:
            raise InputError(f"There are no {noun} of {name!r}. Choose among {', '.join(known)}.")
    for name, value in (draws or {}).items():
        if isinstance(value, tuple) and len(value) == 2:
            raise InputError(
                f"{name} could be two draws or a range. Give draws as a list, and a range in ranges."
            )
    try:
        values = {name: np.asarray(value, float) for name, value in (draws or {}).items()}
        (available,) = {len(value) for value in values.values()} or {count or 200}
    except (TypeError, ValueError):
        raise InputError(
            "The draws must be arrays of numbers, each with as many on its first axis."
        ) from None
    if not available:
        raise InputError("There are no draws. Give at least one.")
    values, rng = {name: value[:count] for name, value in values.items()}, np.random.default_rng(seed)
    count = min(count or available, available)
    for name, ends in (ranges or {}).items():
        if name in values:
            raise InputError(f"{name} has both draws and a range. Keep one.")
        is_pair = np.shape(ends) == (2,) and all(isinstance(end, Real) for end in ends)
        if not is_pair or not -np.inf < ends[0] <= ends[1] < np.inf:
            raise InputError(f"The range of {name} must be two finite numbers, low ≤ high, not {ends!r:.60}.")
        for end in ends:
            problem.ideal.replace(**{name: float(end)})
        # One draw in each of as many equal parts.
        values[name] = np.interp(rng.permutation(count) + rng.random(count), [0, count], ends)
    with collected():
        for draw in range(count * bool(draws)):
            _model(problem.ideal, values, draw)
    return values


def _model(problem: Problem, values: Mapping[str, np.ndarray], draw: int) -> Problem:
    return problem.replace(**{name: value[draw] for name, value in values.items()})


def _on_draws(loop: Loop, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A row for each of the cost, polarization and engagement."""
    if loop.is_affine:
        return np.asarray(_in_a_batch(loop, untraced_arrays(values))).T
    models = (_model(loop.problem, values, draw) for draw in range(len(next(iter(values.values())))))
    return np.transpose([_settled_figures(loop.on(model)) for model in models])


def _settled_figures(loop: Loop) -> Array:
    end = long_run(loop.problem, loop)
    found = measures(loop.problem.network, end.opinions, end.recommendations)
    xp, figures = with_namespace([end.cost, found["polarization"], found["engagement"]])
    return xp.where(end.settled, xp.stack(figures), xp.nan)


@compiled
def _in_a_batch(loop: Loop, values: dict[str, Array]) -> Array:
    def figures(changes: Mapping[str, Array]) -> Array:
        return _settled_figures(loop.on(with_parameters(loop.problem, changes)))

    count, fitting = len(next(iter(values.values()))), max(_BATCH_ENTRIES // loop.problem.states**2, 1)
    batch = max(size for size in range(1, min(count, fitting) + 1) if count % size == 0)
    return jax.lax.map(figures, values, batch_size=batch if batch > 1 else None)


def with_parameters(problem: Problem, changes: Mapping[str, Array]) -> Problem:
    """Unchecked, since every draw has been checked."""
    dynamics, fields = problem.dynamics, {}
    responses = {width: name for name, width in WIDTHS.items()}
    for name, value in changes.items():
        if name in responses:
            response = getattr(dynamics, responses[name])
            fields[responses[name]] = with_fields(
                response, width=jnp.broadcast_to(value, response.width.shape)
            )
            continue
        shape = getattr(dynamics, "anchoring" if name in RATES else name).shape
        field_name = f"given_{name}" if hasattr(dynamics, f"given_{name}") else name
        fields[field_name] = jnp.reshape(value, shape) if value.ndim else jnp.broadcast_to(value, shape)
    return with_fields(problem, dynamics=with_fields(dynamics, **fields))

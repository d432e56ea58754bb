"""What if people resist? One policy as their width shrinks, beside the design for each width."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import with_fields
from jaxrec._warnings import collected
from jaxrec.analysis.best_mix import best_mix
from jaxrec.analysis.best_nudges import best_nudges
from jaxrec.model.problem import Problem
from jaxrec.model.response import AbstractResponse, Backfire, BoundedConfidence, name_of
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.long_run import long_run
from jaxrec.simulation.loop import Loop, close_loop
from jaxrec.simulation.rest import cost_at_rest, rests_without_events
from jaxrec.studies.steps import stored_alike

# The widths, as multiples of the problem's own; or of this share of the largest opinion at z_eq.
_WIDEST, _NARROWEST, _USUAL_SHARE = 4.0, 0.25, 0.4
_TOLERANCE, _LARGE_TOLERANCE = 1e-7, 1e-4
_relaxed = compiled(cost_at_rest)


class Resisted(NamedTuple):
    """Long-run figures for one response and mean width. They are estimates, and NaN where none was found."""

    response: str
    width: float
    cost: float
    polarization: float
    designed_cost: float
    designed_polarization: float


def resistance(problem: Problem, policy: Any, count: int | None = None) -> Iterator[Resisted]:
    """From the widest of `count` widths to the narrowest. By default larger problems get fewer."""
    loop = close_loop(problem, stored_alike(policy))
    quick = problem.states <= thresholds.DENSE_STATES and _needs_no_simulation(loop)
    if count is None:
        count = 5 if quick else 3 if problem.states <= thresholds.EXACT_STATES else 2
    factors = np.geomspace(_WIDEST, _NARROWEST, count) if count > 3 else [2.0, 1.0, 0.5][3 - count :]
    for response in _responses(problem, quick):
        for factor in factors:
            with collected(), one_blas_thread(quick):
                model = problem.replace(response=response, response_width=factor * np.asarray(response.width))
                figures = *_of_policy(model, loop), *_of_design(model)
            yield Resisted(name_of(response), float(factor * np.mean(response.width)), *map(float, figures))


def _responses(problem: Problem, quick: bool) -> list[AbstractResponse]:
    """The problem's own; or else the one that repels, and if that takes no time also the one that ignores."""
    if problem.dynamics.response is not None:
        return [problem.dynamics.response]
    width = _USUAL_SHARE * (np.linalg.norm(problem.dynamics.equilibrium(), axis=1).max() or 1.0)
    return [*[BoundedConfidence(float(f"{width:.1g}"))] * quick, Backfire(float(f"{width:.1g}"))]


def _needs_no_simulation(loop: Loop) -> bool:
    """Only of an affine part is it known how fast it reacts."""
    return loop.policy.affine_part is not None and rests_without_events(loop)


def _of_policy(model: Problem, loop: Loop) -> tuple[Any, Any]:
    loop = with_fields(loop.on(model), linear=False)
    if _needs_no_simulation(loop):
        tolerance = _TOLERANCE if model.states <= thresholds.EXACT_STATES else _LARGE_TOLERANCE
        cost, opinions = _relaxed(loop, model.dynamics.equilibrium(), tolerance)
        if np.isfinite(cost):
            return cost, _polarization(opinions)
    end = long_run(model, loop)
    return (end.cost, _polarization(end.opinions)) if end.steady else (np.nan, np.nan)


def _of_design(model: Problem) -> tuple[Any, Any]:
    """The steady state at which `sparse-riccati` would aim."""
    aim = best_nudges(model, rough=True) if model.constraints.catalogue is None else best_mix(model)
    return aim.cost, _polarization(aim.opinions)


def _polarization(opinions: Array) -> float:
    return float(np.square(np.asarray(opinions)).sum(1).mean())

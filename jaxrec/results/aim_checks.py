"""What must hold of the lower bound, and of a steady state that no convex program gives."""

from collections.abc import Iterator

import numpy as np

from jaxrec.analysis.bound.lower_bound import bound_from, obstacle_to_bound
from jaxrec.results.checks import Check, state_tolerance, tolerance, unchecked
from jaxrec.results.loading import Results
from jaxrec.results.long_run_checks import NO_CODE

_SUBJECT = "every policy"


def bound_checks(results: Results) -> Iterator[Check]:
    """The bound is proved again from its saved multiplier, with no search."""
    if (saved := results.summary.get("long_run_bound")) is None:
        return
    if results.own_dynamics is not None:
        yield unchecked(
            _SUBJECT, "lower bound", "it", f"the dynamics or the response are your own, and {NO_CODE}"
        )
    elif cause := obstacle_to_bound(results.problem) or "its multiplier is not saved" * (
        results.bound is None
    ):
        yield Check(_SUBJECT, "lower bound", False, f"one is claimed, but {cause}")
    else:
        found = bound_from(results.problem, results.bound, search=False).value
        holds = isinstance(saved, int | float) and saved <= found + tolerance(1e-8) * abs(found)
        yield Check(_SUBJECT, "lower bound", holds, f"{saved!r:.12} is saved, and {found:.10g} is proved")


def aim_check(results: Results) -> Check:
    """Whether opinions rest there under what is saved. How good that is, only the lower bound can say."""
    aim, problem, z = results.aim, results.problem, results.steady_state
    assert aim is not None
    dynamics, platform = problem.dynamics, problem.constraints
    reached = True if platform.reach is None else np.asarray(platform.reach)[:, None]
    items = np.asarray(aim.recommendations)[:, None] if aim.items is None else np.asarray(aim.items)
    shares = np.ones(items.shape[:2]) if aim.shares is None else np.asarray(aim.shares)
    slots = zip(shares.T, items.swapaxes(0, 1), strict=True)
    rate = sum(share[:, None] * np.asarray(dynamics(z, np.where(reached, item, z))) for share, item in slots)  # type: ignore[arg-type]
    faults = [
        rate / np.asarray(dynamics.damping()),
        z - aim.opinions,
        shares.sum(1) - 1,
        np.minimum(shares, 0),
    ]
    worst = max(float(np.abs(fault).max()) for fault in faults)
    holds = worst <= 10 * state_tolerance(results) * max(np.abs(z).max(), np.abs(dynamics.beliefs).max())
    return Check("steady state", "at rest", bool(holds), f"the real dynamics rest there to {worst:.1e}")

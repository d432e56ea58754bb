"""The long-run figures of saved results, found again by formula or by simulation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrec._tracing import untraced_arrays
from jaxrec._warnings import collected
from jaxrec.errors import JaxrecError
from jaxrec.results.checks import STABILITY_KEYS, Check, figures_agree, state_tolerance, tolerance, unchecked
from jaxrec.results.loading import Results
from jaxrec.results.platform_checks import stable_as_claimed
from jaxrec.simulation.long_run import long_run, tolerance_for
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.propagators import Request, propagate
from jaxrec.simulation.trajectory import Trajectory
from jaxrec.studies.outcome import UNCONTROLLED
from jaxrec.studies.performance import Performance, at_best, at_best_in_hull
from jaxrec.studies.platform_study import NAIVE, baseline
from jaxrec.studies.steps import stored_alike
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import METHODS

# Figures agree to this share: by formula, simulated to rest, and simulated under noise or a catalogue.
_EXACT, _SIMULATED, _DISTURBED = 1e-5, 2e-3, 5e-2
NO_CODE = "a folder holds no code"


def long_run_checks(results: Results) -> Iterator[Check]:
    """For built-in dynamics. `platform.policies` repeats each design's figures, beside the baselines'."""
    study = results.summary.get("platform", {"policies": {}})
    listed = study.get("policies") if isinstance(study, dict) else None
    if not isinstance(listed, dict) or not all(isinstance(entry, dict) for entry in listed.values()):
        yield Check("platform", "policies", False, "the summary has no list of them")
        return
    designs, problem, method = results.designs, results.problem, METHODS.get(str(study.get("method")))
    policies: dict[str, Any] = {UNCONTROLLED: None}
    policies |= {name: design.controller for name, design in designs.items() if design.controller is not None}
    entries = {name: design.figures for name, design in designs.items()}
    for name, entry in listed.items():
        if name in designs or name == UNCONTROLLED:
            own = entries.get(name, {})
            same = all((entry.get(key) or 0) == (own.get(key) or 0) for key in STABILITY_KEYS)
            yield Check(
                name, "policies", same, f"it is listed with {'the same' if same else 'another'} proof"
            )
        elif name not in (Myopic.name, NAIVE):
            yield Check(name, "policies", False, "it is listed, but is no saved design or baseline")
        elif name == NAIVE and method is None:
            yield unchecked(name, "policies", "this baseline", f"it is from your own method, and {NO_CODE}")
        else:
            with collected():
                policies[name] = baseline(name, problem, results.structure, method or Myopic())
            yield from stable_as_claimed(name, problem, policies[name], entry)
    entries[UNCONTROLLED] = results.summary.get("uncontrolled", {})
    for name, policy in policies.items():
        yield from _found_again(results, name, policy, entries.get(name), listed.get(name, {}))
    if "best_cost" in study:
        best = {"best_cost": float((at_best_in_hull if results.aim is None else at_best)(problem).cost)}
        yield figures_agree("platform", "best cost", study, best, 10 * state_tolerance(results))


def _found_again(results: Results, name: str, policy: Any, entry: Any, listed: dict) -> Iterator[Check]:
    """`entry` is the policy's own in the summary, and `listed` that in `platform.policies`."""
    entry, problem = entry if isinstance(entry, dict) else {}, results.problem
    measures = entry["measures"] if isinstance(entry.get("measures"), dict) else {}
    claims = [{"long_run_cost": entry.get("long_run_cost"), **measures}]
    claims.append(listed if listed.get("settled") else {"total_cost": listed.get("total_cost")})
    if not (claims := [claim for claim in claims if any(value is not None for value in claim.values())]):
        return
    loop = close_loop(problem, stored_alike(policy))
    if tolerance_for(loop) is not None:
        yield unchecked(name, "long run", "its simulated figures", "that would take as long as the run")
        return
    times = untraced_arrays(np.array([0, results.horizon], problem.initial.dtype))
    try:
        end = long_run(problem, loop, times)
        run = listed and (end.trajectory or propagate(Request(problem, loop, problem.initial, times)))
    except JaxrecError as error:
        yield Check(name, "long run", False, f"figures are saved, but the loop cannot be simulated: {error}")
        return
    performance = Performance.of(problem, end)
    found = {"long_run_cost": performance.long_run_cost if performance.steady else np.nan}
    found |= {"total_cost": float(run.total_cost[-1])} if isinstance(run, Trajectory) else {}
    # Under disturbances the measures are those of one instant.
    found |= {} if loop.is_disturbed else performance.measures
    share = _DISTURBED if loop.is_disturbed else _EXACT if performance.exact else _SIMULATED
    allowed = 10 * tolerance(share / 10, results.single_precision)
    checks = [figures_agree(name, "long run", claim, found, allowed) for claim in claims]
    yield min(reversed(checks), key=lambda check: check.holds)

"""The long-run figures of saved results, found again: by formula where there is one, and else by simulation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrec._tracing import untraced_arrays
from jaxrec._warnings import collected
from jaxrec.errors import JaxrecError
from jaxrec.policies.stability import stability
from jaxrec.results.checks import RATIO_TOLERANCE, STATE_TOLERANCE, Check, figures_agree, tolerance, unchecked
from jaxrec.results.loading import Results
from jaxrec.results.platform_checks import stable_as_claimed
from jaxrec.simulation.long_run import long_run, tolerance_for
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.propagators import Request, propagate
from jaxrec.studies.outcome import UNCONTROLLED
from jaxrec.studies.performance import Performance, at_best
from jaxrec.studies.platform_study import NAIVE, baseline
from jaxrec.studies.steps import stored_alike
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import METHODS

# Two simulations of one loop agree to this share: at rest, and under noise or a catalogue.
_SIMULATED, _DISTURBED = 2e-3, 5e-2
_PROOF_KEYS = ("stable", "any_network", "weight_change")
NO_CODE = "a folder holds no code"


def long_run_checks(results: Results) -> Iterator[Check]:
    """For built-in dynamics. `platform.policies` repeats each design's figures, beside the baselines'."""
    study = results.summary.get("platform")
    listed = study.get("policies") if isinstance(study, dict) else {}
    if not isinstance(listed, dict) or not all(isinstance(entry, dict) for entry in listed.values()):
        yield Check("platform", "policies", False, "the summary has no list of them")
        return
    policies: dict[str, tuple[Any, dict]] = {UNCONTROLLED: (None, results.summary.get("uncontrolled", {}))}
    for name, design in results.designs.items():
        if design.controller is not None:
            policies[name] = design.controller, dict(design.figures)
    for name, entry in listed.items():
        if name in results.designs or name == UNCONTROLLED:
            own = results.designs[name].figures if name in results.designs else {}
            same = all((entry.get(key) or 0) == (own.get(key) or 0) for key in _PROOF_KEYS)
            yield Check(
                name, "policies", same, f"platform.policies claims {'the same' if same else 'another'} proof"
            )
        elif name not in (Myopic.name, NAIVE):
            yield Check(
                name, "policies", False, "platform.policies lists it, but it is no saved design or baseline"
            )
        elif name == NAIVE and study.get("method") not in METHODS:  # type: ignore[union-attr]
            yield unchecked(
                name, "policies", "this baseline", f"it comes from your own method, and {NO_CODE}"
            )
        else:
            with collected():
                policies[name] = (
                    baseline(name, results.problem, results.structure, METHODS.get(study.get("method"))),
                    {},
                )  # type: ignore[union-attr,arg-type]
            if any(entry.get(key) for key in _PROOF_KEYS):
                proof = stability(results.problem, policies[name][0])
                yield Check(name, "stable", *stable_as_claimed(proof, entry, tolerance(RATIO_TOLERANCE)))
    for name, (policy, entry) in policies.items():
        yield from _found_again(results, name, policy, entry, listed.get(name, {}))
    if isinstance(study, dict):
        best, share = (
            float(at_best(results.problem).cost),
            tolerance(STATE_TOLERANCE, results.single_precision),
        )
        yield figures_agree("platform", "best cost", study, {"best_cost": best}, 10 * share)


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
        yield unchecked(
            name,
            "long run",
            "its simulated figures",
            "simulating so large a network takes as long as the run",
        )
        return
    times = untraced_arrays(np.array([0, results.horizon], problem.initial.dtype))
    try:
        end = long_run(problem, loop, times)
        run = (
            (end.trajectory or propagate(Request(problem, loop, problem.initial, times))) if listed else None
        )
    except JaxrecError as error:
        yield Check(name, "long run", False, f"figures are saved, but the loop cannot be simulated: {error}")
        return
    performance = Performance.of(problem, end)
    found = {"long_run_cost": performance.long_run_cost if performance.steady else np.nan}
    found |= {"total_cost": float(run.total_cost[-1])} if run is not None else {}
    # Under disturbances the measures are those of one instant.
    found |= {} if loop.is_disturbed else performance.measures
    share = _DISTURBED if loop.is_disturbed else 10 * STATE_TOLERANCE if performance.exact else _SIMULATED
    checks = [
        figures_agree(name, "long run", claim, found, 10 * tolerance(share / 10, results.single_precision))
        for claim in claims
    ]
    yield min(reversed(checks), key=lambda check: check.holds)

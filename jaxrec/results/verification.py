"""Checking saved results again, from their folder alone."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxrec import thresholds
from jaxrec._warnings import collected
from jaxrec.analysis.estimated_cost import estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.analysis.optimality.proof import SLACK, Proofs, Prover
from jaxrec.analysis.steady_state import closed_loop_equilibrium, steady_state
from jaxrec.model.controller import Controller
from jaxrec.results.aim_checks import aim_check, bound_checks
from jaxrec.results.checks import (
    BOUND_KEYS,
    RATIO_TOLERANCE,
    STABILITY_KEYS,
    Check,
    Verification,
    claimed,
    figures_agree,
    state_tolerance,
    tolerance,
    unchecked,
)
from jaxrec.results.loading import (
    Results,
    SavedDesign,
    arrays_in,
    claims_of,
    load_results,
    saved_design,
    shown_in,
)
from jaxrec.results.long_run_checks import NO_CODE, long_run_checks
from jaxrec.results.plain_policy import plain_arrays, same_policy
from jaxrec.results.platform_checks import keeps_the_platform, on_a_platform
from jaxrec.results.steady_check import independent_steady_state
from jaxrec.results.summary import DESIGNED, pair_counts
from jaxrec.studies.transient import REFERENCES
from jaxrec.synthesis.methods.learned import Trained
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.synthesize import synthesize

Designs = Mapping[str, SavedDesign]
_ROUGHEST_ESTIMATE, _BOUND_TOLERANCE = 0.1, 1e-8
_PROOFS = (*BOUND_KEYS, "certificate", *STABILITY_KEYS)


def verify(folder: str | PathLike) -> Verification:
    """Checks each saved gain's mask, certificate, bound, stability, proved ratios and costs, and its offset.

    The lower bound is proved again from its saved multiplier.

    A check that fails, or that needs your own code, is reported in the result. A folder that cannot be read
    raises `InputError`.

    Args:
        folder: what `jaxrec run`, `jaxrec tune` or `save_results` wrote.

    Example:
        print(jaxrec.verify("saved"))
    """
    with collected():
        results = load_results(folder)
    on_platform, built_in = results.problem.platform is not None, results.own_dynamics is None
    ideal = not on_platform and results.aim is None
    references = dict(_references(results)) if ideal else {}
    checks = list(_unsaved_claims(results, references))
    for method, design in results.designs.items():
        checks += _what_it_reads(method, design, results)
        if on_platform and (run := shown_in(folder, method, results.steady_state.shape)):
            checks.append(Check(method, "shown", *keeps_the_platform(results, run)))
        if design.controller is None or not built_in:
            checks += _without_code(method, design, results)
        elif method == Trained.name and (keys := claimed(design.figures, _PROOFS)):
            checks.append(
                Check(method, "proofs", False, f"the summary gives {', '.join(keys)}, but it has no proof")
            )
        elif design.controller is not None:
            checks += _plain_policy(Path(folder).expanduser() / method / "policy.npz", design, results)
    if not built_in:
        cause = f"the dynamics are your own, and {NO_CODE}"
        return Verification(
            (unchecked("steady state", "optimal", "it", cause), *checks, *bound_checks(results))
        )
    affine = {
        method: design
        for method, design in results.designs.items()
        if isinstance(design.controller, Controller)
    }
    first = _in_the_ideal_loop(results, affine, references) if ideal else on_a_platform(results, affine)
    at_rest = [] if results.aim is None else [aim_check(results)]
    return Verification((*at_rest, *first, *checks, *long_run_checks(results), *bound_checks(results)))


def _in_the_ideal_loop(results: Results, designs: Designs, references: Designs) -> Iterator[Check]:
    yield _optimal(results)
    prover = _prover(results, SLACK, {**references, **designs})
    for method, design in references.items():
        yield from _what_it_reads(method, design, results)
        yield from _optimality(method, design, results, prover)
    for method, design in designs.items():
        controller: Any = design.controller
        yield from _certificate(method, design, results)
        yield from _optimality(method, design, results, prover)
        if method == Myopic.name:
            size = np.abs(controller.offset).max()
            holds = size <= state_tolerance(results)
            yield Check(method, "offset", bool(holds), f"it should have none, and has {size:.1e}")
        elif design.figures["policy"] == DESIGNED:
            rest = closed_loop_equilibrium(results.problem, controller)
            yield _near(method, "offset", "the loop's equilibrium", rest, results)
    yield from _relative_costs({**references, **designs}, results)


def _plain_policy(path: Path, design: SavedDesign, results: Results) -> Iterator[Check]:
    """Folders of earlier releases have no such file."""
    if path.exists():
        saved, expected = arrays_in(path), plain_arrays(results.problem, design.controller)
        holds = expected is not None and same_policy(saved, expected, state_tolerance(results))
        yield Check(path.parent.name, "policy.npz", holds, f"it is {'' if holds else 'not '}the saved policy")


def _without_code(method: str, design: SavedDesign, results: Results) -> Iterator[Check]:
    """For a loop that cannot be built again. Only a linear one can have had a proof."""
    entry = results.summary["designs"][method]
    cause = f"the {'policy is' if results.own_dynamics is None else 'dynamics are'} your own, and {NO_CODE}"
    linear = results.own_dynamics is None or results.summary["dynamics"].get("linear") is True
    # A policy that was made for a platform is affine, but is saved as its arrays.
    affine = design.parameters is None or (
        "platform" in results.summary and "feedback.values" in design.parameters
    )
    # A response of one's own has proofs too, by the bound on its slope.
    linear |= results.own_dynamics is not None and "response.width" in results.own_dynamics
    if (keys := ", ".join(claimed(entry, _PROOFS))) and linear and affine:
        yield unchecked(method, "proofs", keys, cause)
    elif keys:
        yield Check(method, "proofs", False, f"the summary gives {keys}, but this loop has no proof")
    yield unchecked(method, "long run", "its costs and measures", cause)


def _entries(results: Results, section: str) -> dict[str, Any]:
    entries = results.summary.get(section)
    return entries if isinstance(entries, dict) else {}


def _references(results: Results) -> Iterator[tuple[str, SavedDesign]]:
    """They have no folder, so they are designed again. One whose entry is damaged is left out."""
    for method, entry in _entries(results, "references").items():
        if method in REFERENCES and claimed(entry, ["signal_pairs"]):
            with collected():
                controller = synthesize(results.problem, results.structure, method=method).controller
            with suppress(KeyError, TypeError, ValueError):
                yield method, saved_design(controller, None, claims_of(method, entry))


def _relative_costs(designs: Designs, results: Results) -> Iterator[Check]:
    """The ratios follow from costs that are checked. Those for a disturbance have no saved reference."""
    plain = {name: one for name, one in designs.items() if not one.figures.get("disturbance")}
    costs = {name: cost for name, one in plain.items() if (cost := one.exact_cost or one.estimated_cost)}
    for method, cost in costs.items():
        ratios = {f"relative_to_{name}": cost / costs[name] for name in REFERENCES if name in costs}
        check = figures_agree(method, "ratios", designs[method].figures, ratios, tolerance(RATIO_TOLERANCE))
        yield from [] if check.holds else [check]


def _optimal(results: Results) -> Check:
    small = results.problem.states <= thresholds.EXACT_STATES
    what = "the optimum" if small else "the optimum, found as the run found it,"
    found = independent_steady_state(results.problem) if small else steady_state(results.problem)
    return _near("steady state", "optimal", what, found, results)


def _unsaved_claims(results: Results, references: Designs) -> Iterator[Check]:
    """A design that failed claims nothing, and a reference claims only what designing it again can check."""
    failed = {
        name: entry for name, entry in _entries(results, "designs").items() if name not in results.designs
    }
    for method, entry in (failed | _entries(results, "references")).items():
        names = (
            ("bound", "certificate") if method in references else (*_PROOFS, "exact_cost", "estimated_cost")
        )
        if keys := ", ".join(claimed(entry, [*names, "long_run_cost"])):
            yield Check(method, "saved", False, f"the summary gives {keys}, but no gain is saved")


def _what_it_reads(method: str, design: SavedDesign, results: Results) -> Iterator[Check]:
    section = results.summary["designs" if results.designs.get(method) is design else "references"]
    if (claim := section[method].get("local", design.figures["local"])) != design.figures["local"]:
        yield Check(method, "local", False, f"the summary says {claim!r}, which is not so for this method")
    if design.controller is None:
        if design.figures["local"]:
            yield unchecked(method, "mask", "what the policy reads", NO_CODE)
        return
    if design.figures["local"]:
        # A trained network's own reach follows from the mask, so only its design can break that.
        breach = results.structure.breach(
            getattr(design.controller, "design", design.controller), results.problem.agents
        )
        yield Check(method, "mask", breach is None, breach or "the gain reads only what the mask allows")
    if isinstance(design.controller, Controller):
        yield figures_agree(method, "pairs", design.figures, pair_counts(design.controller), 0)


def _certificate(method: str, design: SavedDesign, results: Results) -> Iterator[Check]:
    if design.certificate is None:
        if kind := design.figures["certificate"]:
            remedy = "Define or import its class in Python, and call jaxrec.verify there"
            yield Check(method, "certificate", False, f"cannot check the unknown kind {kind!r}. {remedy}")
        elif design.bound is not None:
            yield Check(method, "bound", False, "a bound is claimed, but this method has no certificate")
        return
    holds, value = design.certificate.check(results.problem, design.controller)  # type: ignore[arg-type]
    if not holds:
        yield Check(method, "certificate", False, "its inequality does not hold for the saved gain")
        return
    yield Check(method, "certificate", True, "its inequality holds strictly, so the loop is stable")
    bound, saved = float(np.asarray(value)), np.nan if design.bound is None else design.bound
    slack = tolerance(_BOUND_TOLERANCE) * bound
    exact = method not in METHODS or METHODS[method].reports_certified_bound
    agrees = saved >= bound - slack and (saved <= bound + slack or not exact)
    yield Check(method, "bound", agrees, f"{saved:.10g} is saved, and the certificate gives {bound:.10g}")


def _prover(results: Results, slack: float, designs: Designs) -> Prover:
    best, start = designs.get("riccati"), np.subtract(results.problem.initial, results.steady_state)
    return Prover(results.problem, start, best=None if best is None else best.controller, slack=slack)


def _optimality(method: str, design: SavedDesign, results: Results, prover: Prover) -> Iterator[Check]:
    """Only what the summary claims: older folders claim nothing."""
    ratio, from_start = design.proved_ratio, design.proved_ratio_from_start
    controller: Any = design.controller
    if ratio is None and from_start is None and not (design.stable and design.certificate is None):
        yield from _transient_cost(method, design, results, None)
        return
    proofs, allowed = prover.prove(controller), 1 + tolerance(RATIO_TOLERANCE)
    yield from _transient_cost(method, design, results, proofs)
    if not proofs.trace.stable:
        yield Check(method, "stable", False, "the loop cannot be proved stable with the saved gain")
        return
    yield Check(method, "stable", True, "the loop is proved stable")
    if ratio is not None:
        chance = proofs.trace.failure_probability
        holds = proofs.trace.ratio <= allowed * ratio and chance <= (design.failure_probability or 0)
        finding = f"{ratio:.8g} is saved, and {proofs.trace.ratio:.8g} is proved"
        yield Check(method, "ratio", holds, finding + f", but for a chance of {chance:g}" * (chance > 0))
    if from_start is not None:
        found = proofs.from_start.ratio
        # The run may have learned more of the optimum from its other designs.
        if found / (1 + 3 * SLACK) <= from_start < found / allowed:
            finer = _prover(results, SLACK / 1000, results.designs)
            found = finer.prove(controller, trace=False).from_start.ratio
        finding = f"{from_start:.8g} is saved, and {found:.8g} is proved"
        yield Check(method, "from start", found <= allowed * from_start, finding)


def _transient_cost(
    method: str, design: SavedDesign, results: Results, proofs: Proofs | None
) -> Iterator[Check]:
    """From the proofs where they have found it on the way."""
    disturbance, found = results.disturbance if design.figures.get("disturbance") else None, {}
    loop: Any = results.problem, design.controller, disturbance
    known = proofs if disturbance is None else None
    if design.exact_cost is not None:
        found["exact_cost"] = known.exact_cost if known and known.exact_cost else float(exact_cost(*loop))
    if design.estimated_cost is not None:
        samples = known.samples if known and known.samples is not None else estimate_cost(*loop).samples
        found["estimated_cost"] = float(samples.mean())
    if found:
        # Earlier releases, and other machines, may have taken other probes.
        spread = 8 * (design.standard_error or 0) / abs(design.estimated_cost or 1)
        share = min(spread, _ROUGHEST_ESTIMATE) + 10 * tolerance(RATIO_TOLERANCE, results.single_precision)
        yield figures_agree(method, "cost", design.figures, found, share)


def _near(subject: str, name: str, what: str, opinions: ArrayLike, results: Results) -> Check:
    found = np.asarray(opinions)
    distance = np.abs(found - results.steady_state).max()
    allowed = state_tolerance(results)
    holds = np.isfinite(distance) and distance <= allowed * np.abs(found).max()
    return Check(subject, name, bool(holds), f"{what} is {distance:.1e} from the saved steady state")

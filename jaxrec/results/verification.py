"""Checking saved results again, from their folder alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxrec import thresholds
from jaxrec._tracing import config
from jaxrec.analysis.optimality.proof import SLACK, Prover
from jaxrec.analysis.steady_state import closed_loop_equilibrium, steady_state
from jaxrec.results import platform_checks
from jaxrec.results.loading import Results, SavedDesign, load_results, shown_in
from jaxrec.results.steady_check import independent_steady_state
from jaxrec.synthesis.methods.registry import METHODS

_STATE_TOLERANCE = 1e-6
_BOUND_TOLERANCE = 1e-8
_RATIO_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Check:
    """One claim about a method, or about the `steady state`, and what was found."""

    subject: str
    name: str
    holds: bool
    finding: str


@dataclass(frozen=True)
class Verification:
    """The checks of a folder. It is true only if all hold."""

    checks: tuple[Check, ...]

    @property
    def holds(self) -> bool:
        return all(check.holds for check in self.checks)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        width = max(len(check.subject) for check in self.checks)
        return "\n".join(
            f"{'ok' if check.holds else 'FAILED':6}  {check.subject:{width}}  {check.name:11}  "
            + check.finding
            for check in self.checks
        )


def verify(folder: str | PathLike) -> Verification:
    """Checks each saved gain's mask, certificate, bound, stability and proved ratios, and where it settles.

    A failed check is reported in the result. A folder that cannot be read raises `InputError`.

    Args:
        folder: what `jaxrec run`, `jaxrec tune` or `save_results` wrote.

    Example:
        print(jaxrec.verify("saved"))
    """
    results = load_results(folder)
    if results.problem.platform is not None:
        return Verification((*_on_a_platform(results, folder), *_unsaved_claims(results)))
    checks = [_optimal(results), *_unsaved_claims(results)]
    prover = _prover(results, SLACK)
    for method, design in results.designs.items():
        if design.figures["local"]:
            checks.append(_mask(method, design, results))
        checks += _certificate(method, design, results)
        checks += _optimality(method, design, results, prover)
        if _is_myopic(method):
            size = np.abs(design.controller.offset).max()
            holds = size <= _tolerance(_STATE_TOLERANCE, results.single_precision)
            checks.append(Check(method, "offset", bool(holds), f"it should have none, and has {size:.1e}"))
            continue
        rest = closed_loop_equilibrium(results.problem, design.controller)
        checks.append(_near(method, "offset", "the loop's equilibrium", rest, results))
    return Verification(tuple(checks))


def _is_myopic(method: str) -> bool:
    return method in METHODS and METHODS[method].myopic


def _on_a_platform(results: Results, folder: str | PathLike) -> Iterator[Check]:
    tolerance, problem = _tolerance(_STATE_TOLERANCE, results.single_precision), results.problem
    yield Check("steady state", "optimal", *platform_checks.optimal(results, tolerance))
    reached = [str(problem.agents[place]) for place in np.flatnonzero(problem.constraints.reach)]
    listed = results.summary.get("reach")
    agrees = isinstance(listed, list) and list(map(str, listed)) == reached
    yield Check(
        "platform", "reach", agrees, f"the summary lists {'those' if agrees else 'others than those'} reached"
    )
    for method, design in results.designs.items():
        if design.figures["local"]:
            yield _mask(method, design, results)
        if any(
            claim is not None for claim in (design.bound, design.proved_ratio, design.proved_ratio_from_start)
        ):
            yield Check(method, "bound", False, "a bound is claimed, but none holds on a platform")
        if design.stable or design.figures.get("any_network") or design.figures.get("weight_change"):
            yield Check(
                method,
                "stable",
                *platform_checks.stable_as_claimed(results, design, _tolerance(_RATIO_TOLERANCE)),
            )
        policy: Any = design.controller
        yield Check(
            method, "offset", *platform_checks.aims_rightly(results, policy, _is_myopic(method), tolerance)
        )
        if (run := shown_in(folder, method, problem.initial.shape)) is not None:
            yield Check(method, "shown", *platform_checks.keeps_the_platform(results, run))


def _optimal(results: Results) -> Check:
    if results.problem.states <= thresholds.EXACT_STATES:
        return _near(
            "steady state", "optimal", "the optimum", independent_steady_state(results.problem), results
        )
    what = "the optimum, found as the run found it,"
    return _near("steady state", "optimal", what, steady_state(results.problem), results)


def _unsaved_claims(results: Results) -> Iterator[Check]:
    """A design that failed claims nothing, and a reference for comparison claims no bound."""
    claims = "bound", "certificate", "stable", "proved_ratio", "proved_ratio_from_start"
    for section, names in (("designs", claims), ("references", claims[:2])):
        entries = results.summary.get(section)
        for method, entry in entries.items() if isinstance(entries, dict) else ():
            saved = section == "designs" and method in results.designs
            claimed = [
                name
                for name in names
                if isinstance(entry, dict) and entry.get(name) is not None and entry[name] is not False
            ]
            if claimed and not saved:
                yield Check(
                    method, "saved", False, f"the summary gives {', '.join(claimed)}, but no gain is saved"
                )


def _mask(method: str, design: SavedDesign, results: Results) -> Check:
    breach = results.structure.breach(design.controller, results.problem.agents)
    return Check(method, "mask", breach is None, breach or "the gain reads only what the mask allows")


def _certificate(method: str, design: SavedDesign, results: Results) -> Iterator[Check]:
    if design.certificate is None:
        if kind := design.figures["certificate"]:
            remedy = "Define or import its class in Python, and call jaxrec.verify there"
            yield Check(method, "certificate", False, f"cannot check the unknown kind {kind!r}. {remedy}")
        elif design.bound is not None:
            yield Check(method, "bound", False, "a bound is claimed, but this method has no certificate")
        return
    holds, value = design.certificate.check(results.problem, design.controller)
    if not holds:
        yield Check(method, "certificate", False, "its inequality does not hold for the saved gain")
        return
    yield Check(method, "certificate", True, "its inequality holds strictly, so the loop is stable")
    bound, saved = float(np.asarray(value)), np.nan if design.bound is None else design.bound
    slack = _tolerance(_BOUND_TOLERANCE) * bound
    exact = method not in METHODS or METHODS[method].reports_certified_bound
    agrees = saved >= bound - slack and (saved <= bound + slack or not exact)
    yield Check(method, "bound", agrees, f"{saved:.10g} is saved, and the certificate gives {bound:.10g}")


def _prover(results: Results, slack: float) -> Prover:
    best, start = results.designs.get("riccati"), np.subtract(results.problem.initial, results.steady_state)
    return Prover(results.problem, start, best=None if best is None else best.controller, slack=slack)


def _optimality(method: str, design: SavedDesign, results: Results, prover: Prover) -> Iterator[Check]:
    """Only what the summary claims: older folders claim nothing."""
    ratio, from_start = design.proved_ratio, design.proved_ratio_from_start
    if ratio is None and from_start is None and not (design.stable and design.certificate is None):
        return
    proofs, allowed = prover.prove(design.controller), 1 + _tolerance(_RATIO_TOLERANCE)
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
            found = _prover(results, SLACK / 1000).prove(design.controller, trace=False).from_start.ratio
        finding = f"{from_start:.8g} is saved, and {found:.8g} is proved"
        yield Check(method, "from start", found <= allowed * from_start, finding)


def _near(subject: str, name: str, what: str, opinions: ArrayLike, results: Results) -> Check:
    found = np.asarray(opinions)
    distance = np.abs(found - results.steady_state).max()
    tolerance = _tolerance(_STATE_TOLERANCE, results.single_precision)
    holds = np.isfinite(distance) and distance <= tolerance * np.abs(found).max()
    return Check(subject, name, bool(holds), f"{what} is {distance:.1e} from the saved steady state")


def _tolerance(wanted: float, made_in_single: bool = False) -> float:
    """Wider for a check in 32-bit floats. What a folder holds never widens that of a bound or a ratio."""
    return 1000 * float(np.finfo(np.float32).eps) if made_in_single or not config.jax_enable_x64 else wanted

"""What `verify` reports, and how close two numbers must be."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrec._tracing import config

STATE_TOLERANCE, BOUND_TOLERANCE, RATIO_TOLERANCE = 1e-6, 1e-8, 1e-6


@dataclass(frozen=True)
class Check:
    """One claim about a method, or about the `steady state`, and what was found.

    Attributes:
        holds: false if the claim is wrong, or claims a proof that cannot exist.
        checked: false if the folder lacks what is needed to check it, such as a user's code.
    """

    subject: str
    name: str
    holds: bool
    finding: str
    checked: bool = True


@dataclass(frozen=True)
class Verification:
    """The checks of a folder. It is true only if none fails. `unchecked` has those that could not be made."""

    checks: tuple[Check, ...]

    @property
    def holds(self) -> bool:
        return all(check.holds for check in self.checks)

    @property
    def unchecked(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if not check.checked)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        verdicts = [
            "FAILED" if not check.holds else "ok" if check.checked else "not checked" for check in self.checks
        ]
        first, second = max(6, *map(len, verdicts)), max(len(check.subject) for check in self.checks)
        return "\n".join(
            f"{verdict:{first}}  {check.subject:{second}}  {check.name:11}  {check.finding}"
            for verdict, check in zip(verdicts, self.checks, strict=True)
        )


def unchecked(subject: str, name: str, what: str, cause: str) -> Check:
    return Check(subject, name, True, f"could not check {what}, since {cause}", checked=False)


def tolerance(wanted: float, made_in_single: bool = False) -> float:
    """Wider for a check in 32-bit floats. What a folder holds never widens that of a bound or a ratio."""
    return (
        max(wanted, 1000 * float(np.finfo(np.float32).eps))
        if made_in_single or not config.jax_enable_x64
        else wanted
    )


def figures_agree(subject: str, name: str, saved: Any, found: dict[str, Any], share: float) -> Check:
    """Whether each figure that is saved is the one that was found. One that is absent or null claims nothing."""
    claimed = {key: saved[key] for key in found if isinstance(saved, dict) and saved.get(key) is not None}
    for key, value in claimed.items():
        allowed = share * abs(found[key]) + (share and 1e-9)
        if not (isinstance(value, int | float) and abs(value - found[key]) <= allowed < np.inf):
            return Check(
                subject, name, False, f"{key} is saved as {value!r}, and is found to be {found[key]:.8g}"
            )
    return Check(subject, name, True, f"found again: {', '.join(claimed) or 'nothing is claimed'}")

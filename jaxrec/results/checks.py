"""What `verify` reports, and how close two numbers must be."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrec._tracing import config
from jaxrec.results.loading import Results

STATE_TOLERANCE = RATIO_TOLERANCE = 1e-6
BOUND_KEYS: tuple[str, ...] = ("bound", "proved_ratio", "proved_ratio_from_start")
STABILITY_KEYS: tuple[str, ...] = ("stable", "any_network", "weight_change", "locally_stable")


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

    @property
    def verdict(self) -> str:
        return "FAILED" if not self.holds else "ok" if self.checked else "not checked"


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
        first = max(6, *(len(check.verdict) for check in self.checks))
        second = max(len(check.subject) for check in self.checks)
        line = f"{{0.verdict:{first}}}  {{0.subject:{second}}}  {{0.name:11}}  {{0.finding}}"
        return "\n".join(map(line.format, self.checks))


def unchecked(subject: str, name: str, what: str, cause: str) -> Check:
    return Check(subject, name, True, f"could not check {what}, since {cause}", checked=False)


def tolerance(wanted: float, made_in_single: bool = False) -> float:
    """Wider for a check in 32-bit floats. What a folder holds never widens that of a bound or a ratio."""
    single = made_in_single or not config.jax_enable_x64
    return max(wanted, 1000 * float(np.finfo(np.float32).eps)) if single else wanted


def state_tolerance(results: Results) -> float:
    return tolerance(STATE_TOLERANCE, results.single_precision)


def claimed(entry: Any, names: Iterable[str]) -> list[str]:
    """Those of these keys under which an entry of the summary claims something."""
    values = {name: entry.get(name) for name in names} if isinstance(entry, dict) else {}
    nothing = [
        name for name, value in values.items() if value is None or (name in STABILITY_KEYS and not value)
    ]
    return [name for name in values if name not in nothing]


def figures_agree(subject: str, name: str, saved: Any, found: dict[str, Any], share: float) -> Check:
    """Whether each saved figure is the one that was found. One that is absent or null claims nothing."""
    for key in (keys := claimed(saved, found)):
        value, allowed = saved[key], share * abs(found[key]) + (share and 1e-9)
        if not (isinstance(value, int | float) and abs(value - found[key]) <= allowed < np.inf):
            return Check(subject, name, False, f"{key} is saved as {value!r}, but is {found[key]:.8g}")
    return Check(subject, name, True, f"found again: {', '.join(keys) or 'nothing is claimed'}")

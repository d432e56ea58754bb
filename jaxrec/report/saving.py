"""Saving a comparison from Python, with its report."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrec._guards import expect
from jaxrec._warnings import warn
from jaxrec.errors import InputError
from jaxrec.report.comparison_page import comparison_page
from jaxrec.report.page import report_file
from jaxrec.results.folder import FIT, check_destination
from jaxrec.results.saving import write_results
from jaxrec.studies.comparison import Comparison

if TYPE_CHECKING:
    from jaxrec.fitting.fit import Fit


def save_results(
    comparison: Comparison, folder: str | PathLike, *, title: str = "Recommendation policies"
) -> None:
    """Writes what `jaxrec run` writes, report included, whole or not at all.

    A folder holds no code. Of your own policy or dynamics it keeps the figures, trajectories and arrays.

    Args:
        comparison: from `compare`.
        folder: a new or empty one, or one with earlier results, which are replaced.
        title: the report's.

    Example:
        jaxrec.save_results(jaxrec.compare(problem, ["truncated"]), "saved")
    """
    expect(comparison, Comparison, "the result of jaxrec.compare")
    if all(outcome.design is None for outcome in comparison.outcomes.values()):
        raise InputError("No design succeeded, so there is nothing to save. comparison.warnings says why.")
    check_destination(folder := Path(folder).expanduser())
    report = report_file(lambda: comparison_page(comparison, title), lambda message: warn(message, 4))
    write_results(comparison, folder, report)


def save_fit(fit: "Fit", folder: str | PathLike, *, title: str = "A fitted model") -> None:
    """Writes what `jaxrec fit` writes: the figures, a report, and a scenario for `jaxrec run`.

    Args:
        fit: from `fit`.
        folder: a new or empty one, or one with an earlier fit, which is replaced.
        title: the report's.

    Example:
        jaxrec.save_fit(fitted, "fitted")
    """
    from jaxrec.fitting.fit import Fit
    from jaxrec.report.fit_page import fit_page
    from jaxrec.results.fit_folder import write_fit

    expect(fit, Fit, "the result of jaxrec.fit")
    check_destination(folder := Path(folder).expanduser(), FIT)
    write_fit(fit, folder, report_file(lambda: fit_page(fit, title), lambda message: warn(message, 4)))

"""Solvers by name."""

import pkgutil

from jaxrec.errors import InputError
from jaxrec.synthesis.inequalities.program import AbstractSolver

SOLVERS = {"native": "native:NativeSolver", "cvxpy": "cvxpy.solver:CvxpySolver", "admm": "admm:AdmmSolver"}


def resolve_solver(solver: AbstractSolver | str) -> AbstractSolver:
    """The named solver with its default settings. CVXPY is imported only if it is asked for."""
    if isinstance(solver, AbstractSolver):
        return solver
    if isinstance(solver, str) and solver in SOLVERS:
        return pkgutil.resolve_name(f"{__package__}.{SOLVERS[solver]}")()
    raise InputError(
        f"There is no solver {solver!r}. Choose among {', '.join(SOLVERS)}, or pass a solver object."
    )

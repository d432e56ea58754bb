"""Solvers by name."""

from jaxrec.errors import InputError
from jaxrec.synthesis.inequalities.program import AbstractSolver

SOLVERS = ("native", "cvxpy", "admm")


def resolve_solver(solver: AbstractSolver | str) -> AbstractSolver:
    """The named solver with its default settings. CVXPY is imported only if it is asked for."""
    if isinstance(solver, AbstractSolver):
        return solver
    if solver == "native":
        from jaxrec.synthesis.solvers.native import NativeSolver

        return NativeSolver()
    if solver == "admm":
        from jaxrec.synthesis.solvers.admm import AdmmSolver

        return AdmmSolver()
    if solver == "cvxpy":
        from jaxrec.synthesis.solvers.cvxpy.solver import CvxpySolver

        return CvxpySolver()
    raise InputError(
        f"There is no solver {solver!r}. Choose among {', '.join(SOLVERS)}, or pass a solver object."
    )

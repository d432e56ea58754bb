"""The designs through CVXPY and a general cone solver: a second opinion on the native solver."""

import dataclasses
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._tracing import is_concrete
from jaxrec._warnings import filtered
from jaxrec.errors import ConvergenceError, InputError, TooLargeError
from jaxrec.synthesis.inequalities.program import AbstractSolver, Program, Solution
from jaxrec.synthesis.solvers.cvxpy.cone_program import cone_sizes, conic_form

BACKENDS = ("auto", "clarabel", "scs")

_BYTES_PER_COEFFICIENT = 400
_BYTES_PER_FACTOR_ENTRY = 60
_DEFAULT_STEPS = {"clarabel": 200, "scs": 100_000}
_USE_NATIVE = 'Use solver="native".'


class CvxpySolver(AbstractSolver):
    """Solves with CVXPY, on the host. It cannot run under `jit` or `vmap`.

    `jax.grad` reaches β and θ, through cvxpylayers, and no other parameter of the inequalities.

    Args:
        backend: `clarabel`, an interior-point method that copes with bad scaling but is slow on large
            blocks and clusters; `scs`, a first-order method; or `auto`, which chooses by their size.
        tolerance: the backend's tolerance on its residuals and duality gap.
        max_steps: the most iterations; by default 200 for Clarabel and 100,000 for SCS.

    Example:
        second = jaxrec.synthesize(problem, solver=jaxrec.CvxpySolver("clarabel"))
    """

    name: ClassVar[str] = "cvxpy"
    traceable: ClassVar[bool] = False

    backend: Literal["auto", "clarabel", "scs"] = eqx.field(static=True, default="auto")
    tolerance: float = eqx.field(static=True, default=1e-7)
    max_steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {self.backend!r}.")
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance must be a number between 0 and 1, not {self.tolerance!r}.")
        if self.max_steps is not None and not (isinstance(self.max_steps, Integral) and self.max_steps > 0):
            raise InputError(f"max_steps must be a positive whole number, not {self.max_steps!r}.")

    def solve(self, program: Program, warm: Any = None) -> Solution:
        """Solves afresh, whatever `warm` is, so that no answer depends on an earlier one."""
        return _solve(program, self)

    def backend_for(self, cones: np.ndarray, largest_block: int, remedy: str) -> str:
        """The backend for cones of these orders. Raises if they are beyond it."""
        largest = cones.max()
        what = f"CVXPY, with {len(cones):,} matrix inequalities of order up to {largest:,},"
        if largest > thresholds.LARGEST_CONE:
            raise TooLargeError(
                f"{what} would not finish: its limit is order {thresholds.LARGEST_CONE:,}. {remedy}"
            )
        suited = "clarabel" if largest <= thresholds.CLARABEL_CONE else "scs"
        backend = suited if self.backend == "auto" else self.backend
        entries = cones.astype(float) ** 2
        # An entry of A X has a coefficient for each state of a block.
        needed = _BYTES_PER_COEFFICIENT * entries.sum() * (2 + largest_block / 4)
        if backend == "clarabel":
            needed += _BYTES_PER_FACTOR_ENTRY * np.sum((entries / 2) ** 2)
        require_memory(needed, what, remedy)
        return backend

    def run(self, problem: cp.Problem, backend: str) -> tuple[bool, int]:
        """Solves in place. Returns whether the tolerance was met, and the iterations taken."""
        steps, tolerance = int(self.max_steps or _DEFAULT_STEPS[backend]), self.tolerance
        if backend == "scs":
            options = {"max_iters": steps, "eps_abs": tolerance, "eps_rel": tolerance}
        else:
            options = {
                "max_iter": steps,
                **dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), tolerance),
            }
        with filtered("Solution may be inaccurate"):  # the status says so
            try:
                problem.solve(
                    backend.upper(), warm_start=False, canon_backend=cp.COO_CANON_BACKEND, **options
                )
            except Exception as error:
                _require_working(backend)
                if not isinstance(error, cp.SolverError):
                    raise
                # A cached problem would otherwise keep its previous answer.
                for variable in problem.variables():
                    variable.value = None
                return False, 0
        return problem.status == cp.OPTIMAL, problem.solver_stats.num_iters or 0


def _require_working(backend: str) -> None:
    """A trivial program tells a solver that cannot run from one that failed on ours."""
    X = cp.Variable((2, 2), symmetric=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(2)]).solve(
            backend.upper(), canon_backend=cp.COO_CANON_BACKEND
        )
    except Exception as error:
        raise ConvergenceError(
            f"The solver {backend} cannot run here ({error}). Install a current one, with: "
            f"pip install --upgrade cvxpy {backend}. Or: {_USE_NATIVE}"
        ) from error


# cvxpylayers does not tell whether its solve converged. So the answer and its status come from CVXPY,
# with or without `grad`, and the layer is called on only for derivatives.
@eqx.filter_custom_vjp
def _solve(program: Program, solver: CvxpySolver) -> Solution:
    if not is_concrete(program):
        raise InputError(f"CVXPY cannot run under jit or vmap, or give second derivatives. {_USE_NATIVE}")
    structure, topics = program.layout.structure, program.topics
    cones = cone_sizes(structure, topics, program.inequality)
    backend = solver.backend_for(cones, topics * structure.blocks.sizes.max(), _USE_NATIVE)
    form = conic_form(program)
    converged, steps = solver.run(form.problem, backend)
    gap = solver.tolerance if converged else np.inf
    return Solution(form.points(), jnp.array(converged), jnp.array(steps), jnp.array(gap))


@_solve.def_fwd
def _solve_forward(perturbed: Program, program: Program, solver: CvxpySolver) -> tuple[Solution, Solution]:
    data = [(clusters.A, clusters.Q, clusters.R, clusters.constant) for clusters in perturbed.batches]
    if any(jax.tree.leaves(data)):
        raise InputError(f"CVXPY gives gradients in the weights β and θ only. {_USE_NATIVE}")
    solution = _solve.fn(program, solver)
    return solution, solution


@_solve.def_bwd
def _solve_backward(
    solution: Solution, cotangent: Solution, perturbed: Program, program: Program, solver: CvxpySolver
) -> Program:
    try:
        from jaxrec.synthesis.solvers.cvxpy.gradient_layer import weights_gradient
    except ImportError as error:
        raise InputError(
            f"A gradient through CVXPY needs cvxpylayers ({error}). Install it with: pip install "
            "cvxpylayers. On Windows, on Linux for ARM and from Python 3.14 on, that needs a C++ compiler. "
            f"Or: {_USE_NATIVE}"
        ) from None

    if not is_concrete(cotangent):
        raise InputError(f"CVXPY gives one gradient at a time: not under jit, vmap or jacrev. {_USE_NATIVE}")
    steps = max(solver.max_steps or 0, _DEFAULT_STEPS["scs"])
    gradient = weights_gradient(program, solution, cotangent.points, steps)
    nothing = jax.tree.map(lambda _: None, program)
    return dataclasses.replace(nothing, weights=gradient)

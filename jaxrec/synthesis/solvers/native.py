"""The native solver: an interior-point method in JAX that works cluster by cluster."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError
from jaxrec.programs.compiled import compiled
from jaxrec.structure.layout import Layout
from jaxrec.synthesis.inequalities.program import AbstractSolver, Inequality, Program, Solution
from jaxrec.synthesis.solvers.interior.iteration import minimize
from jaxrec.synthesis.solvers.interior.lagrangian import Lagrangian
from jaxrec.synthesis.solvers.interior.sensitivity import differentiable_solution
from jaxrec.synthesis.solvers.interior.start import Iterate
from jaxrec.synthesis.solvers.interior.unknowns import Unknowns, unknowns_of

_DIRECT_TOLERANCE = 1e-6
_ITERATIVE_TOLERANCE = 1e-3


class NativeSolver(AbstractSolver):
    """A primal-dual interior-point method that runs under `jit` and `vmap`, with implicit derivatives.

    Attributes:
        tolerance: how far above the best possible the bound may lie, relatively. By default 1e-6
            where Newton systems are factorized, and 1e-3 on networks too large for that.
        max_steps: the most Newton steps to take.
        direct: whether to factorize Newton systems or to use conjugate gradients. By default their
            size decides.

    Example:
        exact = jaxrec.synthesize(problem, solver=jaxrec.NativeSolver(tolerance=1e-8))
    """

    name: ClassVar[str] = "native"
    takes_spare_clusters: ClassVar[bool] = True
    tolerance: Any = None
    max_steps: int = eqx.field(static=True, default=150)
    direct: bool | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.tolerance is not None and is_concrete(self.tolerance) and not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie in (0, 1), not {self.tolerance}.")
        if self.max_steps < 1:
            raise InputError(f"max_steps must be at least 1, not {self.max_steps}.")

    def plan(self, layout: Layout, topics: int, inequality: Inequality, free: bool) -> Unknowns:
        return unknowns_of(layout.structure, topics, inequality, free, self.direct, layout.spare)

    def cold_state(self, plan: Unknowns) -> Iterate:
        matrices = tuple(jnp.full(element.slots["X"].shape, jnp.nan, float) for element in plan.elements)
        return Iterate(jnp.full(plan.size, jnp.nan, float), matrices, matrices, matrices)

    @compiled
    def solve(self, program: Program, warm: Iterate | None = None) -> Solution:
        lagrangian, tolerance = Lagrangian(program.batches, program.plan), self.tolerance
        if tolerance is None:
            tolerance = _DIRECT_TOLERANCE if program.plan.patch is None else _ITERATIVE_TOLERANCE
        frozen, tolerance, warm = jax.lax.stop_gradient((lagrangian, jnp.asarray(tolerance), warm))
        progress = minimize(frozen, tolerance, self.max_steps, warm)
        points = lagrangian.points(differentiable_solution(lagrangian, progress.iterate))
        return Solution(points, progress.converged, progress.steps, progress.gap, progress.iterate)

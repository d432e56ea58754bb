"""The cone program as a cvxpylayers layer: a differentiable map from β and θ to the solution.

The layer always runs SCS: diffcp misorders Clarabel's dual matrices, which spoils every derivative.
It differentiates by solving twice more, warm, with the objective tilted along the cotangent (diffcp's
mode `lpgd`). The bounding variables are not unique, which leaves diffcp's linear system singular: LSQR
on it errs by 10% without notice, and a dense solve is too slow beyond a few agents.
"""

from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import cvxpy as cp
import diffcp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array

from jaxrec._warnings import filtered, warn
from jaxrec.structure.weights import Weights
from jaxrec.synthesis.inequalities.lmi import read_solution
from jaxrec.synthesis.inequalities.program import Point, Program, Solution
from jaxrec.synthesis.solvers.cvxpy.cone_program import ConicForm, conic_form

# A gradient's error is a few thousand times the tolerance over the tilt.
_TILT = 1e-2
_TOLERANCE = 1e-9


class Layer:
    """The layer of a built form whose split is weighted."""

    def __init__(self, form: ConicForm) -> None:
        entries = form.entries
        matrices = [(form.X, entries.spread(entries.own))]
        if form.Y is not None:
            matrices.append((form.Y, entries.spread(entries.mask, symmetric=False)))
        self._scale, self._numbers = form.scale, []
        for _, spread in matrices:
            numbers = spread @ np.arange(1, spread.shape[1] + 1)
            padded = entries.pad([entries.cut(numbers, cluster) for cluster in entries.clusters])
            self._numbers.append([batch.astype(int) for batch in padded])
        self._parameters = [form.beta] if form.theta is None else [form.beta, form.theta]
        self._layer = CvxpyLayer(
            # A problem of its own, since each keeps the canonical form for one solver only.
            cp.Problem(form.problem.objective, form.problem.constraints),
            self._parameters,
            [matrix.variables()[0] for matrix, _ in matrices],
            canon_backend=cp.COO_CANON_BACKEND,
        )

    def __call__(self, weights: Weights, **options: Any) -> tuple[Point, ...]:
        """The solution for normalized weights. `options` go to diffcp and SCS."""
        values = (weights.beta, weights.theta)[: len(self._parameters)]
        unknowns = self._layer(*values, solver_args={"solve_method": "SCS", **options})
        return _points(unknowns, self._numbers, self._scale)


@lru_cache(maxsize=4)
def layer_of(form: ConicForm) -> Layer:
    return Layer(form)


def weights_gradient(
    program: Program, solution: Solution, cotangent: tuple[Point, ...], max_steps: int
) -> Weights:
    """Pulls a cotangent of the solution's points back to β and θ. NaN, with a warning, if a solve failed."""
    cotangent = eqx.combine(cotangent, jax.tree.map(np.zeros_like, solution.points))
    if not _flat(cotangent).any():
        return jax.tree.map(jnp.zeros_like, program.weights)
    if solution.converged and np.isfinite(_flat(cotangent)).all():
        options = tilting(program, solution, cotangent, _TILT)
        layer = partial(layer_of(conic_form(program)), eps=_TOLERANCE, max_iters=max_steps, **options)
        # That is how diffcp says that its steps ran out.
        with filtered("Solved/Inaccurate", "error"), suppress(diffcp.SolverError, UserWarning):
            return jax.vjp(layer, program.weights)[1](cotangent)[0]
    warn('The gradient is NaN, since CVXPY did not converge. Allow it more steps, or use solver="native".')
    return jax.tree.map(lambda shares: jnp.full_like(shares, jnp.nan), program.weights)


def tilting(
    program: Program, solution: Solution, cotangent: tuple[Point, ...], tilt: float
) -> dict[str, Any]:
    """diffcp's options for a tilt that changes the objective by at most this fraction."""
    objective = float(read_solution(program, solution).bound) / conic_form(program).scale
    reach = np.linalg.norm(_flat(cotangent)) * np.linalg.norm(_flat(solution.points))
    return {"mode": "lpgd", "derivative_kwargs": {"tau": tilt * objective / reach, "rho": 0.0}}


@jax.jit
def _points(unknowns: tuple[Array, ...], numbers: list[list[Array]], scale: float) -> tuple[Point, ...]:
    """`numbers` counts each matrix's unknowns from 1, batch by batch; 0 is for an entry that is zero."""
    values = [scale * jnp.pad(vector, (1, 0)) for vector in unknowns]
    return tuple(
        Point(*(vector[index] for vector, index in zip(values, batch, strict=True)))
        for batch in zip(*numbers, strict=True)
    )


def _flat(points: tuple[Point, ...]) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(points)])

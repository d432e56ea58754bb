"""The paper's two local SDPs as it prints them, for comparison. One cluster gives the central ones.

    dissipativity-paper   minimise Σ tr Z_a              with L_ℓ(X, Y) ≺ 0 and Z_a ⪰ X_a⁻¹
    h2-paper              minimise Σ tr Z_a^Q + tr Z_a^R   with N_ℓ(X, Y) ≺ 0 and O_ℓ(X, Y, Z) ⪰ 0

Each block of a local matrix is W_ℓ ⊙ (the cluster's part of the central block). The margin of strictness
is ε β, not ε, which would leave no solution once β is small.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError, JaxrecWarning
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix
from jaxrec.model.problem import Problem
from jaxrec.structure.layout import layout_of
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.certificate import Certificate
from jaxrec.synthesis.evaluation import require_dense
from jaxrec.synthesis.lmi import Certified, certify, read_solution
from jaxrec.synthesis.program import AbstractSolver, Kind, Point, Program, Solution, build_program
from jaxrec.synthesis.solvers.conic import trace_of_inverse
from jaxrec.synthesis.solvers.cvxpy import CvxpySolver
from jaxrec.synthesis.solvers.entries import Entries, semidefinite, value_of

_MARGIN = 1e-6
# A gain has vanished below this fraction of the best gain for a state on its own.
_VANISHED = 1e-3


@dataclass(frozen=True)
class PrintedForm:
    """A printed SDP. Its unknown matrices lie on `entries`; they and its value are in units of `scale`."""

    problem: cp.Problem
    entries: Entries
    X: cp.Expression
    Y: cp.Expression
    scale: float

    def points(self) -> tuple[Point, ...]:
        entries = self.entries
        X, Y = (
            entries.pad([entries.cut(value, cluster) for cluster in entries.clusters])
            for value in (self.scale * value_of(self.X), self.scale * value_of(self.Y))
        )
        return tuple(Point(jnp.asarray(x), jnp.asarray(y)) for x, y in zip(X, Y, strict=True))


def solve_printed(
    problem: Problem,
    structure: Structure,
    weights: Weights | FreeWeights,
    method: str,
    solver: AbstractSolver,
    excitation: Matrix | None,
) -> tuple[Certified, Bool[Array, ""], Int[Array, ""]]:
    """The checked design, whether the solver converged, and its steps."""
    kind: Kind = "h2" if method == "h2-paper" else "dissipativity"
    remedy = f'Use method="{kind}" with solver="native".'
    # Inside jit even a new array is traced, which gives it away when all arguments are constants.
    if not is_concrete(problem, weights, excitation, jnp.zeros(()) + 0):
        raise InputError(f"{method} needs CVXPY, which cannot run under jit, vmap or grad. {remedy}")
    solver = solver if isinstance(solver, CvxpySolver) else CvxpySolver()
    require_dense(problem, f"The {method} design", remedy)
    sizes = problem.topics * structure.blocks.sizes
    cones = np.append(3 * problem.topics * structure.cluster_sizes, 2 * sizes)
    backend = solver.backend_for(cones, sizes.max(), remedy)
    _check_excitation_is_block_diagonal(structure, excitation)
    if isinstance(weights, FreeWeights):
        weights = Weights.neutral(structure)
        if len(structure.cover) > 1:
            _warn(f'{method} has no free split, so it takes the neutral one. Say weights="neutral".')

    program = build_program(problem, layout_of(structure), weights, kind, excitation)
    form = printed_form(program)
    converged, steps = solver.run(form.problem, backend)
    solution = Solution(form.points(), jnp.array(converged), jnp.array(steps), jnp.array(jnp.nan))
    found = read_solution(program, solution)
    certified = certify(problem, found.gain, Certificate(kind, found.X, excitation))
    if kind == "h2" and certified.holds:
        growth = certified.certificate.X.diagonal().sum() / found.X.diagonal().sum()
        trace = growth * form.scale * form.problem.objective.value
        certified = eqx.tree_at(lambda old: old.bound, certified, jnp.maximum(trace, certified.bound))
        if _has_vanished(problem, found.gain):
            _warn(
                "h2-paper found no feedback: its block-diagonal Z charges (√q + √r |k|)² in place of "
                'q + r k², which is least at k = 0 on a well-damped network. Use method="h2".'
            )
    return certified, solution.converged, solution.steps


def printed_form(program: Program) -> PrintedForm:
    entries = Entries(program.layout, program.topics)
    A, Q, R, constant = (
        entries.merge([getattr(clusters, name) for clusters in program.batches])
        for name in ("A", "Q", "R", "constant")
    )
    X, Y = entries.variable(entries.own), entries.variable(entries.mask, symmetric=False)
    lyapunov = entries.sym(entries.product(A, X, entries.own) - Y)
    margin, zero = _MARGIN * entries.identity, np.zeros_like(A)
    weights = [_unit_diagonal(W) for W in entries.unpad([clusters.weight for clusters in program.batches])]

    def in_each_cluster(central: list[list[Any]]) -> list[cp.Constraint]:
        return [
            semidefinite(
                [[cp.multiply(weight, entries.cut(part, cluster)) for part in row] for row in central]
            )
            for cluster, weight in zip(entries.clusters, weights, strict=True)
        ]

    if program.kind == "dissipativity":
        scale = 1.0
        objective, constraints = trace_of_inverse(entries, X)
        constraints += in_each_cluster(  # −L
            [
                [-lyapunov - margin, -X, -entries.transpose(Y)],
                [-X, entries.blockwise(np.reciprocal, Q) - margin, zero],
                [-Y, zero, constant - margin],
            ]
        )
    else:
        scale = float(np.abs(constant).max())
        Z_Q, Z_R = entries.variable(entries.own), entries.variable(entries.own)
        state = entries.product(entries.blockwise(np.sqrt, Q), X, entries.own)
        effort = -entries.product(entries.blockwise(np.sqrt, R), Y, entries.mask)
        objective = entries.identity @ (Z_Q + Z_R)
        constraints = in_each_cluster([[constant / scale - lyapunov - margin]])  # −N
        constraints += in_each_cluster(  # O
            [
                [Z_Q, zero, state],
                [zero, Z_R, effort],
                [entries.transpose(state), entries.transpose(effort), X],
            ]
        )
    return PrintedForm(cp.Problem(cp.Minimize(objective), constraints), entries, X, Y, scale)


def _unit_diagonal(W: np.ndarray) -> np.ndarray:
    """A congruence, so the inequality is the same. Without it, Clarabel stalls on rows with a small β."""
    root = np.sqrt(np.diagonal(W, axis1=-2, axis2=-1))
    root = np.where(root > 0, root, 1)
    return W / (root[..., :, None] * root[..., None, :])


def _check_excitation_is_block_diagonal(structure: Structure, excitation: Matrix | None) -> None:
    if not isinstance(excitation, DenseMatrix) or len(structure.cover) == 1:
        return
    a, b = (structure.blocks.index[states // excitation.states] for states in np.nonzero(excitation.values))
    for entry in np.flatnonzero(a != b):
        first, second = structure.blocks.labels[a[entry]], structure.blocks.labels[b[entry]]
        raise InputError(
            f"The local h2-paper needs a block-diagonal B0 B0ᵀ, but this one ties the blocks {first!r} and "
            f'{second!r}. Use method="h2", or clusters="central".'
        )


def _has_vanished(problem: Problem, gain: TiledMatrix) -> bool:
    reduced = problem.reduced()
    a, ratio = reduced.drift_diagonal(), reduced.Q.diagonal() / reduced.R.diagonal()
    return bool(jnp.abs(gain.values).max() < _VANISHED * jnp.max(a + jnp.sqrt(a**2 + ratio)))


def _warn(message: str) -> None:
    warnings.warn(message, JaxrecWarning, stacklevel=4)

"""The paper's two local SDPs as it prints them, for comparison. One cluster gives the central ones.

    dissipativity-paper   minimise Σ tr Z_a              with L_ℓ(X, Y) ≺ 0 and Z_a ⪰ X_a⁻¹
    h2-paper              minimise Σ tr Z_a^Q + tr Z_a^R   with N_ℓ(X, Y) ≺ 0 and O_ℓ(X, Y, Z) ⪰ 0

Each block of a local matrix is W_ℓ ⊙ (the cluster's part of the central block). The margin of strictness
is ε β, not ε, which would leave no solution once β is small.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.h2 import H2Inequality
from jaxrec.synthesis.inequalities.program import Program
from jaxrec.synthesis.solvers.cvxpy.cone_program import trace_of_inverse
from jaxrec.synthesis.solvers.cvxpy.sparse_expressions import Entries, semidefinite

_MARGIN = 1e-6


@dataclass(frozen=True)
class PrintedForm:
    """A printed SDP. Its unknown matrices lie on `entries`; they and its value are in units of `scale`."""

    problem: cp.Problem
    entries: Entries
    X: cp.Expression
    Y: cp.Expression
    scale: float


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

    def dissipativity() -> PrintedForm:
        objective, constraints = trace_of_inverse(entries, X)
        constraints += in_each_cluster(  # −L
            [
                [-lyapunov - margin, -X, -entries.transpose(Y)],
                [-X, entries.blockwise(np.reciprocal, Q) - margin, zero],
                [-Y, zero, constant - margin],
            ]
        )
        return PrintedForm(cp.Problem(cp.Minimize(objective), constraints), entries, X, Y, 1.0)

    def h2() -> PrintedForm:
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

    return {DissipativityInequality: dissipativity, H2Inequality: h2}[program.inequality]()


def _unit_diagonal(W: np.ndarray) -> np.ndarray:
    """A congruence, so the inequality is the same. Without it, Clarabel stalls on rows with a small β."""
    root = np.sqrt(np.diagonal(W, axis1=-2, axis2=-1))
    root = np.where(root > 0, root, 1)
    return W / (root[..., :, None] * root[..., None, :])

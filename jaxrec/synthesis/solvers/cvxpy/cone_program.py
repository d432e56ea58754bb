"""A `Program` as a cone program, with β and θ as parameters that obey CVXPY's DPP rules.

What is not linear is bounded block by block, so that a cluster's cone is only as large as the cluster:

    dissipativity   minimise tr Z                   with Z_a ⪰ X_a⁻¹ and T_a ⪰ X_a Q_a X_a
    h2              minimise tr Q X + Σ tr R_a Z_ab   with Z_ab ⪰ Y_ab X_b⁻¹ Y_abᵀ
"""

import abc
from functools import cached_property, lru_cache

import cvxpy as cp
import numpy as np

from jaxrec.programs.frozen import Frozen
from jaxrec.structure.structure import Structure
from jaxrec.synthesis.inequalities.dissipativity import DissipativityInequality
from jaxrec.synthesis.inequalities.h2 import H2Inequality
from jaxrec.synthesis.inequalities.program import Inequality, Point, Program
from jaxrec.synthesis.solvers.cvxpy.sparse_expressions import Entries, gather, selection, semidefinite

# Every direction is excited by this fraction of the largest, or a singular B0 would make X singular.
EXCITATION_FLOOR = 1e-6
Terms = tuple[cp.Expression, list[cp.Constraint], cp.Expression]


class ConicForm(Frozen, abc.ABC):
    """The cone program for a `Program`. Two are equal if they differ in nothing but the weights.

    Attributes:
        beta, theta: the parameters; `theta` is None if there are no links. A free split uses neither.
        X, Y: the unknown matrices, on `entries`, in units of `scale`.
        transfers: for a free split, one stack for each of `entries.clusters`.
    """

    def __init__(self, program: Program) -> None:
        self.free = program.free
        self._layout, self._topics = program.layout, program.topics
        self._data = {
            name: [np.asarray(getattr(clusters, name), float) for clusters in program.batches]
            for name in ("A", "Q", "R", "constant", "share")
        }
        arrays = [batch for batches in self._data.values() for batch in batches]
        super().__init__(self.free, self._topics, self._layout.structure, *arrays)

    @cached_property
    def entries(self) -> Entries:
        return Entries(self._layout, self._topics)

    def build(self) -> None:
        entries, cover = self.entries, self._layout.structure.cover
        A, Q, R, constant = (entries.merge(self._data[name]) for name in ("A", "Q", "R", "constant"))
        self.beta = cp.Parameter(len(cover.member_block), name="beta")
        self.theta = cp.Parameter(len(cover.link_index), name="theta") if len(cover.links) else None
        self.X = entries.variable(entries.own)
        self.Y: cp.Expression | None = None
        self.scale = 1.0
        objective, constraints, negated = self._terms(entries.product(A, self.X, entries.own), Q, R, constant)
        self.transfers: list[cp.Expression] = []
        constraints += self._free_split(negated) if self.free else self._weighted_split(negated)
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    @abc.abstractmethod
    def _terms(self, drift: cp.Expression, Q: np.ndarray, R: np.ndarray, constant: np.ndarray) -> Terms:
        """The objective, the constraints that bound what is not linear, and −F."""

    @staticmethod
    @abc.abstractmethod
    def bounding_cones(structure: Structure) -> np.ndarray:
        """The orders of those constraints, in agents."""

    def set_weights(self, beta: np.ndarray, theta: np.ndarray) -> None:
        self.beta.value = beta
        if self.theta is not None:
            self.theta.value = theta

    def points(self) -> tuple[Point, ...]:
        """The latest solution, in the program's padded batches."""
        unknowns = {"X": self.X, "Y": self.Y, "transfer": self.transfers or None}
        return self.entries.points(
            self.scale, **{name: one for name, one in unknowns.items() if one is not None}
        )

    def _weighted_split(self, negated: cp.Expression) -> list[cp.Constraint]:
        entries = self.entries
        weights = self.beta if self.theta is None else cp.hstack([self.beta, self.theta])
        indices, shares = entries.unpad(self._layout.weight_index, True), entries.unpad(self._data["share"])

        def weight_matrix(index: np.ndarray, share: np.ndarray) -> cp.Expression:
            # CVXPY fails on a product that names θ but uses none of it, as in a cluster without links.
            linked = np.any((self.beta.size <= index) & (index < weights.size))
            used = weights if linked else self.beta
            return gather(used, np.minimum(index, used.size)) + share * (index == weights.size)

        return [
            cp.PSD(cp.multiply(weight_matrix(index, share), entries.cut(negated, cluster)))
            for cluster, index, share in zip(entries.clusters, indices, shares, strict=True)
        ]

    def _free_split(self, negated: cp.Expression) -> list[cp.Constraint]:
        """Only the entries that several clusters share can be moved between them."""
        entries, constraints, totals = self.entries, [], []
        size = len(entries.covered)
        shared = (entries.merge(self._data["share"]) < 1) & (entries.covered.rows <= entries.covered.cols)
        for cluster, share in zip(entries.clusters, entries.unpad(self._data["share"]), strict=True):
            positions = entries.positions(cluster)
            movable = shared[positions]
            if movable.any():
                moved = cp.Variable(movable.sum())
                index = np.full(movable.shape, moved.size)
                index[movable] = np.arange(moved.size)
                self.transfers.append(gather(moved, np.minimum(index, index.mT)))
                totals.append(selection(positions[movable], size).T.tocsr()[np.flatnonzero(shared)] @ moved)
            else:
                self.transfers.append(cp.Constant(np.zeros(movable.shape)))
            constraints.append(cp.PSD(cp.multiply(share, entries.cut(negated, cluster)) + self.transfers[-1]))
        return [*constraints, sum(totals[1:], totals[0]) == 0] if totals else [*constraints]


class _DissipativityForm(ConicForm):
    def _terms(self, drift: cp.Expression, Q: np.ndarray, R: np.ndarray, constant: np.ndarray) -> Terms:
        entries = self.entries
        square, Q_inverse = entries.variable(entries.own), entries.blockwise(np.reciprocal, Q)
        objective, constraints = trace_of_inverse(entries, self.X)
        for block in entries.blocks:
            T, X = entries.cut(square, block), entries.cut(self.X, block)
            constraints.append(semidefinite([[T, X], [X, entries.cut(Q_inverse, block)]]))
        return objective, constraints, constant - entries.sym(drift) - square

    @staticmethod
    def bounding_cones(structure: Structure) -> np.ndarray:
        return np.tile(2 * structure.blocks.sizes, 2)


class _H2Form(ConicForm):
    def _terms(self, drift: cp.Expression, Q: np.ndarray, R: np.ndarray, constant: np.ndarray) -> Terms:
        entries = self.entries
        # The solution is proportional to B0 B0ᵀ, while solvers' tolerances are partly absolute.
        self.scale = float(np.abs(constant).max())
        self.Y = entries.variable(entries.mask, symmetric=False)
        effort, constraints = _effort(entries, R, self.X, self.Y)
        negated = constant / self.scale - EXCITATION_FLOOR * entries.identity - entries.sym(drift - self.Y)
        return Q @ self.X + effort, constraints, negated

    @staticmethod
    def bounding_cones(structure: Structure) -> np.ndarray:
        return structure.blocks.sizes[structure.mask.rows] + structure.blocks.sizes[structure.mask.cols]


_FORMS: dict[Inequality, type[ConicForm]] = {
    DissipativityInequality: _DissipativityForm,
    H2Inequality: _H2Form,
}


def conic_form(program: Program) -> ConicForm:
    """The built form, with the program's weights. It is reused while only the weights change."""
    form = _built(_FORMS[program.inequality](program))
    form.set_weights(np.asarray(program.weights.beta, float), np.asarray(program.weights.theta, float))
    return form


def cone_sizes(structure: Structure, topics: int, inequality: Inequality) -> np.ndarray:
    """The orders of the semidefinite cones, known before anything is built."""
    return topics * np.append(structure.cluster_sizes, _FORMS[inequality].bounding_cones(structure))


def trace_of_inverse(entries: Entries, X: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """tr Z, and the constraints Z_a ⪰ X_a⁻¹."""
    Z, constraints = entries.variable(entries.own), []
    for block in entries.blocks:
        identity = entries.cut(entries.identity, block)
        constraints.append(
            semidefinite([[entries.cut(Z, block), identity], [identity, entries.cut(X, block)]])
        )
    return entries.identity @ Z, constraints


def _effort(
    entries: Entries, R: np.ndarray, X: cp.Expression, Y: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Σ tr R_a Z_ab, and the constraints Z_ab ⪰ Y_ab X_b⁻¹ Y_abᵀ."""
    terms, constraints = [], []
    for reader, read in entries.links:
        count, size = reader.shape
        upper = np.triu_indices(size)
        unknowns = cp.Variable(count * len(upper[0]))
        index = np.zeros((count, size, size), int)
        index[:, *upper] = index[:, *upper[::-1]] = np.arange(unknowns.size).reshape(count, -1)
        Z = gather(unknowns, index)
        Y_ab, Y_ab_transposed = entries.cut(Y, reader, read), entries.cut(entries.transpose(Y), read, reader)
        constraints.append(semidefinite([[Z, Y_ab], [Y_ab_transposed, entries.cut(X, read)]]))
        terms.append(np.bincount(index.ravel(), entries.cut(R, reader).ravel()) @ unknowns)
    return sum(terms[1:], terms[0]), constraints


@lru_cache(maxsize=4)
def _built(form: ConicForm) -> ConicForm:
    form.build()
    return form

"""A closed loop as SciPy matrices, in independent parts: its topic modes where it has them, or else one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxrec.linalg.sparse import DenseMatrix, Matrix
from jaxrec.model.controller import Controller
from jaxrec.model.modes import is_separable
from jaxrec.model.problem import Problem
from jaxrec.programs.pattern import Pattern

# Every entry of a matrix may be off by this share of its terms' size, from being formed or rotated.
ROUNDING = 64 * float(np.finfo(float).eps)
_ROTATED_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """ż = A z + u with the cost zᵀQz + uᵀRu, where u = B s is the push. Each agent has `topics` states.

    Attributes:
        basis: topics of the problem × topics here, with orthonormal columns.
    """

    A: csr_array
    Q: csr_array
    R: csr_array
    Q_inverse: csr_array
    R_inverse: csr_array
    basis: np.ndarray

    @property
    def size(self) -> int:
        return self.A.shape[0]

    def part_of(self, opinions: np.ndarray) -> np.ndarray:
        return (opinions @ self.basis).ravel()

    @cached_property
    def floors(self) -> np.ndarray:
        """For each state alone, a cost that no policy can beat, as a costate e_i exp(−σt) proves."""
        weighted, own = self.A @ self.Q_inverse, self.Q_inverse.diagonal()
        a, rest = weighted.diagonal(), weighted.multiply(self.A).sum(1) + self.R_inverse.diagonal()
        return (1 - ROUNDING) / (np.sqrt(rest * own) * (1 + ROUNDING) - a)


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant under u = −K z."""

    plant: OpenLoop
    K: csr_array

    @cached_property
    def F(self) -> csr_array:
        return self.plant.A - self.K


class Parts:
    """Makes the loops of one problem, a part at a time to save memory."""

    def __init__(self, problem: Problem, modal: bool = True) -> None:
        self._problem, self._plant = problem, problem.reduced()
        coupling = np.asarray(problem.dynamics.coupling, float)
        self._modes = np.linalg.eigh(coupling) if modal and is_separable(problem) else None
        self._b = np.broadcast_to(np.asarray(self._plant.b, float), problem.initial.shape).ravel()

    def plants(self) -> Iterator[OpenLoop]:
        return iter([self._whole]) if self._modes is None else map(self._mode, range(self._problem.topics))

    def loops(self, controller: Controller) -> Iterator[Loop]:
        """What is applied is w, so a controller that was designed for other weights has another K here."""
        own, ours = controller.cross, self._plant.cross
        same = own.pattern == ours.pattern and np.array_equal(own.values, ours.values)
        terms = [(1, controller.feedback)] + [(1, own), (-1, ours)] * (not same)
        modal = [found for _, matrix in terms if (found := self._by_modes(matrix))]
        if len(modal) < len(terms):
            gain = sum(sign * matrix.to_scipy().astype(float) for sign, matrix in terms)
            yield Loop(self._whole, csr_array(scipy.sparse.diags_array(self._b) @ gain))
            return
        for mode in range(self._problem.topics):
            gains = [
                sign * pattern.matrix(self._b[self._problem.topics * pattern.rows] * values[mode])
                for (sign, _), (pattern, values) in zip(terms, modal, strict=True)
            ]
            yield Loop(self._mode(mode), sum(gains[1:], gains[0]))

    @cached_property
    def _whole(self) -> OpenLoop:
        weights = (self._plant.Q, self._plant.push_cost)
        values = [matrix.entries.astype(float) for matrix in weights]
        values += [self._inverse(entries) for entries in values]
        Q, R, Q_inverse, R_inverse = (_by_topic(self._plant.Q.pattern, entries) for entries in values)
        A = self._plant.A.to_scipy().astype(float)
        return OpenLoop(A, Q, R, Q_inverse, R_inverse, np.eye(self._problem.topics))

    def _mode(self, mode: int) -> OpenLoop:
        assert self._modes is not None
        values, vectors = self._modes
        social, Q, R, Q_inverse, R_inverse = self._shared_by_modes
        own = scipy.sparse.eye_array(social.shape[0], format="csr") * values[mode]
        return OpenLoop(social + own, Q, R, Q_inverse, R_inverse, vectors[:, [mode]])

    @cached_property
    def _shared_by_modes(self) -> tuple[csr_array, ...]:
        """A without the coupling, then the weights."""
        dynamics, pattern = self._problem.dynamics, self._plant.Q.pattern
        ties = dynamics.ties.to_scipy().astype(float)
        Q, R, cross = (
            part.entries[:, :1].astype(float)
            for part in (self._plant.Q, self._plant.push_cost, self._plant.cross)
        )
        b = self._b[:: self._problem.topics]
        damping = scipy.sparse.diags_array(1 + b + np.asarray(dynamics.anchoring, float) + abs(ties).sum(1))
        weights = (pattern.matrix(values[:, 0]) for values in (Q, R, self._inverse(Q), self._inverse(R)))
        return csr_array(ties - damping - pattern.matrix(b[pattern.rows] * cross[:, 0])), *weights

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        """That of a matrix that is block diagonal over the groups, for each column of its entries."""
        subsets, padded = self._problem.groups.subsets, np.pad(values, [(0, 1), (0, 0)])
        if len(values) == subsets.pattern.size:
            return 1 / values
        inverse = np.zeros_like(padded)
        for pairs in subsets.pairs:
            blocks = np.moveaxis(padded[pairs], -1, 0) + (pairs == len(values)) * np.eye(pairs.shape[-1])
            inverse[pairs] = np.moveaxis(np.linalg.inv(blocks), 0, -1)
        return inverse[:-1]

    def _by_modes(self, matrix: Matrix) -> tuple[Pattern, np.ndarray] | None:
        """Its entries in each mode; None if it mixes them by more than rounding."""
        if self._modes is None:
            return None
        basis, m = self._modes[1], self._problem.topics
        pattern, values = _entries(matrix)
        if values.ndim == 2:
            return (pattern, np.array(values.T, float)) if not np.ptp(values, axis=1).any() else None
        rotation, modal = np.kron(basis, basis), np.empty((m, len(values)))
        for start in range(0, len(values), _ROTATED_AT_ONCE):
            rotated = rotation.T @ values[start : start + _ROTATED_AT_ONCE].reshape(-1, m * m).T
            modal[:, start : start + _ROTATED_AT_ONCE] = rotated[:: m + 1]
            size, rotated[:: m + 1] = np.abs(rotated[:: m + 1]).max(0), 0
            if (np.abs(rotated).max(0) > ROUNDING / 2 * size).any():
                return None
        return pattern, modal


def _entries(matrix: Matrix) -> tuple[Pattern, np.ndarray]:
    if not isinstance(matrix, DenseMatrix):
        return matrix.pattern, matrix.entries
    n, m = len(matrix.values) // matrix.states, matrix.states
    tiles = np.asarray(matrix.values).reshape(n, m, n, m).swapaxes(1, 2).reshape(-1, m, m)
    return Pattern(n, *np.divmod(np.arange(n * n), n)), tiles


def _by_topic(pattern: Pattern, values: np.ndarray) -> csr_array:
    """Diagonal tiles as a matrix, in 64 bits whatever JAX uses."""
    m = values.shape[1]
    rows, cols = (
        (m * index[:, None] + np.arange(m, dtype=np.int32)).ravel() for index in (pattern.rows, pattern.cols)
    )
    return csr_array((values.ravel(), (rows, cols)), (m * pattern.size,) * 2)

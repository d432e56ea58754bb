"""A convex design, written once for every solver. With Sym(M) = M + Mᵀ and X block diagonal, an inequality
gives an objective and a matrix F. Its input is the push B s, so B = I within it. The objective is minimised
subject to −W_ℓ ⊙ F_ℓ + Δ_ℓ ≻ 0 in each cluster ℓ. The transfers Δ_ℓ have a lifted sum of zero; they
are variables when the split is free, and absent otherwise. The objective is shared out among the
clusters too, so that a cluster's data is all that it needs.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.certificates.lyapunov_inequality import AbstractLyapunovCertificate
from jaxrec.linalg.batched import Matrices
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.plant import Plant
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.structure.layout import Layout
from jaxrec.structure.weights import FreeWeights, Weights


class Point(eqx.Module):
    """Values of the variables in a batch of clusters, zero on padding. Absent variables are None."""

    X: Matrices
    Y: Matrices | None = None
    transfer: Matrices | None = None


class AbstractInequality(eqx.Module):
    """An inequality on a batch of clusters: principal submatrices, padded with zeros to one size.

    Attributes:
        certificate: what its solution proves.
        variables: the matrices that it solves for. Without Y, the gain is block diagonal.
        constant: the constant term of −F.
        weight: W_ℓ.
        share: W_ℓ for neutral weights, by which the objective is shared.
        padding: ones on the padded part of the diagonal.
        decay: −A·1 on the diagonal, the rate at which agreeing opinions fade, for a first guess.
    """

    certificate: ClassVar[type[AbstractLyapunovCertificate]]
    variables: ClassVar[tuple[str, ...]]
    A: Matrices
    Q: Matrices
    R: Matrices
    constant: Matrices
    weight: Matrices
    share: Matrices
    padding: Matrices
    decay: Matrices

    @property
    def real(self) -> Float[Array, "clusters 1 1"]:
        """0 for a spare cluster, which is all padding, and otherwise 1."""
        return 1 - self.padding[:, :1, :1]

    def slack(self, point: Point) -> Matrices:
        """The matrices that must be positive definite."""
        slack = self.weight * self.negated(point) + self.padding
        return slack if point.transfer is None else slack + point.transfer

    @staticmethod
    @abc.abstractmethod
    def constant_term(plant: Plant, excitation: Matrix | None) -> Matrix:
        """That of −F, on the whole network."""

    @staticmethod
    @abc.abstractmethod
    def nudged(gain: TiledMatrix, amount: Array, excitation: Matrix | None) -> tuple[Array, Array]:
        """A step towards strict feasibility: the gain's new values, and a factor on X."""

    @abc.abstractmethod
    def negated(self, point: Point) -> Matrices:
        """−F."""

    @abc.abstractmethod
    def objective(self, point: Point) -> Float[Array, ""]:
        """These clusters' share of the bound."""

    @abc.abstractmethod
    def gain(self, point: Point) -> Matrices:
        """The submatrices of B K."""

    @abc.abstractmethod
    def lone_optimum(self, q: Array, decay: Array, rate: Array) -> tuple[Array, Array]:
        """The diagonals of X and Y for states on their own, which fade at `rate` under their best gain."""


Inequality = type[AbstractInequality]


class Program(eqx.Module):
    """A design's matrix inequalities, cluster by cluster.

    Attributes:
        weights: β and θ, normalized; the neutral ones if the split is free.
        plan: what the solver's `plan` gave.
    """

    inequality: Inequality = eqx.field(static=True)
    free: bool = eqx.field(static=True)
    topics: int = eqx.field(static=True)
    layout: Layout
    weights: Weights
    batches: tuple[AbstractInequality, ...]
    plan: Any = None


class Solution(eqx.Module):
    """What a solver found. It is neither repaired nor checked.

    Attributes:
        points: one for each batch of clusters; they agree on shared blocks.
        gap: the solver's estimate of the objective's relative distance from the optimum.
        state: whatever lets the same solver start warm on a nearby program.
        history: as in `Design`, except that after the last step each entry repeats its last value.
    """

    points: tuple[Point, ...]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    gap: Float[Array, ""]
    state: Any = None
    history: dict[str, Array] | None = None


class AbstractSolver(eqx.Module):
    """A way to solve a `Program`."""

    name: eqx.AbstractClassVar[str]
    # Whether `solve` can be traced by jit and vmap, and so be run on topic modes.
    traceable: ClassVar[bool] = True
    # Whether it passes over empty clusters, with which similar graphs share a program.
    takes_spare_clusters: ClassVar[bool] = False

    def plan(self, layout: Layout, topics: int, inequality: Inequality, free: bool) -> Any:
        """Index arrays worked out on the host, which reach `solve` as arguments and not as constants."""
        return None

    def cold_state(self, plan: Any) -> Any:
        """A `warm` start with the shapes of a solution's `state`, from which `solve` starts afresh."""
        return None

    def steady_state(
        self, problem: Problem, layout: Layout
    ) -> tuple[Float[Array, "n m"] | None, Bool[Array, ""] | bool]:
        """z* if the solver finds it its own way, and whether that converged."""
        return None, True

    @abc.abstractmethod
    def solve(self, program: Program, warm: Any = None) -> Solution:
        """Solves the program, from the `state` of an earlier solution if one is given."""


@compiled
def build_program(
    problem: Problem,
    layout: Layout,
    weights: Weights | FreeWeights,
    inequality: Inequality,
    excitation: Matrix | None = None,
    plan: Any = None,
) -> Program:
    """Gathers each cluster's data. `excitation` is B0 B0ᵀ, by default the identity."""
    plant, m, free = problem.reduced(), problem.topics, layout.is_free(weights)
    shares = layout.shares(m)
    weights = layout.normalized(weights) if isinstance(weights, Weights) else layout.neutral
    decay = TiledMatrix.from_diagonal(-plant.drift(jnp.ones_like(problem.initial)))
    columns = (
        layout.split(plant.A),
        layout.split(plant.Q),
        layout.split(plant.push_cost),
        layout.split(inequality.constant_term(plant, excitation)),
        shares if free else layout.weights(weights, m),
        shares,
        layout.index.padding(m),
        layout.split(decay),
    )
    batches = tuple(inequality(*batch) for batch in zip(*columns, strict=True))
    return Program(inequality, free, m, layout, weights, batches, plan)

"""The two convex designs, written once for every solver. With Sym(M) = M + Mᵀ and X block diagonal:

    dissipativity   minimise tr X⁻¹                     with F = Sym(A X) + X Q X − R⁻¹,   K = R⁻¹ X⁻¹
    h2              minimise tr(Q X + R Y X⁻¹ Yᵀ)       with F = Sym(A X − Y) + B0 B0ᵀ,    K = Y X⁻¹

subject to −W_ℓ ⊙ F_ℓ + Δ_ℓ ≻ 0 in each cluster ℓ. The transfers Δ_ℓ have a lifted sum of zero; they
are variables when the split is free, and absent otherwise. The objective is shared out among the
clusters too, so that a cluster's data is all that it needs.
"""

import abc
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrec.linalg.batched import Matrices, inverse, product, sym
from jaxrec.linalg.sparse import Matrix, TiledMatrix
from jaxrec.model.problem import Problem
from jaxrec.structure.layout import Layout
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.steady_state import steady_state

Kind = Literal["dissipativity", "h2"]


class Point(eqx.Module):
    """Values of the variables in a batch of clusters, zero on padding. Absent variables are None."""

    X: Matrices
    Y: Matrices | None = None
    transfer: Matrices | None = None


class Clusters(eqx.Module):
    """The data of a batch of clusters: principal submatrices, padded with zeros to one size.

    Attributes:
        constant: the constant term of −F, which is R⁻¹ or −B0 B0ᵀ.
        weight: W_ℓ.
        share: W_ℓ for neutral weights, by which the objective is shared.
        padding: ones on the padded part of the diagonal.
        decay: −A·1 on the diagonal, the rate at which agreeing opinions fade, for a first guess.
    """

    kind: Kind = eqx.field(static=True)
    A: Matrices
    Q: Matrices
    R: Matrices
    constant: Matrices
    weight: Matrices
    share: Matrices
    padding: Matrices
    decay: Matrices

    def slack(self, point: Point) -> Matrices:
        """The matrices that must be positive definite."""
        X = point.X
        if point.Y is None:
            negated = self.constant - sym(product(self.A, X)) - product(X, self.Q, X)
        else:
            negated = self.constant - sym(product(self.A, X) - point.Y)
        slack = self.weight * negated + self.padding
        return slack if point.transfer is None else slack + point.transfer

    def objective(self, point: Point) -> Float[Array, ""]:
        """These clusters' share of the bound."""
        if point.Y is None:
            return jnp.sum(self.share * inverse(point.X + self.padding) * jnp.eye(point.X.shape[-1]))
        return jnp.sum(self.share * (self.Q * point.X + product(self.R, point.Y) * self.gain(point)))

    def gain(self, point: Point) -> Matrices:
        """The submatrices of K."""
        return product(self.constant if point.Y is None else point.Y, inverse(point.X + self.padding))


class Program(eqx.Module):
    """A design's matrix inequalities, cluster by cluster.

    Attributes:
        weights: β and θ, normalized; the neutral ones if the split is free.
        plan: what the solver's `plan` gave.
    """

    kind: Kind = eqx.field(static=True)
    free: bool = eqx.field(static=True)
    topics: int = eqx.field(static=True)
    layout: Layout
    weights: Weights
    batches: tuple[Clusters, ...]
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

    def plan(self, structure: Structure, topics: int, kind: Kind, free: bool) -> Any:
        """Index arrays worked out on the host, which reach `solve` as arguments and not as constants."""
        return None

    def cold_state(self, plan: Any) -> Any:
        """A `warm` start with the shapes of a solution's `state`, from which `solve` starts afresh."""
        return None

    def steady_state(
        self, problem: Problem, structure: Structure
    ) -> tuple[Float[Array, "n m"], Bool[Array, ""]]:
        """z*, and whether its iteration converged."""
        return steady_state(problem), jnp.array(True)

    @abc.abstractmethod
    def solve(self, program: Program, warm: Any = None) -> Solution:
        """Solves the program, from the `state` of an earlier solution if one is given."""


def is_free(structure: Structure, weights: Weights | FreeWeights) -> bool:
    """Whether there is a split for the solver to choose: there is none if no clusters overlap."""
    return isinstance(weights, FreeWeights) and len(structure.cover.member_block) > len(structure.blocks)


@eqx.filter_jit
def build_program(
    problem: Problem,
    layout: Layout,
    weights: Weights | FreeWeights,
    kind: Kind,
    excitation: Matrix | None = None,
    plan: Any = None,
) -> Program:
    """Gathers each cluster's data. `excitation` is B0 B0ᵀ, by default the identity."""
    reduced, structure, m = problem.reduced(), layout.structure, problem.topics
    free = is_free(structure, weights)
    shares = layout.shares(m)
    weights = weights.normalized(structure) if isinstance(weights, Weights) else Weights.neutral(structure)
    if kind == "dissipativity":
        constants = layout.split(reduced.R_inverse)
    else:
        excitation = (
            TiledMatrix.from_diagonal(jnp.ones_like(problem.initial)) if excitation is None else excitation
        )
        constants = tuple(-part for part in layout.split(excitation))
    decay = TiledMatrix.from_diagonal(-reduced.drift(jnp.ones_like(problem.initial)))
    columns = (
        layout.split(reduced.A),
        layout.split(reduced.Q),
        layout.split(reduced.R),
        constants,
        shares if free else layout.weights(weights, m),
        shares,
        layout.index.padding(m),
        layout.split(decay),
    )
    batches = tuple(Clusters(kind, *batch) for batch in zip(*columns, strict=True))
    return Program(kind, free, m, layout, weights, batches, plan)

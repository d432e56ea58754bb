"""The optimal steady state by consensus ADMM, in which each cluster minimizes only its own piece of Φ.

With anchors s (consensus minus scaled dual) and a diagonal penalty P, one step of ADMM is

    x = (H_α + P)⁻¹ (P s − h_α),    z = the P-weighted mean of 2x − s,    s ← s + z − x.

Indefinite pieces can make that diverge. But if −P ≺ H_α ≺ P, it is a gradient step, in the metric
P (2 (H_α + P)⁻¹ P − I) ≻ 0, on the Douglas–Rachford envelope of Φ (Themelis and Patrinos, 2020), which is
a strictly convex quadratic because Φ is. So the penalty is set above each piece's curvature, and the steps
are made conjugate. That converges for every cover and all weights, in about the square root of the steps.
"""

import dataclasses
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrec import _devices
from jaxrec._guards import check_whole
from jaxrec._tracing import is_concrete, refusing_derivatives
from jaxrec._warnings import warn
from jaxrec.analysis.steady_pieces import Pieces, cluster_pieces, row_pieces
from jaxrec.analysis.steady_state import steady_state
from jaxrec.errors import InputError
from jaxrec.linalg.krylov import conjugate_gradients
from jaxrec.model.problem import Problem, check_problem
from jaxrec.programs.pattern import take
from jaxrec.structure.steady_cover import pairs_are_few, steady_cover, steady_weights
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import Weights

# The penalty over the bound on a piece's curvature. Anything above 1 converges.
_PENALTY_MARGIN = 1.5


class SteadyConsensus(eqx.Module):
    """What `consensus_steady_state` found.

    Attributes:
        opinions: z*, if `converged`.
        history: the relative residual after each step; NaN beyond the last.
    """

    opinions: Float[Array, "n m"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]


def consensus_steady_state(
    problem: Problem,
    structure: Structure | None = None,
    *,
    clusters: Any = "auto",
    gamma: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    tolerance: float | None = None,
    max_steps: int = 20_000,
) -> SteadyConsensus:
    """z*, as `steady_state` gives it, by the paper's distributed scheme. Warns if it does not converge.

    Works under `jit`, with the clusters spread over every device. It has no derivatives.

    Args:
        problem: the network, its dynamics and the cost.
        structure: gives the blocks; by default they are the exposure groups.
        clusters: `pairs` (each link of H_ss, two-hop links included), lists of block labels, or `rows`
            (each exposure group with those whom it follows), which stays sparse around hubs.
            `auto` takes pairs where they are few or weights are given, and rows otherwise.
        gamma: each block's share in each of its clusters, cluster by cluster; equal by default.
        rho: each link's share in each of its clusters, likewise. Both are ordered as in `Weights`.
        tolerance: on the relative residual, which holds both the copies' disagreement and the
            movement of their consensus; near working precision by default. The result counts as
            converged only if it is also within the square root of this of `steady_state`.
        max_steps: the most rounds of consensus.

    Example:
        found = jaxrec.consensus_steady_state(problem)
        print(found.opinions, found.steps)
    """
    if not isinstance(problem, Problem) or not isinstance(structure, Structure | None):
        raise InputError("Expected a jaxrec.Problem and, if anything after it, a jaxrec.Structure.")
    check_problem(problem, linear=False)
    tolerance = float(jnp.finfo(problem.initial.dtype).eps) ** 0.84 if tolerance is None else tolerance
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(f"tolerance must be a number in (0, 1), not {tolerance!r}.")
    check_whole(max_steps, "max_steps", 1)
    if structure is not None:
        structure.check_fits(problem)
    blocks = problem.groups if structure is None else structure.blocks
    weighted = gamma is not None or rho is not None
    if isinstance(clusters, str) and clusters == "auto":
        clusters = "pairs" if weighted or pairs_are_few(problem, blocks) else "rows"
    if isinstance(clusters, str) and clusters == "rows":
        if weighted:
            raise InputError("Rows share no terms, so they take no gamma or rho. Use clusters = 'pairs'.")
        cover, weights = None, None
    else:
        cover = steady_cover(problem, blocks, clusters)
        weights = steady_weights(cover, gamma, rho)
    result = _solve(problem, cover, weights, jnp.asarray(tolerance), int(max_steps))
    if is_concrete(result) and not result.converged:
        warn(
            f"The steady state has not converged after {result.steps} steps. "
            "Allow more steps or a looser tolerance; with large weights, use normalize = 'rows'."
        )
    return result


@eqx.filter_jit
def _solve(
    problem: Problem, cover: Structure | None, weights: Weights | None, tolerance: Array, max_steps: int
) -> SteadyConsensus:
    n = problem.network.size
    pieces = (
        row_pieces(problem) if cover is None or weights is None else cluster_pieces(problem, cover, weights)
    )
    pieces = refusing_derivatives(pieces, "Consensus ADMM has no derivatives. Use jaxrec.steady_state.")

    def iterate(part: list[Pieces], goal: Array) -> SteadyConsensus:
        return _iterate(_Splitting(part, n), goal, max_steps)

    run = _devices.on_each_device(iterate, (_devices.SPLIT, _devices.WHOLE), _devices.WHOLE)
    found = run([_padded(batch, n) for batch in pieces], tolerance)
    # The penalty grows with the squares of the weights, so with large ones the residual hides the error.
    optimum = jax.lax.stop_gradient(steady_state(problem))
    error = jnp.linalg.norm(found.opinions - optimum)
    close = error <= jnp.sqrt(tolerance) * jnp.linalg.norm(optimum)
    return dataclasses.replace(found, converged=found.converged & close)


class _Splitting:
    """The operations of ADMM on one device's copies, which stand in one array of copies × topics."""

    def __init__(self, batches: list[Pieces], agents: int) -> None:
        self.agents = agents
        self.original = jnp.concatenate([batch.agents.ravel() for batch in batches])
        bounds = [batch.curvature_bound() for batch in batches]
        penalties = [jnp.where(bound > 0, _PENALTY_MARGIN * bound, 1) for bound in bounds]
        self.resolvents = [
            batch.resolvent(penalty) for batch, penalty in zip(batches, penalties, strict=True)
        ]
        self.shapes = [batch.linear.shape for batch in batches]
        self.penalty, self.linear = self._joined(penalties), self._joined([batch.linear for batch in batches])
        self.total_penalty = self._sum_copies(self.penalty)

    def reflect(self, anchors: Array, linear: Array | float = 0.0) -> Array:
        """2x − s, where x minimizes each cluster's piece plus its penalty."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        parts = jnp.split((self.penalty * anchors - linear).ravel(), ends[:-1])
        batches = zip(self.resolvents, parts, self.shapes, strict=True)
        return 2 * self._joined([solve(part.reshape(shape)) for solve, part, shape in batches]) - anchors

    def consensus(self, copies: Array) -> Float[Array, "n m"]:
        return self._sum_copies(self.penalty * copies) / self.total_penalty

    def move(self, anchors: Array, reflected: Array) -> Array:
        """z − x: how ADMM moves the anchors."""
        return take(self.consensus(reflected), self.original) - (anchors + reflected) / 2

    def inner(self, first: Array, second: Array) -> Array:
        return jax.lax.psum(jnp.sum(self.penalty * first * second), _devices.AXIS)

    def residual(self, anchors: Array, move: Array) -> Array:
        moved, size = self.inner(move, move), self.inner(anchors, anchors)
        return jnp.sqrt(jnp.where(moved == 0, 0, moved / (size + moved)))

    def _sum_copies(self, copies: Array) -> Float[Array, "n m"]:
        return jax.lax.psum(jax.ops.segment_sum(copies, self.original, self.agents), _devices.AXIS)

    def _joined(self, parts: list[Array]) -> Array:
        return jnp.concatenate([part.ravel() for part in parts]).reshape(len(self.original), -1)


def _iterate(admm: _Splitting, tolerance: Array, max_steps: int) -> SteadyConsensus:
    """The metric needs each vector's reflection, so the two travel together and a step reflects once."""

    def with_reflection(vector: Array) -> Array:
        return jnp.stack([vector, admm.reflect(vector)])

    def assess(anchors: Array, steps: Array, history: Array) -> tuple[SteadyConsensus, Array, Array]:
        """By the true residual, from which rounding lets the conjugate steps' recurrence drift."""
        reflected = admm.reflect(anchors, admm.linear)
        move = admm.move(anchors, reflected)
        converged = admm.residual(anchors, move) <= tolerance
        return SteadyConsensus(admm.consensus(reflected), converged, steps, history), anchors, move

    def unfinished(state: tuple) -> Array:
        found, _, move = state
        return ~found.converged & (found.steps < max_steps) & jnp.isfinite(admm.inner(move, move))

    def restart(state: tuple) -> tuple:
        found, anchors, move = state
        further = conjugate_gradients(
            lambda direction: with_reflection(-admm.move(*direction)),
            with_reflection(move),
            tolerance,
            max_steps - found.steps,
            error=lambda change, left: admm.residual(anchors + change[0], left[0]),
            inner=lambda first, second: admm.inner(first[0], second[1]),
            recorded=max_steps,
        )
        history = jnp.fmin(found.history, jnp.roll(further.history, found.steps))
        return assess(anchors + further.solution[0], found.steps + further.steps, history)

    start = assess(jnp.zeros_like(admm.linear), jnp.array(0), jnp.full(max_steps, jnp.nan))
    return jax.lax.while_loop(unfinished, restart, start)[0]


def _padded(batch: Pieces, agents: int) -> Pieces:
    """Fills the batch up to a multiple of the devices, with empty pieces."""

    def pad(leaf: Array) -> Array:
        widths = [(0, -len(leaf) % jax.device_count())] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, constant_values=agents if leaf is batch.agents else 0)

    return jax.tree.map(pad, batch)

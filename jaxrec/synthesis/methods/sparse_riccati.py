"""`sparse-riccati`: the Riccati equation projected on the mask."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._threads import result_of
from jaxrec._tracing import is_concrete, is_plain, untraced_arrays, with_namespace
from jaxrec._warnings import warn
from jaxrec.analysis.stability import closed_matrix, is_stable, row_growth
from jaxrec.analysis.steady_state import steady_state
from jaxrec.linalg.batched import diagonal_matrix
from jaxrec.linalg.masked import CellGraph, Places, Tiles, cheapest_cells
from jaxrec.linalg.projected_riccati import ProjectedRiccati, Symmetric, solve_projected
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.modes import by_modes, is_separable, lift_tiles, map_modes
from jaxrec.model.problem import Problem
from jaxrec.policies.platform_policy import PlatformPolicy
from jaxrec.policies.stability import obstacle_to_proof, stability
from jaxrec.policies.weakening import weakened_gain
from jaxrec.programs.compiled import compiled
from jaxrec.programs.frozen import memoized
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task
from jaxrec.synthesis.methods.resisting import resisting_proposal
from jaxrec.synthesis.methods.riccati import nearest_gain

# The cost's error is of second order in the residual. Only derivatives of exact costs need more digits.
_TOLERANCE, _LARGE_TOLERANCE, _ROUGH_TOLERANCE = 1e-10, 1e-4, 1e-2
# How many symmetric matrices the iteration holds, and the bytes of a triangle while it is listed.
_COPIES, _TRIANGLE_BYTES = 24, 48
# A mask with this share of all pairs is as large as the whole equation, so projecting would save nothing.
_MOST_PAIRS = 0.85


class SparseRiccati(AbstractMethod):
    name = "sparse-riccati"
    stays_sparse = True
    splits_into_modes = True
    honours_platform = True
    honours_response = True
    if_unconverged = "Its projected equation may have no solution. Try normalize = 'rows' or a wider mask."

    def prepare(self, task: Task) -> "Projection":
        return projection_on(task.problem.linear, task.structure.agent_mask, may_be_dense=True)

    def propose(self, task: Task) -> Proposal:
        problem, projection = task.problem, task.prepared
        if problem.dynamics.has_response:
            return resisting_proposal(problem, projection.any_gain)
        if projection.layout is None:
            return _provable(task, task.proposal(projection.any_gain(problem)))
        if problem.states <= thresholds.EXACT_STATES or not is_plain(problem) or problem.platform is not None:
            found = projection.gain(problem)
            return _provable(task, task.proposal(found.gain, converged=found.converged, steps=found.steps))
        # The steady state takes as long as the gain, and neither keeps two cores busy.
        with ThreadPoolExecutor(1) as pool:
            target = pool.submit(jax.enable_x64(jax.config.read("jax_enable_x64"))(steady_state), problem)
            found = projection.gain(problem)
            stable = bool(is_stable(problem, found.gain))
            return task.proposal(
                found.gain, result_of(target), converged=found.converged, steps=found.steps, stable=stable
            )


def _provable(task: Task, proposal: Proposal) -> Proposal:
    """With weaker feedback, if a platform's loop would otherwise have no proof of stability."""
    problem, policy = task.problem, proposal.policy
    provable = isinstance(policy, PlatformPolicy) and not obstacle_to_proof(problem, policy)
    if not provable or not is_concrete(problem, policy):
        return proposal
    if stability(problem, policy).stable or not (weakened := weakened_gain(problem, policy)):
        return proposal
    message = f"for a proof of stability, feedback is weakened for {weakened[1]:,} of the agents"
    warn(f"{SparseRiccati.name}: {message}. The steady state is the same.", 5)
    return task.proposal(weakened[0], converged=proposal.converged, steps=proposal.steps)


class Projected(eqx.Module):
    gain: TiledMatrix
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Layout(eqx.Module):
    """Where the entries of the gain, of A and of the exposure groups stand among the tiles."""

    graph: CellGraph
    gain: Places
    drift: Places
    groups: Places


class Projection(eqx.Module):
    """The equation on one mask. If that is nearly `whole` there is no layout, and the gain is dense."""

    mask: Pattern
    layout: _Layout | None
    whole: bool = eqx.field(static=True)

    def any_gain(self, problem: Problem) -> TiledMatrix:
        return (
            nearest_gain(problem, self.mask, self.whole) if self.layout is None else self.gain(problem).gain
        )

    def gain(self, problem: Problem, kept: np.ndarray | None = None, rough: bool = False) -> Projected:
        """K = R⁻¹BᵀP. For a one-way mask, P is sought where either way is allowed, and K is then cut to it.

        Args:
            kept: a narrower mask, as the entries of `mask` that it keeps. It shares the compiled programs.
            rough: on a large network, stop once the gain is good enough for a plot of its cost.
        """
        mask = self.mask
        if kept is None and is_concrete(mask):
            kept = np.ones(len(mask), bool)
        entries = mask.filled if kept is None else resized(kept, mask.capacity)
        large = _ROUGH_TOLERANCE if rough else _LARGE_TOLERANCE
        solve = partial(
            _solve, mask=mask, tolerance=_TOLERANCE if problem.states <= thresholds.EXACT_STATES else large
        )
        return by_modes(
            partial(solve, modal=True), partial(solve, modal=False), problem, self.layout, entries
        )


def projection_on(problem: Problem, mask: Pattern, may_be_dense: bool = False) -> Projection:
    whole, groups = len(mask) == mask.size**2, problem.groups.subsets.pattern
    if may_be_dense and len(mask) >= _MOST_PAIRS * mask.size**2:
        return Projection(mask, None, whole)
    drift = problem.network.edges.host | groups
    return Projection(mask, _layout(mask, drift, groups, problem.topics, is_separable(problem)), whole)


@partial(memoized, kept=2)
def _layout(mask: Pattern, drift: Pattern, groups: Pattern, topics: int, modal: bool) -> _Layout:
    states, batch = (1, topics) if modal else (topics, 1)
    cells = cheapest_cells(mask, drift, states)
    require_memory(
        8 * _COPIES * batch * cells.numbers(states) + _TRIANGLE_BYTES * cells.triangles,
        f"sparse-riccati on a mask with {len(mask):,} pairs of agents and their triangles",
        "Limit what each block reads with max_read, or use smaller blocks.",
    )
    gain = cells.places(mask)
    return _Layout(cells.graph(), gain, gain if drift == mask else cells.places(drift), cells.places(groups))


def _solve(
    problem: Problem, layout: _Layout, kept: Array, mask: Pattern, tolerance: float, modal: bool
) -> Projected:
    equation, push_cost, shift = _equation(problem, layout, kept, modal)
    doubtful = not is_concrete(shift) or bool(np.any(np.asarray(shift)))
    tolerance = max(tolerance, 100 * float(jnp.finfo(shift.dtype).eps))
    start = _stabilizing(equation, push_cost, shift) if doubtful else None
    P, error, steps = solve_projected(equation, tolerance, start)
    gain = _gain(problem, layout, kept, equation, P, mask, modal, shift if doubtful else None)
    return Projected(gain, untraced_arrays(with_namespace(error)[1] <= tolerance), steps)


@compiled
def _equation(
    problem: Problem, layout: _Layout, kept: Array, modal: bool
) -> tuple[ProjectedRiccati, Tiles, Float[Array, " batch"]]:
    """Also G⁻¹, and a κ for which A − κ I is surely stable, which is zero if A is."""

    def drift(part: Problem) -> tuple[Array, Array]:
        plant = part.reduced()
        growth = row_growth(plant.A).max()
        rate = jnp.sqrt(plant.Q.diagonal() * plant.push_cost_inverse.diagonal()).mean()
        return resized(plant.A.values, len(layout.drift.index)), jnp.where(growth < 0, 0, growth + rate)

    def by_group(matrix: TiledMatrix) -> Tiles:
        values = matrix.values[:, :, None, None] if modal else matrix.tiles[:, None]
        return layout.groups.tiles(graph, values, vacancy=1)

    graph, plant = layout.graph, problem.reduced()
    values, shift = map_modes(drift, problem) if modal else jax.tree.map(lambda x: x[None], drift(problem))
    A = _linked(layout.drift).tiles(graph, values.swapaxes(0, 1), vacancy=-1)
    m = values.shape[-1]
    own, upper, lower = _linked(layout.gain).tiles(
        graph, jnp.broadcast_to(kept[:, None, None, None], (len(kept), 1, m, m)), 1
    )
    free = Symmetric(own + own.mT > 0, upper | lower)
    equation = ProjectedRiccati(graph, A, by_group(plant.push_cost_inverse), by_group(plant.Q), free)
    return equation, by_group(plant.push_cost), jax.lax.stop_gradient(shift)


def _linked(places: Places) -> Places:
    return Places(places.index, linked=True)


@compiled
def _stabilizing(equation: ProjectedRiccati, push_cost: Tiles, shift: Array) -> Symmetric:
    """κ G⁻¹ where A may be unstable. The stable ones of the batch start as they would alone."""
    shift = shift[:, None, None]
    starts = equation.symmetric(push_cost), equation.own_solutions()
    return jax.tree.map(lambda cost, alone: jnp.where(shift > 0, shift * cost, alone) * shift.any(), *starts)


@compiled
def _gain(
    problem: Problem,
    layout: _Layout,
    kept: Array,
    equation: ProjectedRiccati,
    P: Symmetric,
    mask: Pattern,
    modal: bool,
    shift: Array | None,
) -> TiledMatrix:
    pushes = kept[:, None, None, None] * layout.gain.values(layout.graph, equation.feedback(P))

    def gain(part: Problem, push: Array, shift: Array | None) -> Array:
        found = TiledMatrix(mask, push).scaled(1 / part.dynamics.responsiveness)
        if shift is None:
            return found.values
        return jax.lax.cond(shift > 0, lambda: _made_stable(part, found), lambda: found.values)

    if not modal:
        return TiledMatrix(mask, gain(problem, pushes[:, 0], None if shift is None else shift[0]))
    return TiledMatrix(
        mask, lift_tiles(problem, map_modes(gain, problem, pushes.swapaxes(0, 1), shift)[..., 0, 0])
    )


def _made_stable(problem: Problem, gain: TiledMatrix) -> Array:
    """A narrow mask hides an unstable consensus from the equation. Agents then add what their rows lack."""
    plant = problem.reduced()

    def with_damping(rates: Array) -> TiledMatrix:
        own = diagonal_matrix(rates / plant.b)
        return TiledMatrix(gain.pattern, gain.values.at[gain.pattern.diagonal].add(own))

    # No motion of the best loop is slower than about this.
    rate = jnp.sqrt(plant.Q.diagonal() * plant.push_cost_inverse.diagonal())
    lacking = jnp.maximum(row_growth(closed_matrix(problem, gain)) + rate / 2, 0)
    return with_damping(jnp.where(is_stable(problem, with_damping(-rate / 4)), 0, lacking)).values

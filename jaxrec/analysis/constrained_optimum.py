"""The best steady state that a platform allows: a quadratic program in opinions and recommendations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._remembering import LastResult
from jaxrec._tracing import is_concrete
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.linalg.constrained import AbstractProgram, minimize_within
from jaxrec.linalg.krylov import Operator
from jaxrec.model.platform import nearest_allowed
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled

# Opinions, recommendations, and the multipliers of the dynamics.
Triple = Float[Array, "3 n m"]


class Optimum(NamedTuple):
    """z* and w*.

    Attributes:
        unknown: the solver's. Its second part is w* shifted by the multiplier of its limit: a policy that
            wishes for that stays at the limit under small disturbances.
        excess: by how much z* breaks the opinions' limits, if they cannot be met.
    """

    opinions: Float[Array, "n m"]
    recommendations: Float[Array, "n m"]
    unknown: Triple
    multiplier_of_opinions: Float[Array, "n m"]
    converged: Bool[Array, ""]
    excess: Float[Array, ""]


class _SteadyProgram(AbstractProgram):
    problem: Problem
    uncontrolled: Float[Array, "n m"]

    @property
    def reached(self) -> Bool[Array, "n 1"]:
        return self.problem.constraints.reach[:, None]

    def gradient(self, point: Triple) -> Triple:
        def lagrangian(point: Triple) -> Array:
            (z, chosen, multiplier), dynamics = point, self.problem.dynamics
            w = jnp.where(self.reached, chosen, z)
            rate = dynamics.drift(z) + dynamics.forcing + dynamics.responsiveness * (w - z)
            unused = jnp.sum(jnp.where(self.reached, 0, self.scale()[1] * chosen**2)) / 2
            return self.problem.stage_cost(z, w, self.uncontrolled) + jnp.vdot(multiplier, rate) + unused

        return jax.grad(lagrangian)(point)

    def project(self, point: Triple) -> Triple:
        (z, w, multiplier), platform = point, self.problem.constraints
        z = z if platform.opinion_limits is None else jnp.clip(z, *platform.opinion_limits)
        return jnp.stack([z, jnp.where(self.reached, nearest_allowed(platform, w), w), multiplier])

    def scale(self) -> Triple:
        cost, ones = self.problem.cost, jnp.ones_like(self.uncontrolled)
        state = cost.deviation + cost.polarization + cost.mismatch
        effort = (cost.effort + cost.mismatch) * ones
        state = jnp.where(self.reached, state, state + effort - cost.engagement - 2 * cost.mismatch)
        if self.problem.constraints.catalogue is not None:
            effort = effort.mean(1, keepdims=True) * ones
        return 2 * jnp.stack([state, effort, ones])

    def preconditioner(self, slope: Operator) -> Operator:
        """Inverts each state's own 3 × 3 block, as it is within the limits and as it is at them."""
        (q, r, _), cost, dynamics = self.scale(), self.problem.cost, self.problem.dynamics
        n, b = self.reached * -(cost.engagement + 2 * cost.mismatch), self.reached * dynamics.responsiveness
        a = dynamics.drift_diagonal() - b

        def solve(rhs: Triple, free: float) -> Triple:
            f, g, h = rhs
            f, h = f - free * n * g / r, h - free * b * g / r
            own, tie, push = q - free * n**2 / r, a - free * n * b / r, free * b**2 / r
            z, multiplier = jnp.stack([push * f + tie * h, tie * f - own * h]) / (tie**2 + own * push)
            return jnp.stack([z, (g - n * z - b * multiplier) / r, multiplier])

        def back(rhs: Triple) -> Triple:
            along = jax.vmap(lambda part: slope(jnp.stack([part] * 3))[1])(rhs)
            return solve(along, 1.0) + solve(rhs - along, 0.0)

        return back


@compiled
def optimum_from(problem: Problem, uncontrolled: Float[Array, "n m"], start: Triple | None) -> Optimum:
    """Unchecked. `start` is the `unknown` of a like problem."""
    program = _SteadyProgram(problem, uncontrolled)
    start = jnp.zeros((3, *uncontrolled.shape), uncontrolled.dtype) if start is None else start
    limited = problem.constraints.opinion_limits is not None
    found = minimize_within(program, start, problem.states <= thresholds.DENSE_STATES, polish=limited)
    z, (kept, w, _) = found.point[0], program.project(found.unknown)
    shown, multiplier = jnp.where(program.reached, w, z), program.scale()[0] * (found.unknown[0] - z)
    return Optimum(z, shown, found.unknown, multiplier, found.converged, jnp.abs(z - kept).max())


@LastResult
def constrained_optimum(problem: Problem) -> Optimum:
    """For a problem whose agents are chosen. A failure raises; under a trace it gives NaN."""
    found = optimum_from(problem, problem.dynamics.equilibrium(), None)
    slack = float(jnp.finfo(found.excess.dtype).eps) ** 0.33
    if not is_concrete(found):
        usable = found.converged & (found.excess <= slack * (1 + jnp.abs(found.opinions).max()))
        return found._replace(opinions=jnp.where(usable, found.opinions, jnp.nan))
    z, limits = np.asarray(found.opinions), problem.constraints.opinion_limits
    if found.converged and float(found.excess) > slack * (1 + np.abs(z).max()):
        agent, topic = np.unravel_index(np.abs(z - np.clip(z, *np.asarray(limits))).argmax(), z.shape)
        raise InputError(
            "cannot be met with this reach and these recommendations: at best, agent "
            f"{problem.agents[agent]!r} settles at "
            f"{z[agent, topic]:.3g}{f' on topic {topic + 1}' * (problem.topics > 1)}. Widen them, reach more "
            "agents, or allow stronger recommendations.",
            argument="opinion_limits",
        )
    if not found.converged:
        remedy = "Widen or leave out opinion_limits, or try" if limits is not None else "Try"
        raise ConvergenceError(
            f"The best steady state on this platform could not be found. {remedy} normalize = 'rows'."
        )
    return found

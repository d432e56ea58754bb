"""The closed loop: dynamics, a policy and a platform. Whatever judges a policy takes one of these."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.network import Network
from jaxrec.model.own_dynamics import code_of, linearity
from jaxrec.model.platform import IDEAL, Platform
from jaxrec.model.policy import AbstractPolicy, Memoryless
from jaxrec.model.problem import Problem
from jaxrec.model.same_agents import network_like
from jaxrec.policies.checking import checked_policy
from jaxrec.programs.pattern import Pattern
from jaxrec.synthesis.methods.given import Given


class Loop(eqx.Module):
    """A policy, which may have been designed for another problem, on a problem's dynamics and platform.

    Attributes:
        problem: the dynamics and the cost. Its own platform is left out.
        platform: what is seen and what is shown. For the paper's loop it is `IDEAL`, the identity.
        later_networks, change_times: each network that takes the problem's place, and from when.
        linear: whether the dynamics are known to be those of `problem.reduced()`.
        idle: whether the policy is no intervention, w = z.
        has_events: whether the platform, the policy or the network may change something at an instant.
        code, captured: what tells a user's policy from any other, and the tracers that their code reads.
    """

    problem: Problem
    policy: AbstractPolicy
    platform: Platform
    later_networks: list[Network]
    change_times: Float[Array, " changes"]
    linear: bool = eqx.field(static=True)
    idle: bool = eqx.field(static=True)
    has_events: bool = eqx.field(static=True)
    code: Hashable = eqx.field(static=True)
    captured: list[Array]

    @property
    def controller(self) -> Controller | None:
        """The policy, if it is an affine map of the true opinions that is at most clipped."""
        return None if self.has_events else self.policy.affine_part

    @property
    def is_affine(self) -> bool:
        """Whether the whole loop is ż = F z + f, for which there are formulas."""
        return self.linear and self.controller is not None and self.platform.limits is None

    @property
    def is_disturbed(self) -> bool:
        """Whether noisy readings or a catalogue's items keep opinions from ever resting."""
        return self.platform.noise is not None or self.platform.catalogue is not None

    def on(self, problem: Problem) -> "Loop":
        """The same policy and platform, on a model with other numbers."""
        return with_fields(self, problem=problem.ideal)

    def equilibria(self) -> list[Float[Array, "n m"]]:
        """z_eq on each network in turn, from which the cost measures deviation."""
        dynamics = self.problem.dynamics
        phases = dynamics, *(with_fields(dynamics, network=network) for network in self.later_networks)
        return [phase.equilibrium() for phase in phases]


def close_loop(
    problem: Problem, policy: Any, limits: tuple[Array, Array] | None = None, changes: Any = None
) -> Loop:
    """Checks a user's policy, where None is no intervention, and any limits and changes of the network."""
    policy = policy.policy if isinstance(policy, Given) else policy
    if idle := policy is None:
        # With no nudge, the response to one makes no difference.
        problem = with_fields(problem.ideal, dynamics=with_fields(problem.dynamics, response=None))
        policy = _no_intervention(problem)
    platform = with_agents_chosen(problem).constraints
    policy, own = checked_policy(problem, policy)
    captured = [] if own is None else own.captured
    if problem.dynamics.has_own_code:
        captured = captured + code_of(problem.dynamics).captured
    has_events = platform is not IDEAL or not isinstance(policy, Memoryless) or changes is not None
    if limits is not None:
        if platform is not IDEAL:
            raise InputError(
                "This problem has a platform, so saturation belongs there: Platform(limits=...)."
            )
        platform = with_fields(IDEAL, limits=limits)
    times, (first, *later) = _networks(problem, {} if changes is None else changes)
    problem = (
        with_fields(problem, dynamics=with_fields(problem.dynamics, network=first)) if later else problem
    )
    # What is known decides the policy and not the loop, so it must not tell programs apart.
    platform = with_fields(platform, knows_beliefs=True, opinion_limits=None, volatility=None)
    linear, code = linearity(problem.dynamics) is True, own and own.program
    return Loop(problem.ideal, policy, platform, later, times, linear, idle, has_events, code, captured)


def _no_intervention(problem: Problem) -> Controller:
    zeros = np.zeros(problem.initial.shape, problem.initial.dtype)
    gain, offset, cross = untraced_arrays((zeros - 1, zeros.ravel(), zeros))
    return Controller(TiledMatrix.from_diagonal(gain), offset, TiledMatrix.from_diagonal(cross))


def _networks(problem: Problem, changes: Any) -> tuple[Array, list[Network]]:
    """When the network changes; and the first network and each later one, all on the same edges."""
    if not isinstance(changes, Mapping) or not all(
        isinstance(t, Real) and 0 <= float(t) < np.inf for t in changes
    ):
        raise InputError("changes must give a graph for each time, from 0 on, as in {5.0: graph}.")
    times, networks = sorted(changes), [problem.network]
    for time in times:
        try:
            networks.append(network_like(problem.network, changes[time]))
        except InputError as error:
            raise type(error)(f"The graph for time {time:g} cannot be used. {error}") from None
    if times:
        edges = Pattern.of(scipy.sparse.csr_array(sum(network.edges.indicator() for network in networks)))
        networks = [_widened(network, edges) for network in networks]
    return untraced_arrays(np.array(times, float)), networks


def _widened(network: Network, edges: Pattern) -> Network:
    places = edges.locate(network.edges.rows, network.edges.cols)
    return with_fields(network, edges=edges).with_weights(
        jnp.zeros(len(edges)).at[places].set(network.weights)
    )

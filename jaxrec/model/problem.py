"""A network, its dynamics and a cost: everything that a design is for."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrec._guards import expect
from jaxrec._remembering import LastResult
from jaxrec._tracing import is_concrete, untraced_arrays, with_fields
from jaxrec._warnings import warn
from jaxrec.errors import InputError
from jaxrec.model import arguments
from jaxrec.model.assumptions import check_assumptions
from jaxrec.model.cost import ENTRYWISE_TERMS, TERMS, Cost, describe_cost, total_of, value_range
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.labelled import Topics, by_id, topic_labels
from jaxrec.model.network import Network, across, positive_ties
from jaxrec.model.own_dynamics import forget_stale_programs, linearity
from jaxrec.model.partition import Partition
from jaxrec.model.plant import Plant, derive_plant
from jaxrec.model.platform import IDEAL, Count, Platform, describe_platform
from jaxrec.model.platform_arguments import bound_platform
from jaxrec.model.response import WIDTHS, AbstractResponse, describe_response
from jaxrec.model.response_arguments import bound_response
from jaxrec.programs.frozen import Withheld
from jaxrec.programs.pattern import on_device

if TYPE_CHECKING:
    import pandas as pd

_FACTORS = ("influence", "responsiveness")
_ARRAYS = ("coupling", "anchoring", "beliefs")
_RESPONSES = (*WIDTHS, *WIDTHS.values())
_REPLACEABLE = (*_FACTORS, *_ARRAYS, *_RESPONSES, "initial", "edge_weights", "dynamics", "platform", *TERMS)


class Problem(eqx.Module):
    """The optimal recommendation problem. The paper's assumptions are checked on construction.

    Args:
        network: a `Network`, or anything that `Network` accepts.
        coupling: C; the identity by default.
        anchoring: A_a, as one number, one for each agent, or an attribute's name.
        influence: a factor on Γ, after any normalizing, in the same forms. An agent's scales the pull of
            those whom it follows.
        responsiveness: κ, how strongly a recommendation pulls, in the same forms.
        beliefs: z∘, agents × topics, or attribute names, one a topic. By default, seeded
            uniform draws from [−1, 1]. A DataFrame, Series or mapping is joined by id. Its columns name
            the topics, by which the other arguments are then matched.
        initial: the opinions at time zero; the beliefs by default.
        cost: the weights; the paper's by default.
        groups: each agent's exposure group, as labels or an attribute's name. By default
            each agent is alone.
        platform: a `Platform`, whose constraints every design and simulation then keeps.
        response: how people respond to a recommendation at a distance, such as `BoundedConfidence(0.3)`.
            By default they are linear, as in the paper.
        peers: likewise, how they respond to those whom they follow. The width is the follower's.

    Example:
        club = jaxrec.Problem(nx.karate_club_graph(), anchoring=0.5, groups="club")
    """

    dynamics: Dynamics
    cost: Cost
    initial: Float[Array, "n m"]
    groups: Partition
    topic_names: Topics = eqx.field(static=True, compare=False)
    platform: Platform | None = eqx.field(metadata={"optional": True})

    def __init__(
        self,
        network: Any,
        *,
        coupling: Any = None,
        anchoring: Any = 0.3,
        influence: Any = 1.0,
        responsiveness: Any = 1.0,
        beliefs: Any = None,
        initial: Any = None,
        cost: Cost | None = None,
        groups: Any = None,
        platform: Platform | None = None,
        response: AbstractResponse | None = None,
        peers: AbstractResponse | None = None,
    ) -> None:
        network = network if isinstance(network, Network) else Network(network)
        roster, topics = network.roster, None
        self.topic_names = names = _topic_names(beliefs, initial, coupling, roster.ids)
        if coupling is not None:
            coupling = arguments.coupling(coupling, roster, names)
            topics = len(coupling)
        if beliefs is None:
            if topics is None and initial is not None:
                topics = arguments.opinions(initial, "initial", roster, None).shape[1]
            beliefs = np.random.default_rng(0).uniform(-1, 1, (network.size, topics or 1))
        beliefs = arguments.opinions(beliefs, "beliefs", roster, topics, names)
        topics = beliefs.shape[1]
        coupling = untraced_arrays(np.eye(topics)) if coupling is None else coupling
        self.dynamics = Dynamics(
            network,
            coupling,
            arguments.per_agent(anchoring, "anchoring", roster),
            beliefs,
            given_influence=_factor(influence, "influence", network),
            given_responsiveness=_factor(responsiveness, "responsiveness", network),
            response=bound_response(response, "response", roster),
            peers=bound_response(peers, "peers", roster),
        )
        self.initial = (
            beliefs if initial is None else arguments.opinions(initial, "initial", roster, topics, names)
        )
        self.cost = _bind(Cost() if cost is None else cost, network, topics, names)
        if not isinstance(groups, Partition | Withheld):
            groups = Partition(roster.ids) if groups is None else roster.parts(groups, "groups")
        self.groups = groups
        self.platform = None if platform is None else bound_platform(platform, roster, topics, names)

    def __check_init__(self) -> None:
        if is_concrete(self):
            check_assumptions(self.dynamics, self.cost, self.initial, self.groups)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return eqx.tree_pformat(self)
        factors = {name: getattr(self.dynamics, f"given_{name}") for name in _FACTORS}
        given = "".join(
            f" {name}: {value_range(value)}," for name, value in factors.items() if value is not None
        )
        responses = {name: found for name in WIDTHS if (found := getattr(self.dynamics, name)) is not None}
        given += "".join(f" {name}: {describe_response(found)}," for name, found in responses.items())
        platform = "" if self.platform is None else f",\n        platform: {describe_platform(self.platform)}"
        return (
            f"Problem(agents: {self.network.size:,}, ties: {len(self.network.edges):,}, topics: "
            f"{self.topics}, exposure groups: {len(self.groups):,}, anchoring: "
            f"{value_range(self.dynamics.anchoring)},{given}\n        cost: "
            f"{describe_cost(self.cost)}{platform})"
        )

    @property
    def network(self) -> Network:
        """The `Network`."""
        return self.dynamics.network

    @property
    def agents(self) -> tuple:
        """The agents' ids, in the order of every array's rows."""
        return self.network.agents

    @property
    def topics(self) -> int:
        """The number of topics."""
        return self.dynamics.coupling.shape[-1]

    @property
    def states(self) -> int:
        """Agents times topics."""
        return self.network.size * self.topics

    @property
    def ideal(self) -> "Problem":
        """The same problem without its platform."""
        return self if self.platform is None else with_fields(self, platform=None)

    @property
    def linear(self) -> "Problem":
        """The same problem with people who respond linearly, to recommendations and to each other."""
        if not self.dynamics.has_response:
            return self
        return with_fields(self, dynamics=with_fields(self.dynamics, response=None, peers=None))

    @property
    def constraints(self) -> Platform:
        # The platform as a part of the loop, where having none is one more platform.
        return IDEAL if self.platform is None else self.platform

    def with_bound_platform(self) -> "Problem":
        # For code that wants limits and a reach for every agent.
        return self if self.platform is not None else with_fields(self, platform=self.bound(IDEAL))

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other numbers, which may be traced by `jit`, `vmap` or `grad`.

        Args:
            changes: any of `coupling`, `anchoring`, `influence`, `responsiveness`, `beliefs`, `initial`,
                `edge_weights` (in the order of `network.weights`) and the six weights of `Cost`; or
                `dynamics`, an instance of your own subclass of `Dynamics`, which
                later replacements keep; or `platform`, `response`, `peers`, `response_width` or
                `peers_width`.
        """
        for name in changes.keys() - _REPLACEABLE:
            raise InputError(f"A problem has no {name!r} to replace. Choose among {', '.join(_REPLACEABLE)}.")
        dynamics = changes.pop("dynamics", self.dynamics)
        if not isinstance(dynamics, Dynamics):
            raise InputError(
                f"must be a jaxrec.Dynamics, not {type(dynamics).__name__}.", argument="dynamics"
            )
        if dynamics.network.roster != self.network.roster:
            raise InputError("is for other agents. Build it on problem.network.", argument="dynamics")
        network = dynamics.network
        if "edge_weights" in changes:
            weights = arguments.numbers(changes.pop("edge_weights"), "edge_weights", network.roster)
            if weights.shape != (shape := (len(network.edges),)):
                raise InputError(
                    f"must have the shape {shape}, not {weights.shape}.", argument="edge_weights"
                )
            network = network.with_weights(weights)
        platform = changes.pop("platform", self.platform)
        changes = {name: self.unlabelled(name, value) for name, value in changes.items()}
        cost = dataclasses.replace(
            self.cost, **{term: changes.pop(term) for term in TERMS if term in changes}
        )
        kept: dict[str, Any] = {name: getattr(dynamics, name) for name in _ARRAYS} | {"initial": self.initial}
        kept |= {
            name: given for name in _FACTORS if (given := getattr(dynamics, f"given_{name}")) is not None
        }
        for name, width in WIDTHS.items():
            kept[name] = response = changes.pop(name, getattr(dynamics, name))
            if width in changes and not isinstance(response, AbstractResponse):
                remedy = f"First choose its {name}, such as bounded confidence."
                raise InputError(f"has no effect on a linear model. {remedy}", argument=width)
            if width in changes:
                kept[name] = with_fields(response, width=changes.pop(width))
        if "responsiveness" in changes and dynamics.overrides("responsiveness"):
            raise InputError(
                f"is set by {type(dynamics).__name__} itself. Change it there.", argument="responsiveness"
            )
        checked = Problem(network, cost=cost, groups=self.groups, **kept | changes)
        if checked.topics == self.topics:
            vars(checked)["topic_names"] = self.topic_names
        if platform is not None:
            vars(checked)["platform"] = checked.bound(platform)
        if type(dynamics) is Dynamics:
            return checked
        return with_fields(checked, dynamics=with_fields(dynamics, **vars(checked.dynamics)))

    def bound(self, platform: Platform) -> Platform:
        # As this problem would hold it.
        return bound_platform(platform, self.network.roster, self.topics, self.topic_names)

    def unlabelled(self, name: str, value: Any) -> Any:
        """A value for the argument of this name; if it has labels, as an array in this problem's order."""
        roster, names = self.network.roster, self.topic_names
        if not hasattr(value := by_id(value, roster.ids), "keys"):
            return value
        if name in ENTRYWISE_TERMS:
            return arguments.per_agent_and_topic(value, name, roster, self.topics, names)
        if name == "coupling":
            return arguments.coupling(value, roster, names)
        return arguments.numbers(value, name, roster, names)

    def as_opinions(self, value: Any, name: str) -> Float[Array, "n m"]:
        """Agents × topics, from anything that `beliefs` may be. `name` is the argument's, for errors."""
        return arguments.opinions(value, name, self.network.roster, self.topics, self.topic_names)

    def table(self, values: ArrayLike) -> "pd.DataFrame":
        """Agents × topics, such as `design.steady_state`, as a DataFrame indexed by the agents' ids.

        Args:
            values: a row for each agent, or the stacked vector.
        """
        return self.network.roster.table(values)

    def reduced(self) -> Plant:
        """The linear plant, with `A`, `B`, `Q`, `R` and `d`. Its input is s = w + R⁻¹N z.

        Of a platform it has the reach alone: B is zero for those beyond it.
        """
        return plant_of(self.linear)

    def cost_terms(
        self,
        opinions: Float[Array, "n m"],
        recommendation: Float[Array, "n m"],
        equilibrium: Float[Array, "n m"],
    ) -> dict[str, Float[Array, ""]]:
        """The six terms of the stage cost at one instant. Engagement is a reward: it enters with a minus.

        Args:
            equilibrium: `dynamics.equilibrium()`, which callers compute once.
        """
        z, w, cost = opinions, recommendation, self.cost
        return {
            "engagement": jnp.sum(cost.engagement * z * w),
            "polarization": jnp.sum(cost.polarization * z**2),
            "deviation": jnp.sum(cost.deviation * (z - equilibrium) ** 2),
            "effort": jnp.sum(cost.effort * w**2),
            "coherence": cost.coherence * self._discord(w) / 2,
            "mismatch": jnp.sum(cost.mismatch * (z - w) ** 2),
        }

    def _discord(self, w: Float[Array, "n m"]) -> Float[Array, ""]:
        """Σ Γ_ij ‖w_i − w_j‖² over the positive ties within exposure groups."""
        if len(self.groups) == self.network.size:
            return jnp.zeros((), w.dtype)
        apart = across(self.network.edges, on_device(self.groups.index))
        ties = jnp.where(apart == 0, positive_ties(self.dynamics.ties).values[:, 0], 0)
        return jnp.sum(ties[:, None] * across(self.network.edges, w) ** 2)

    def stage_cost(
        self,
        opinions: Float[Array, "n m"],
        recommendation: Float[Array, "n m"],
        equilibrium: Float[Array, "n m"],
    ) -> Float[Array, ""]:
        return total_of(self.cost_terms(opinions, recommendation, equilibrium))


@LastResult
def plant_of(problem: Problem) -> Plant:
    reach = problem.constraints.reach
    if isinstance(reach, Count):
        raise InputError(
            "The plant depends on who is reached. Take jaxrec.choose_reach(problem).problem first."
        )
    return derive_plant(problem.dynamics, problem.cost, problem.groups, reach)


def check_problem(problem: Any, linear: bool = True, ideal: bool = True) -> None:
    """Raises unless it is a problem.

    Args:
        linear: whether to warn if the plant does not capture a user's dynamics.
        ideal: whether to refuse a platform.
    """
    expect(problem, Problem, "a jaxrec.Problem, such as jaxrec.Problem(graph)")
    if ideal and problem.platform is not None:
        raise InputError(
            "This is for the ideal loop, and says nothing of one under a platform's constraints. Use "
            "jaxrec.stability, long_run_cost, simulate or compare for that, or pass problem.ideal."
        )
    if problem.dynamics.has_own_code:
        forget_stale_programs(problem.dynamics)
    if linear:
        warn_if_nonlinear(problem.dynamics, 4)


def warn_if_nonlinear(dynamics: Dynamics, stacklevel: int) -> None:
    if dynamics.has_response:
        warn(
            "People respond nonlinearly here, but only sparse-riccati designs for that. Other designs, "
            "goals, certificates and transient costs are for the linear model. Simulations and long-run "
            "costs are for the real one.",
            stacklevel,
        )
    elif linearity(dynamics) is False:
        warn(
            f"{type(dynamics).__name__} is not linear, or ties agents who share no edge. Designs, "
            "certificates and transient costs are for the linear plant of problem.reduced(). Simulations and "
            "long-run costs are for your dynamics.",
            stacklevel,
        )


def _factor(value: Any, name: str, network: Network) -> Float[Array, " n"] | None:
    """The plain number 1 adds nothing to a program."""
    is_one = isinstance(value, int | float) and value == 1
    return None if is_one else arguments.per_agent(value, name, network.roster)


def _topic_names(beliefs: Any, initial: Any, coupling: Any, ids: tuple) -> Topics:
    """From the first of these that names them. Those of `Problem.table` only number them."""
    found = topic_labels(beliefs, ids) or topic_labels(initial, ids)
    found = found or (tuple(map(str, coupling.columns)) if hasattr(coupling, "columns") else ())
    return () if set(found) == {f"topic_{number}" for number in range(1, len(found) + 1)} else found


def _bind(cost: Cost, network: Network, topics: int, names: Topics) -> Cost:
    if not isinstance(cost, Cost):
        raise InputError(
            f"cost must be a jaxrec.Cost, such as Cost(polarization=1.0), not {type(cost).__name__}."
        )
    coherence = arguments.numbers(cost.coherence, "coherence", network.roster)
    if coherence.shape:
        raise InputError(f"must be one number, but its shape is {coherence.shape}.", argument="coherence")
    weights = {
        term: arguments.per_agent_and_topic(getattr(cost, term), term, network.roster, topics, names)
        for term in ENTRYWISE_TERMS
    }
    return Cost(coherence=coherence, **weights)

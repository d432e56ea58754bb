"""The multi-topic opinion dynamics. Opinions and recommendations are arrays of agents × topics."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._remembering import LastResult
from jaxrec._tracing import is_concrete, untraced_arrays, with_fields, with_namespace
from jaxrec.errors import ConvergenceError
from jaxrec.linalg.dense import solve_refined
from jaxrec.linalg.iteration import rest_of
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import DenseMatrix, Factors, TiledMatrix
from jaxrec.model.network import Network, ties_of
from jaxrec.model.response import AbstractResponse, is_own
from jaxrec.programs.compiled import compiled
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern, take

# The parameters that are one number, or one for each agent.
RATES = ("influence", "anchoring", "responsiveness")
# Nonlinear peers are followed for this many time constants of the anchoring, or this many steps.
_ANCHORING_TIMES, _MOST_STEPS = 20.0, 4096


class Dynamics(eqx.Module):
    """ż = A_uz z + d_z + κ g(w − z), with A_uz = I ⊗ (C − I) − (L + A_a) ⊗ I and d_z = (A_a ⊗ I) z∘.

    A subclass may change the linear plant, by overriding `drift`, `forcing` or `responsiveness`. It may also
    override `__call__` with any vector field, which simulations, long-run costs and every study then follow,
    though our designs cannot.

    Attributes:
        network: who follows whom, before `influence`.
        coupling: C, how each topic draws on the others.
        anchoring: the diagonal of A_a, how strongly each agent holds to its beliefs.
        beliefs: z∘.
        given_influence, given_responsiveness: one for each agent, or None for 1.
        response: g, or None for the paper's g(e) = e.
        peers: how people respond to each other, in place of the linear −L z; or None.

    Example:
        class Sceptical(jaxrec.Dynamics):
            @property
            def responsiveness(self):
                return 0.5

        sceptical = problem.replace(dynamics=Sceptical(**vars(problem.dynamics)))
    """

    network: Network
    coupling: Float[Array, "m m"]
    anchoring: Float[Array, " n"]
    beliefs: Float[Array, "n m"]
    given_influence: Float[Array, " n"] | None = eqx.field(
        default=None, kw_only=True, metadata={"optional": True}
    )
    given_responsiveness: Float[Array, " n"] | None = eqx.field(
        default=None, kw_only=True, metadata={"optional": True}
    )
    response: AbstractResponse | None = eqx.field(default=None, kw_only=True, metadata={"optional": True})
    peers: AbstractResponse | None = eqx.field(default=None, kw_only=True, metadata={"optional": True})

    def __call__(
        self, opinions: Float[Array, "n m"], recommendation: Float[Array, "n m"]
    ) -> Float[Array, "n m"]:
        """The rate of change of opinions. No intervention is `recommendation = opinions`, not zero."""
        return self.unsteered(opinions) + self.push(recommendation - opinions)

    def push(self, nudge: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """κ g(e), by which recommendations move opinions.

        Args:
            nudge: e = w − z.
        """
        return self.responsiveness * (nudge if self.response is None else self.response(nudge))

    def unsteered(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """The rate of change with no intervention.

        Args:
            opinions: z, agents × topics.
        """
        rate = self.drift(opinions) + self.forcing
        if self.peers is None:
            return rate
        ties, (follower, followed) = ties_of(self.ties), self.network.edges.ends
        weights = jnp.abs(ties.values) if self.network.signed else ties.values
        gaps = jnp.where(ties.values < 0, -opinions[followed], opinions[followed]) - opinions[follower]
        heard = with_fields(self.peers, width=self.peers.width[follower])(gaps)
        # The drift has the linear pull already.
        return rate + jax.ops.segment_sum(weights * (heard - gaps), follower, len(opinions), True)

    @property
    def has_response(self) -> bool:
        """Whether people respond nonlinearly, to recommendations or to each other."""
        return self.response is not None or self.peers is not None

    @property
    def has_own_code(self) -> bool:
        """Whether it is your subclass, or has a response of yours."""
        return type(self) is not Dynamics or is_own(self.response) or is_own(self.peers)

    def damping(self) -> Float[Array, "n 1"]:
        """About the fastest rate at which each agent moves by itself, with no intervention."""
        topics = jnp.abs(self.coupling - jnp.eye(len(self.coupling))).sum(1).max()
        # Ties that repel can overshoot, as those that attract cannot.
        return (topics + self.anchoring + (1 if self.peers is None else 1.5) * self.ties.degrees())[:, None]

    @property
    def responsiveness(self) -> Factors:
        """κ > 0, how strongly a recommendation pulls: one number, or agents × topics."""
        given = self.given_responsiveness
        if given is None:
            return 1.0
        xp, given = with_namespace(given)
        return untraced_arrays(xp.broadcast_to(given[:, None], self.beliefs.shape))

    @property
    def influence(self) -> Float[Array, "n 1"] | float:
        """The factor on each agent's row of Γ: one number, or agents × 1."""
        given = self.given_influence
        return 1.0 if given is None else untraced_arrays(with_namespace(given)[1][:, None])

    @property
    def ties(self) -> Network:
        """The network with its weights times `influence`, which is the model's Γ."""
        network = self.network
        if self.given_influence is None:
            return network
        if is_concrete(self.given_influence, network):
            factors = resized(np.asarray(self.given_influence)[network.edges.rows], network.edges.capacity)
            return network.with_weights(np.asarray(network.padded_weights) * factors)
        return network.with_weights(network.padded_weights * self.given_influence[network.edges.ends[0]])

    def overrides(self, *methods: str) -> bool:
        """Whether a subclass has its own version of any of these.

        Args:
            methods: their names.
        """
        return any(getattr(type(self), name) is not getattr(Dynamics, name) for name in methods)

    @property
    def forcing(self) -> Float[Array, "n m"]:
        """d_z, the pull of the beliefs."""
        return self.anchoring[:, None] * self.beliefs

    def drift(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """A_uz z.

        Args:
            opinions: z, agents × topics.
        """
        own = opinions @ self.coupling.T - (1 + self.anchoring[:, None]) * opinions
        return own - self.influence * self.network.laplacian(opinions)

    def drift_transposed(self, values: Float[Array, "n m"]) -> Float[Array, "n m"]:
        if self.overrides("drift"):
            return jax.linear_transpose(self.drift, values)(values)[0]
        own = values @ self.coupling - (1 + self.anchoring[:, None]) * values
        return own - self.network.laplacian_transposed(self.influence * values)

    def drift_diagonal(self) -> Float[Array, "n m"]:
        """The diagonal of A_uz."""
        if self.overrides("drift"):
            return self.drift_matrix().diagonal()
        return jnp.diagonal(self.coupling) - (1 + self.anchoring + self.ties.degrees())[:, None]

    def drift_matrix(self, pattern: Pattern | None = None) -> TiledMatrix:
        """A_uz, on a pattern that holds the diagonal and every edge; by default just those."""
        network, identity = self.ties, jnp.eye(len(self.coupling))
        support, edge = network.edges.with_diagonal()
        if self.overrides("drift"):
            size = self.beliefs.size
            require_memory(24 * size**2, "The matrix of your own drift", "Override drift_matrix too.")
            jacobian = jax.jacfwd(self.drift)(jnp.zeros_like(self.beliefs))
            dense = DenseMatrix(jacobian.reshape(size, size), len(identity))
            return dense.on(support if pattern is None else pattern)
        ties = take(network.padded_weights, edge)[:, None, None] * identity
        own = self.coupling - (1 + self.anchoring + network.degrees())[:, None, None] * identity
        matrix = TiledMatrix(
            support, jnp.where(support.on_diagonal[:, None, None], own[support.ends[0]], ties)
        )
        return matrix if pattern is None else matrix.on(pattern)

    def equilibrium(self) -> Float[Array, "n m"]:
        """z_eq, where opinions settle with no intervention. With `peers` they start from the beliefs."""
        # How people respond to recommendations makes no difference to it.
        rest = equilibrium_of(self if self.has_own_code else with_fields(self, response=None))
        if self.peers is not None and is_concrete(rest) and not np.isfinite(rest).all():
            raise ConvergenceError(
                "With these peers, opinions do not come to rest from the beliefs, so the cost has no "
                "equilibrium from which to measure deviation. Try a larger width or more anchoring."
            )
        return rest


@LastResult
@compiled
def equilibrium_of(dynamics: Dynamics) -> Float[Array, "n m"]:
    if dynamics.peers is not None:
        near = _followed_from_beliefs(jax.lax.stop_gradient(dynamics))
        return rest_of(dynamics.unsteered, near, dynamics.damping(), 1 / dynamics.anchoring.max())
    if dynamics.beliefs.size > thresholds.DENSE_STATES:
        return solve_sparse(dynamics.drift, -dynamics.forcing, dynamics.drift_diagonal())
    return solve_refined(dynamics.drift_matrix().dense(), dynamics.drift, -dynamics.forcing)


def _followed_from_beliefs(dynamics: Dynamics) -> Float[Array, "n m"]:
    """Only the true path tells which of many equilibria is reached. A stiff one is followed in part."""
    import diffrax

    term = diffrax.ODETerm(lambda time, opinions, dynamics: dynamics.unsteered(opinions))
    span = 0.0, _ANCHORING_TIMES / dynamics.anchoring.min(), 0.1 / dynamics.damping().max()
    control = diffrax.PIDController(tolerance := 10 * float(jnp.finfo(span[1].dtype).eps) ** 0.5, tolerance)
    options: dict[str, Any] = {"stepsize_controller": control, "max_steps": _MOST_STEPS, "throw": False}
    solution: Any = diffrax.diffeqsolve(term, diffrax.Tsit5(), *span, dynamics.beliefs, dynamics, **options)
    return solution.ys[-1]

"""The multi-topic opinion dynamics. Opinions and recommendations are arrays of agents × topics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec._memory import require_memory
from jaxrec._remembering import LastResult
from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec.linalg.dense import solve_refined
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.sparse import DenseMatrix, Factors, TiledMatrix
from jaxrec.model.network import Network
from jaxrec.programs.compiled import compiled
from jaxrec.programs.padding import resized
from jaxrec.programs.pattern import Pattern, take

# The parameters that are one number, or one for each agent.
RATES = ("influence", "anchoring", "responsiveness")


class Dynamics(eqx.Module):
    """ż = A_uz z + d_z + κ (w − z), with A_uz = I ⊗ (C − I) − (L + A_a) ⊗ I and d_z = (A_a ⊗ I) z∘.

    A subclass may change the linear plant, by overriding `drift`, `forcing` or `responsiveness`. It may also
    override `__call__` with any vector field, which simulations, long-run costs and every study then follow,
    though our designs cannot.

    Attributes:
        network: who follows whom, before `influence`.
        coupling: C, how each topic draws on the others.
        anchoring: the diagonal of A_a, how strongly each agent holds to its beliefs.
        beliefs: z∘.
        given_influence, given_responsiveness: one for each agent, or None for 1.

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

    def __call__(
        self, opinions: Float[Array, "n m"], recommendation: Float[Array, "n m"]
    ) -> Float[Array, "n m"]:
        """The rate of change of opinions. No intervention is `recommendation = opinions`, not zero."""
        return self.drift(opinions) + self.forcing + self.responsiveness * (recommendation - opinions)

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
        """z_eq, where opinions settle with no intervention."""
        return equilibrium_of(self)


@LastResult
@compiled
def equilibrium_of(dynamics: Dynamics) -> Float[Array, "n m"]:
    if dynamics.beliefs.size > thresholds.DENSE_STATES:
        return solve_sparse(dynamics.drift, -dynamics.forcing, dynamics.drift_diagonal())
    return solve_refined(dynamics.drift_matrix().dense(), dynamics.drift, -dynamics.forcing)

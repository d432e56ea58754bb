"""The multi-topic opinion dynamics. Opinions and recommendations are arrays of agents × topics."""

from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec.linalg.dense import solve
from jaxrec.linalg.krylov import solve_sparse
from jaxrec.linalg.pattern import Pattern, on_device
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.network import Network

# Up to this many states, linear systems are factorized; beyond it, no dense matrix is formed.
DENSE_STATES = 600


class Dynamics(eqx.Module):
    """ż = A_uz z + d_z + (w − z), with A_uz = I ⊗ (C − I) − (L + A_a) ⊗ I and d_z = (A_a ⊗ I) z∘.

    Attributes:
        coupling: C, how each topic draws on the others.
        anchoring: the diagonal of A_a, how strongly each agent holds to its beliefs.
        beliefs: z∘.
    """

    network: Network
    coupling: Float[Array, "m m"]
    anchoring: Float[Array, " n"]
    beliefs: Float[Array, "n m"]

    def __call__(
        self, opinions: Float[Array, "n m"], recommendation: Float[Array, "n m"]
    ) -> Float[Array, "n m"]:
        """The rate of change of opinions. No intervention is `recommendation = opinions`, not zero."""
        return self.drift(opinions) + self.forcing + recommendation - opinions

    @property
    def forcing(self) -> Float[Array, "n m"]:
        """d_z."""
        return self.anchoring[:, None] * self.beliefs

    def drift(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """A_uz z."""
        own = opinions @ self.coupling.T - (1 + self.anchoring[:, None]) * opinions
        return own - self.network.laplacian(opinions)

    def drift_diagonal(self) -> Float[Array, "n m"]:
        return jnp.diagonal(self.coupling) - (1 + self.anchoring + self.network.degrees())[:, None]

    def drift_matrix(self, pattern: Pattern | None = None) -> TiledMatrix:
        """A_uz, on a pattern that holds the diagonal and every edge; by default just those."""
        network, identity = self.network, jnp.eye(len(self.coupling))
        pattern = _with_diagonal(network.edges) if pattern is None else pattern
        ties = TiledMatrix(network.edges, network.weights[:, None]).on(pattern).values[:, :, None] * identity
        own = self.coupling - (1 + self.anchoring + network.degrees())[:, None, None] * identity
        return TiledMatrix(pattern, ties.at[on_device(pattern.diagonal)].set(own))

    @eqx.filter_jit
    def equilibrium(self) -> Float[Array, "n m"]:
        """z_eq, where opinions settle with no intervention."""
        if self.beliefs.size > DENSE_STATES:
            return solve_sparse(self.drift, -self.forcing, self.drift_diagonal())
        return solve(self.drift_matrix().dense(), -self.forcing.ravel()).reshape(self.beliefs.shape)


@lru_cache(maxsize=8)
def _with_diagonal(edges: Pattern) -> Pattern:
    agents = np.arange(edges.size)
    return Pattern(edges.size, np.append(edges.rows, agents), np.append(edges.cols, agents))

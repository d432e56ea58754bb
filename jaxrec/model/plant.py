"""The linear plant (A, B, Q, R, d), derived here and nowhere else, and the same under a gain."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrec import thresholds
from jaxrec._tracing import with_fields
from jaxrec.linalg.batched import diagonal_matrix, inverse, is_positive_definite
from jaxrec.linalg.sparse import Factors, Matrix, TiledMatrix
from jaxrec.model.cost import Cost
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.network import positive_ties
from jaxrec.model.partition import Partition
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern


class Plant(eqx.Module):
    """ż = A z + B s + d with the stage cost zᵀQz + sᵀRs + 2cᵀz. A and Q are the paper's Ã and Q̃.

    The input s = w + R⁻¹N z removes the cost's cross term. B is diagonal. Q, R and R⁻¹N are block diagonal
    over exposure groups, and never mix topics. Each matrix has `dense()`, `to_scipy()` and `@`.

    Attributes:
        cross: R⁻¹N, so that the recommendation is w = s − cross · z.
        deviation: W_D, so that c = −W_D z_eq.
        convex: whether Q and R are positive definite.
        known_A: A, which is formed once if it is small.
        reached: who gets recommendations, if not everyone need. For the others s = 0 and w = z: their rows
            of B and of `R_inverse` are zero, and R has a mere placeholder.
    """

    dynamics: Dynamics
    Q: TiledMatrix
    R: TiledMatrix
    R_inverse: TiledMatrix
    cross: TiledMatrix
    deviation: Array
    convex: Bool[Array, ""]
    known_A: TiledMatrix | None = None
    reached: Bool[Array, " n"] | None = None

    @property
    def A(self) -> TiledMatrix:
        return _drift_matrix(self.dynamics, self.cross) if self.known_A is None else self.known_A

    @property
    def B(self) -> TiledMatrix:
        entries = self.b * jnp.ones_like(self.d)
        return TiledMatrix.from_diagonal(entries if self.reached is None else entries * self.reached[:, None])

    @property
    def b(self) -> Factors:
        """The diagonal of B, for those who are reached."""
        return self.dynamics.responsiveness

    @property
    def d(self) -> Float[Array, "n m"]:
        return self.dynamics.forcing

    @property
    def push_cost(self) -> TiledMatrix:
        """B⁻ᵀ R B⁻¹, which is R for those who take the push B s as their input."""
        return self.R.scaled(1 / self.b, 1 / self.b)

    @property
    def push_cost_inverse(self) -> TiledMatrix:
        """B R⁻¹ Bᵀ."""
        return self.R_inverse.scaled(self.b, self.b)

    def drift(self, opinions: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """A z, without forming A."""
        return self.dynamics.drift(opinions) - self.b * (opinions + self.cross @ opinions)

    def drift_diagonal(self) -> Float[Array, "n m"]:
        return self.dynamics.drift_diagonal() - self.b * (1 + self.cross.diagonal())

    def linear_cost(self) -> Float[Array, "n m"]:
        """c."""
        return -self.deviation * self.dynamics.equilibrium()


class ClosedPlant(eqx.Module):
    """The matrix A − B K and the stage cost Q + KᵀRK, kept in their sparse parts.

    Attributes:
        cross: the controller's own R⁻¹N, if that may differ from the plant's. What is applied is w, so a
            controller that was designed for other weights has another K here.
    """

    plant: Plant
    gain: Matrix
    cross: TiledMatrix | None = None

    def feedback(self, z: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """K z."""
        return self.gain @ z + (0 if self.cross is None else self.cross @ z - self.plant.cross @ z)

    def __matmul__(self, z: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return self.applied.drift(z) - self.plant.b * (self.gain @ z)

    def diagonal(self) -> Float[Array, "n m"]:
        return self.applied.drift_diagonal() - self.plant.b * self.gain.diagonal()

    def stage_cost(self, z: Float[Array, "n m"]) -> Float[Array, ""]:
        signal = self.feedback(z)
        return jnp.vdot(z, self.plant.Q @ z) + jnp.vdot(signal, self.plant.R @ signal)

    def dense_gain(self) -> Float[Array, "nm nm"]:
        return self.gain.dense() + (
            0 if self.cross is None else self.cross.dense() - self.plant.cross.dense()
        )

    def dense(self) -> Float[Array, "nm nm"]:
        return self.plant.A.dense() - jnp.ravel(self.plant.b)[:, None] * self.dense_gain()

    def dense_stage_cost(self) -> Float[Array, "nm nm"]:
        K = self.dense_gain()
        return self.plant.Q.dense() + K.T @ self.plant.R.dense() @ K

    @property
    def applied(self) -> Plant:
        """The plant whose input is the controller's own s."""
        return self.plant if self.cross is None else with_fields(self.plant, cross=self.cross, known_A=None)


@compiled
def derive_plant(dynamics: Dynamics, cost: Cost, groups: Partition, reached: Array | None = None) -> Plant:
    pattern = groups.subsets.pattern

    def one_topic(effort: Array, state: Array, alignment: Array) -> tuple[Array, ...]:
        if pattern.is_identity:
            # Every program holds the plant, and agents who are alone spare it all the index arrays.
            Q = state - alignment**2 / effort
            steered = Q, 1 / effort, alignment / effort
            if reached is not None:
                alone = state + 2 * alignment + effort, 0, -1
                steered = jax.tree.map(partial(jnp.where, reached), steered, alone)
            return steered[0], effort, *steered[1:], jnp.all((effort > 0) & (Q > 0))
        index, identity, rows = groups.subsets.index(), _identity(pattern), pattern.ends[0]
        ties = positive_ties(dynamics.ties).on(pattern).tiles
        diagonals = [index.split((identity * weight[rows, None])[:, :, None]) for weight in (effort, state)]
        alignments = index.split((identity * alignment[rows, None])[:, :, None])
        reach = [] if reached is None else [index.split((identity * reached[rows, None])[:, :, None])]
        blocks = [
            _reduce_groups(cost.coherence, *batch)
            for batch in zip(index.split(ties), index.padding(1), *diagonals, alignments, *reach, strict=True)
        ]
        *matrices, convex = zip(*blocks, strict=True)
        return *(index.merge(matrix)[:, 0, 0] for matrix in matrices), jnp.all(jnp.array(convex))

    state = cost.deviation + cost.polarization + cost.mismatch
    weights = cost.effort + cost.mismatch, state, -cost.engagement / 2 - cost.mismatch
    # Weights that are the same for every topic are reduced once.
    shape = jnp.broadcast_shapes((pattern.size, 1), *(weight.shape for weight in weights))
    *values, convex = jax.vmap(one_topic, 1, -1)(*(jnp.broadcast_to(weight, shape) for weight in weights))
    Q, R, R_inverse, cross = (
        TiledMatrix(pattern, jnp.broadcast_to(value, (pattern.capacity, len(dynamics.coupling))))
        for value in values
    )
    A = _drift_matrix(dynamics, cross) if dynamics.beliefs.size <= thresholds.DENSE_STATES else None
    return Plant(dynamics, Q, R, R_inverse, cross, cost.deviation, jnp.all(convex), A, reached)


@compiled
def _drift_matrix(dynamics: Dynamics, cross: TiledMatrix) -> TiledMatrix:
    A = dynamics.drift_matrix(None if cross.pattern.is_identity else dynamics.network.edges | cross.pattern)
    own = TiledMatrix(cross.pattern, cross.values + _identity(cross.pattern)).scaled(dynamics.responsiveness)
    return A.with_values(A.tiles - own.on(A.pattern).tiles)


def _reduce_groups(
    coherence: Array,
    ties: Array,
    padding: Array,
    effort: Array,
    state: Array,
    N: Array,
    reach: Array | None = None,
) -> tuple[Array, ...]:
    ties = (ties + ties.mT) / 2
    R = effort + coherence * (diagonal_matrix(ties.sum(-1)) - ties)
    if reach is None:
        R_inverse, n = inverse(R + padding), N.sum(-1)
        cross = R_inverse * n[:, None, :]
        Q = state - n[:, :, None] * cross
    else:
        # With w = z for some, their share of R is a cost of the state, and of state and input together.
        inside = reach.sum(-1)[:, :, None]
        outside = 1 - inside
        state = state + 2 * N * outside + outside * R * outside.mT
        N, R = inside * (N + R * outside.mT), inside * R * inside.mT + outside * effort
        R_inverse = inside * inverse(R + padding)
        cross = R_inverse @ N
        Q, cross = state - N.mT @ cross, cross - diagonal_matrix(outside[:, :, 0])
    return Q, R, R_inverse, cross, is_positive_definite(R + padding) & is_positive_definite(Q + padding)


def _identity(pattern: Pattern) -> Float[Array, "entries 1"]:
    return pattern.on_diagonal[:, None].astype(float)

"""The affine recommendation policy."""

import equinox as eqx
import jax.numpy as jnp
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxrec.errors import InputError
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix
from jaxrec.model.problem import Problem


class Controller(eqx.Module):
    """s = −K z − k, and the recommendation w = s − R⁻¹N z that people see.

    Opinions may be agents × topics or stacked agent by agent; results have the same shape.

    Attributes:
        feedback: K, stored sparsely for local designs. See `gain` and `sparse_gain`.
        offset: k, stacked agent by agent.
        cross: R⁻¹N.
    """

    feedback: Matrix
    offset: Float[Array, " nm"]
    cross: TiledMatrix

    @classmethod
    def from_gain(
        cls, problem: Problem, gain: ArrayLike | scipy.sparse.sparray, offset: ArrayLike | None = None
    ) -> "Controller":
        """A controller with your own K, dense or SciPy sparse, and k, which is zero by default."""
        size = problem.states
        offset = jnp.zeros(size) if offset is None else jnp.ravel(jnp.asarray(offset, float))
        matrix = gain if scipy.sparse.issparse(gain) else jnp.asarray(gain, float)
        if jnp.shape(matrix) != (size, size) or offset.shape != (size,):
            raise InputError(
                f"This problem has {size} states, so the gain must be {size} × {size} and the offset "
                f"of length {size}, not {jnp.shape(matrix)} and {offset.size}."
            )
        if scipy.sparse.issparse(matrix):
            return cls(TiledMatrix.from_scipy(matrix, problem.topics), offset, problem.reduced().cross)
        return cls(DenseMatrix(jnp.asarray(matrix), problem.topics), offset, problem.reduced().cross)

    def __call__(self, opinions: Array) -> Array:
        """The recommendation w."""
        return self.signal(opinions) - (self.cross @ self._by_agent(opinions)).reshape(opinions.shape)

    def signal(self, opinions: Array) -> Array:
        """The shifted input s, on which the mask acts."""
        return (-(self.feedback @ self._by_agent(opinions)).ravel() - self.offset).reshape(opinions.shape)

    @property
    def gain(self) -> Float[Array, "nm nm"]:
        """K as a dense array."""
        return self.feedback.dense()

    def sparse_gain(self) -> scipy.sparse.csr_array:
        """K as a SciPy matrix."""
        return self.feedback.to_scipy()

    def signal_pattern(self) -> scipy.sparse.csr_array:
        """Agents × agents: true at (i, j) if s_i reads an opinion of agent j."""
        return self._reads(self.sparse_gain())

    def recommendation_pattern(self) -> scipy.sparse.csr_array:
        """Likewise for w, which also reads its whole exposure group, whatever the mask."""
        return self._reads(self.sparse_gain() + self.cross.to_scipy())

    def agents_read(self) -> float:
        """How many agents' opinions a recommendation reads, on average."""
        return self.recommendation_pattern().count_nonzero() / self.cross.pattern.size

    def _reads(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return TiledMatrix.from_scipy(matrix, self.cross.values.shape[1]).pattern.indicator().astype(bool)

    def _by_agent(self, opinions: Array) -> Float[Array, "n m"]:
        shape = self.cross.pattern.size, self.cross.values.shape[1]
        if opinions.shape not in (shape, self.offset.shape):
            raise InputError(
                f"Opinions must have the shape {shape} or {self.offset.shape}, not {opinions.shape}."
            )
        return jnp.reshape(opinions, shape)

"""The affine recommendation policy."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxrec.errors import InputError
from jaxrec.linalg.pattern import Pattern
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix, host_tiles
from jaxrec.model.plant import ClosedPlant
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
        """A controller with your own K, dense or SciPy sparse, and k, which is zero by default.

        Args:
            problem: the network, its dynamics and the cost.
            gain: K, states × states.
            offset: k, one for each state.
        """
        offset = jnp.zeros(problem.states) if offset is None else jnp.ravel(jnp.asarray(offset, float))
        if offset.size != problem.states:
            raise InputError(
                f"The offset must be of length {problem.states}, one for each state, not {offset.size}."
            )
        return cls(as_gain(problem, gain), offset, problem.reduced().cross)

    def __call__(self, opinions: Array) -> Array:
        """The recommendation w."""
        return self.signal(opinions) - (self.cross @ self._by_agent(opinions)).reshape(opinions.shape)

    def signal(self, opinions: Array) -> Array:
        """The shifted input s, on which the mask acts.

        Args:
            opinions: z, agents × topics.
        """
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
        return _reads(self._tiled())

    def recommendation_pattern(self) -> scipy.sparse.csr_array:
        """Likewise for w, which also reads its whole exposure group, whatever the mask."""
        gain, cross = self._tiled(), self.cross
        # Within a group the two terms may cancel.
        within = TiledMatrix(cross.pattern, _tiles_on(gain, cross.pattern) + _tiles_on(cross, cross.pattern))
        return (_reads(gain) > cross.pattern.matrix(np.ones(len(cross.pattern), bool))) + _reads(within)

    def agents_read(self) -> float:
        """How many agents' opinions a recommendation reads, on average."""
        return self.recommendation_pattern().count_nonzero() / self.cross.pattern.size

    def _tiled(self) -> TiledMatrix:
        gain = self.feedback
        return gain if isinstance(gain, TiledMatrix) else TiledMatrix.from_scipy(gain.to_scipy(), gain.states)

    def _by_agent(self, opinions: Array) -> Float[Array, "n m"]:
        shape = self.cross.pattern.size, self.cross.values.shape[1]
        if opinions.shape not in (shape, self.offset.shape):
            raise InputError(
                f"Opinions must have the shape {shape} or {self.offset.shape}, not {opinions.shape}."
            )
        return jnp.reshape(opinions, shape)


def _tiles_on(matrix: TiledMatrix, pattern: Pattern) -> Any:
    """`matrix.on(pattern).tiles` in NumPy, which has nothing to compile."""
    at, values = matrix.pattern.locate(pattern.rows, pattern.cols), matrix.entries
    found = np.zeros((len(at), *values.shape[1:]), values.dtype)
    found[at < len(values)] = values[at[at < len(values)]]
    return host_tiles(found)


def _reads(matrix: TiledMatrix) -> scipy.sparse.csr_array:
    values = matrix.entries
    reads = matrix.pattern.matrix(np.any(values, axis=tuple(range(1, values.ndim))))
    reads.eliminate_zeros()
    return reads


def as_gain(problem: Problem, gain: Any) -> Matrix:
    """A user's K, dense or SciPy sparse, as one of our matrices."""
    if isinstance(gain, Matrix):
        return gain
    try:
        matrix = gain if scipy.sparse.issparse(gain) else jnp.asarray(gain, float)
    except (TypeError, ValueError):
        raise InputError(
            f"A gain must be an array or a SciPy sparse matrix, not {type(gain).__name__}."
        ) from None
    if matrix.shape != (size := problem.states, size):
        raise InputError(
            f"This problem has {size} states, so the gain must be {size} × {size}, not {matrix.shape}."
        )
    if scipy.sparse.issparse(matrix):
        return TiledMatrix.from_scipy(matrix, problem.topics)
    return DenseMatrix(matrix, problem.topics)


def closed_plant(problem: Problem, controller: Controller) -> ClosedPlant:
    """A − B K, for a controller that may have been designed for another problem of this size."""
    return ClosedPlant(problem.reduced(), controller.feedback, controller.cross)


def check_controller(problem: Problem, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(
            f"Expected a jaxrec.Controller, such as design.controller, not {type(controller).__name__}."
        )
    shape = controller.cross.pattern.size, controller.cross.values.shape[-1]
    if shape != problem.initial.shape[-2:]:
        raise InputError(
            f"The controller is for {shape[0]} agents and {shape[1]} topics, but the problem has "
            f"{problem.network.size} and {problem.topics}. Design one for this problem."
        )

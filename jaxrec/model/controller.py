"""The affine recommendation policy."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxrec._guards import expect
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix, host_tiles
from jaxrec.model import arguments
from jaxrec.model.labelled import Topics, labelled_like
from jaxrec.model.partition import Roster
from jaxrec.model.plant import ClosedPlant
from jaxrec.model.policy import AbstractPolicy
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.programs.pattern import Pattern


class Controller(eqx.Module):
    """s = −K z − k, and the recommendation w = s − R⁻¹N z that people see.

    Opinions may be agents × topics or stacked agent by agent; results have the same shape. A DataFrame or a
    Series is joined by id, and gives one with the same labels.

    Attributes:
        feedback: K, stored sparsely for local designs. See `gain` and `sparse_gain`.
        offset: k, stacked agent by agent.
        cross: R⁻¹N.
        roster, topic_names: what it was made for. The same agents or topics in another order are refused.
    """

    feedback: Matrix
    offset: Float[Array, " nm"]
    cross: TiledMatrix
    roster: Roster | None = eqx.field(default=None, compare=False, repr=False)
    topic_names: Topics = eqx.field(static=True, default=(), compare=False, repr=False)

    def __hash__(self) -> int:
        """By identity, which is all that `jax.jit(controller)` needs."""
        return id(self)

    @property
    def agents(self) -> tuple | None:
        """The ids of those whom it was made for, in the order of its rows."""
        return None if self.roster is None else self.roster.ids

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
        offset = problem.as_opinions(offset, "offset") if hasattr(offset, "keys") else offset
        offset = jnp.zeros(problem.states) if offset is None else jnp.ravel(jnp.asarray(offset, float))
        if offset.size != problem.states:
            raise InputError(
                f"The offset must be of length {problem.states}, one for each state, not {offset.size}."
            )
        return controller_for(problem, as_gain(problem, gain), offset)

    def __call__(self, opinions: Any) -> Any:
        """The recommendation w."""
        return self.applied(lambda z: self._signal(z) - self.cross @ z, opinions)

    def signal(self, opinions: Any) -> Any:
        """The shifted input s, on which the mask acts.

        Args:
            opinions: z, agents × topics.
        """
        return self.applied(self._signal, opinions)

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

    def _signal(self, z: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return -(self.feedback @ z) - self.offset.reshape(z.shape)

    def applied(self, function: Callable[[Array], Array], opinions: Any) -> Any:
        # A function of agents × topics, on opinions in any form.
        shape = self.cross.pattern.size, self.cross.values.shape[1]
        if hasattr(opinions, "keys"):
            roster = Roster(range(shape[0]), {}) if self.roster is None else self.roster
            z = arguments.opinions(opinions, "opinions", roster, shape[1], self.topic_names)
            return labelled_like(opinions, np.asarray(function(z)), roster.ids, self.topic_names)
        opinions = opinions if hasattr(opinions, "shape") else jnp.asarray(opinions, float)
        if opinions.shape not in (shape, self.offset.shape):
            raise InputError(
                f"Opinions must have the shape {shape} or {self.offset.shape}, not {opinions.shape}."
            )
        return function(jnp.reshape(opinions, shape)).reshape(opinions.shape)


def controller_for(problem: Problem, gain: Matrix, offset: Array) -> Controller:
    return Controller(gain, offset, problem.reduced().cross, problem.network.roster, problem.topic_names)


recommendations_of = compiled(Controller.__call__)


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
    if hasattr(gain, "columns"):
        gain = _by_labels(problem, gain)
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


def _by_labels(problem: Problem, gain: Any) -> np.ndarray:
    ids, by_text = list(map(str, problem.agents)), gain.rename(index=str, columns=str)
    if sorted(by_text.index) == sorted(by_text.columns) == sorted(ids):
        return by_text.loc[ids, ids].to_numpy()
    if all(list(labels) == list(range(problem.states)) for labels in (gain.index, gain.columns)):
        return gain.to_numpy()
    raise InputError(
        "A gain's labels must be the agents' ids. With several topics, give an array, agent by agent."
    )


def closed_plant(problem: Problem, controller: Controller) -> ClosedPlant:
    """A − B K, for a controller that may have been designed for another problem of this size."""
    return ClosedPlant(problem.reduced(), controller.feedback, controller.cross)


def check_controller(problem: Problem, controller: Controller) -> None:
    if isinstance(controller, AbstractPolicy):
        raise InputError(
            "This is for the ideal, linear loop, and that policy has limits or a state of its own. Use "
            "jaxrec.stability, long_run_cost, simulate or compare."
        )
    expect(controller, Controller, "a jaxrec.Controller, such as design.controller")
    check_same_agents(problem, controller)


def check_same_agents(problem: Problem, controller: Controller) -> None:
    shape = controller.cross.pattern.size, controller.cross.values.shape[-1]
    if shape != problem.initial.shape[-2:]:
        raise InputError(
            f"The controller is for {shape[0]} agents and {shape[1]} topics, but the problem has "
            f"{problem.network.size} and {problem.topics}. Design one for this problem."
        )
    if controller.roster not in (None, problem.network.roster) and controller.agents != problem.agents:
        _check_order("agent", controller.agents or (), problem.agents)
    _check_order("topic", controller.topic_names, problem.topic_names)


def _check_order(noun: str, own: Sequence[Any], other: Sequence[Any]) -> None:
    """Other ids altogether go by position, but one that stands elsewhere would get another's policy."""
    places = {str(label): place for place, label in enumerate(own)}
    for place, label in enumerate(other):
        if places.get(str(label), place) != place:
            remedy = "Build its network with agents=controller.agents" if noun == "agent" else "Reorder them"
            raise InputError(
                f"The controller has the {noun} {label!r} in place {places[str(label)] + 1}, but the problem "
                f"has it in place {place + 1}. {remedy}, or design a controller for this problem."
            )

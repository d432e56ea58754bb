"""Topic modes: when C is symmetric and no weight depends on the topic, the eigenvectors of C
split a problem into independent one-topic problems, each far cheaper than the whole."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec._tracing import is_concrete, with_fields
from jaxrec.model.cost import ENTRYWISE_TERMS
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.problem import Problem

T = TypeVar("T")


def is_separable(problem: Problem) -> bool:
    """Whether the problem is known, without tracing, to split into two or more modes."""
    data = _topic_data(problem)
    return _has_modes(problem) and is_concrete(data) and bool(_separable(np, *map(np.asarray, data)))


def mode_basis(problem: Problem) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The eigenvalues of C, and its eigenvectors as columns."""
    return jnp.linalg.eigh(jax.lax.stop_gradient(problem.dynamics.coupling))


def map_modes(function: Callable[..., T], problem: Problem, *per_mode: Any) -> T:
    """Stacks `function(one-topic problem, *its slice of per_mode)` over the modes of a separable problem."""
    eigenvalues, basis = mode_basis(problem)
    cost = jax.tree.map(lambda weight: weight[:, :1] if weight.ndim else weight, problem.cost)

    def one_mode(arguments: tuple) -> T:
        eigenvalue, vector, rest = arguments
        beliefs, initial = problem.dynamics.beliefs @ vector, problem.initial @ vector
        dynamics = with_fields(problem.dynamics, coupling=eigenvalue.reshape(1, 1), beliefs=beliefs[:, None])
        mode = with_fields(problem, dynamics=dynamics, initial=initial[:, None], cost=cost)
        return function(mode, *rest)

    # One after another: that saves memory and half the tracing, and vmap is no faster.
    return jax.lax.map(one_mode, (eigenvalues, basis.T, per_mode))


def lift_tiles(problem: Problem, entries: Float[Array, "m *shape"]) -> Float[Array, "*shape m m"]:
    """The m × m tile V diag(entry in each mode) Vᵀ, for each entry of a matrix."""
    _, basis = mode_basis(problem)
    return jnp.tensordot(entries, basis.T[:, :, None] * basis.T[:, None, :], axes=(0, 0))


def by_modes(modal: Callable[..., T], general: Callable[..., T], problem: Problem, *arguments: Any) -> T:
    """Calls `modal` if the problem is separable and `general` if not; both give the same result.

    Where the topic data is traced the choice is made at run time. Derivatives with respect to it
    always use `general`, since a perturbation of C or of one topic's weight mixes the modes.
    """
    if not _has_modes(problem) or is_concrete(_topic_data(problem)):
        return (modal if is_separable(problem) else general)(problem, *arguments)
    return _at_run_time(problem, arguments, modal=modal, general=general)


@eqx.filter_custom_jvp
def _at_run_time(problem: Problem, arguments: tuple, *, modal: Callable, general: Callable) -> Any:
    return _branch(problem, arguments, modal, general)


@_at_run_time.def_jvp
def _at_run_time_jvp(primals: tuple, tangents: tuple, *, modal: Callable, general: Callable) -> tuple:
    problem, moved = primals[0], tangents[0]
    mixing = [getattr(moved.cost, term) for term in _topic_terms(problem)]
    mixes_modes = bool(jax.tree.leaves((moved.dynamics.coupling, mixing)))

    def route(problem: Problem, arguments: tuple) -> Any:
        return general(problem, *arguments) if mixes_modes else _branch(problem, arguments, modal, general)

    return eqx.filter_jvp(route, primals, tangents)


def _branch(problem: Problem, arguments: tuple, modal: Callable, general: Callable) -> Any:
    separable = _separable(jnp, *_topic_data(problem))
    return jax.lax.cond(separable, lambda: modal(problem, *arguments), lambda: general(problem, *arguments))


def _has_modes(problem: Problem) -> bool:
    """A user's dynamics may treat topics in any way, and a response weighs them together."""
    return problem.topics > 1 and type(problem.dynamics) is Dynamics and not problem.dynamics.has_response


def _topic_terms(problem: Problem) -> list[str]:
    return [term for term in ENTRYWISE_TERMS if getattr(problem.cost, term).shape[1:] not in ((), (1,))]


def _topic_data(problem: Problem) -> list[Array]:
    return [problem.dynamics.coupling, *(getattr(problem.cost, term) for term in _topic_terms(problem))]


def _separable(xp: Any, coupling: Any, *weights: Any) -> Any:
    same = [xp.all(weight == weight[:, :1]) for weight in weights]
    return xp.all(xp.array([xp.all(xp.abs(coupling - coupling.T) <= 1e-15), *same]))

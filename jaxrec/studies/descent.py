"""Gradient descent that keeps its best step, turns back from a failure, and resumes from a checkpoint."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxrec._guards import check_whole
from jaxrec._progress import progress_bar
from jaxrec.errors import InputError
from jaxrec.studies.checkpoint import Checkpoint

_PATIENCE = 20
_HALVINGS = 6
_REHEARSED_STEPS = 3


class Search(eqx.Module):
    """The state of a search.

    Attributes:
        warm: whatever the next evaluation may start from.
        record: the value to beat by the tolerance, and `waited` the steps since it was set.
    """

    position: Any
    optimizer: Any
    warm: Any
    best: Any
    best_value: Float[Array, ""]
    record: Float[Array, ""]
    waited: Int[Array, ""]
    halvings: Int[Array, ""]

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.halvings >= _HALVINGS


class AbstractDescent(eqx.Module):
    """Everything about a search that does not change."""

    tolerance: eqx.AbstractVar[float]
    optimizer: eqx.AbstractVar[optax.GradientTransformation]

    @abc.abstractmethod
    def step(self, search: Search) -> tuple[Search, tuple[Array, ...]]:
        """The next state, from `advanced`, and a row of the history."""

    def projected(self, position: Any) -> Any:
        """The nearest position that is allowed."""
        return position

    def start_at(self, position: Any, warm: Any) -> Search:
        unknown, zero = jnp.array(jnp.inf, float), jnp.array(0, int)
        return Search(position, self.optimizer.init(position), warm, position, unknown, unknown, zero, zero)

    def advanced(
        self, search: Search, value: Array, gradient: Any, function: Callable, trusted: Any = True
    ) -> tuple[Search, Array]:
        """The next state, whose `warm` is unchanged, and whether this value counts.

        Args:
            function: the objective, for an optimizer that searches along a line.
            trusted: false if the value is too inexact to be kept as the best.
        """
        updates, optimizer = self._update(value, gradient, search.optimizer, search.position, function)
        scale = 0.5**search.halvings
        moved = jax.tree.map(
            lambda old, move: (old + scale * move).astype(old.dtype), search.position, updates
        )
        failed = ~jnp.isfinite(value) | ~jnp.isfinite(optax.tree.norm(gradient))
        sound = ~failed & trusted
        improved = sound & (value < search.best_value)
        beaten = sound & (value + self.tolerance * jnp.abs(value) < search.record)
        waited = jnp.where(beaten, 0, search.waited + 1)
        # After a failure or a long wait, the search goes on from its best point with shorter steps.
        halve = (waited >= _PATIENCE) | failed
        after = Search(
            optax.tree.where(halve & ~improved, search.best, self.projected(moved)),
            optax.tree.where(failed, search.optimizer, optimizer),
            search.warm,
            optax.tree.where(improved, search.position, search.best),
            jnp.where(improved, value, search.best_value),
            jnp.where(beaten, value, search.record),
            jnp.where(halve, 0, waited),
            search.halvings + halve,
        )
        return after, sound

    def rehearsal(self, like: Any) -> list[float]:
        """How far the optimizer's first steps go on a quadratic, which tells one optimizer from another."""

        def quadratic(position: Any) -> Array:
            return optax.tree.norm(position, squared=True)

        position, lengths = jax.tree.map(lambda values: 1 + values, like), []
        state = self.optimizer.init(position)
        for _ in range(_REHEARSED_STEPS):
            updates, state = self._update(
                *jax.value_and_grad(quadratic)(position), state, position, quadratic
            )
            position = optax.apply_updates(position, updates)
            lengths.append(float(optax.tree.norm(updates)))
        return lengths

    def _update(self, value: Array, gradient: Any, state: Any, position: Any, function: Callable) -> tuple:
        return optax.with_extra_args_support(self.optimizer).update(
            gradient, state, position, value=value, grad=gradient, value_fn=function
        )


def check_settings(optimizer: Any, max_steps: Any, tolerance: Any) -> None:
    check_whole(max_steps, "max_steps", 1)
    if not tolerance > 0:
        raise InputError(f"must be positive, not {tolerance}.", argument="tolerance")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an Optax optimizer, such as optax.adam(0.1), not {optimizer!r}.")


def descend(
    step: Callable[[Search], tuple[Search, tuple]],
    first: Search,
    store: Checkpoint,
    max_steps: int,
    title: str,
    progress: Any,
) -> tuple[Search, list[list[float]]]:
    """The last state, and the rows of the history."""
    search, rows = store.load(first)
    with progress_bar(title, progress, "step {}, best {:.6g}".format) as report:
        try:
            while not search.finished and len(rows) < max_steps:
                after, row = step(search)
                search, rows = after, [*rows, [float(entry) for entry in row]]
                store.save_now_and_then(search, rows)
                report(len(rows), float(search.best_value))
        finally:
            if rows:
                store.save(search, rows)
    return search, rows

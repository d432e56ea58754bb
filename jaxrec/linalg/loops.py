"""A while loop that can be differentiated in reverse, which JAX's own cannot."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

State = TypeVar("State")


def bounded_while(
    unfinished: Callable[[State], Bool[Array, ""]],
    step: Callable[[State], State],
    state: State,
    levels: int,
    base: int = 10,
) -> State:
    """At most base ** levels steps, as nested scans that are skipped once all is finished.

    A gradient stores `base` states for each level, and computes the others again.
    """

    def advance(old: State) -> State:
        if levels > 1:
            return bounded_while(unfinished, step, old, levels - 1, base)
        wanted = unfinished(old)
        return jax.tree.map(lambda after, before: jnp.where(wanted, after, before), step(old), old)

    @jax.checkpoint
    def unless_finished(old: State, _: None) -> tuple[State, None]:
        return jax.lax.cond(_in_any_member(unfinished(old)), advance, lambda same: same, old), None

    return jax.lax.scan(unless_finished, state, length=base)[0]


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole batch, since under `vmap` a conditional would otherwise skip nothing."""
    return condition


@_in_any_member.def_vmap
def _over_batch(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return _in_any_member(conditions.any()), False

"""Anything that users give as a policy, checked and in the one form that a loop takes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrec._snapshot import Snapshot, snapshot
from jaxrec.errors import InputError
from jaxrec.model.controller import Controller, check_same_agents
from jaxrec.model.policy import AbstractPolicy, Memoryless
from jaxrec.model.problem import Problem


class Affine(Memoryless):
    """A `Controller`, as a loop holds it."""

    function: Controller

    @property
    def affine_part(self) -> Controller:
        return self.function


class Exercised(eqx.Module):
    """Calls each method of a policy with a state, so that one trace shows all its code and shapes."""

    policy: AbstractPolicy

    def __call__(self, opinions: Array) -> tuple:
        state, time = self.policy.start(opinions), opinions.sum()
        state = jax.tree.map(lambda part: jnp.asarray(part, opinions.dtype), state)
        wish = jnp.asarray(self.policy.recommend(time, opinions, state))
        return wish, state, self.policy.rate(time, opinions, opinions, state)


def checked_policy(problem: Problem, policy: Any) -> tuple[AbstractPolicy, Snapshot | None]:
    """The policy, and what tells its code from any other."""
    if isinstance(policy, Controller):
        check_same_agents(problem, policy)
        return policy if isinstance(policy, AbstractPolicy) else Affine(policy), None
    if isinstance(policy, AbstractPolicy):
        return _with_state(problem, policy)
    if not callable(policy) or isinstance(policy, type):
        raise InputError(
            "A policy must be a jaxrec.Controller, such as design.controller, a jaxrec.AbstractPolicy, or a "
            f"function from opinions to recommendations, not {type(policy).__name__}."
        )
    found, result = snapshot(policy, problem.initial, "controller", "the opinions")
    if getattr(result, "shape", None) != problem.initial.shape:
        raise InputError(
            f"The controller must return one array of agents × topics, {problem.initial.shape}, "
            f"not {getattr(result, 'shape', type(result).__name__)}."
        )
    return Memoryless(found.function), found


def _with_state(problem: Problem, policy: AbstractPolicy) -> tuple[AbstractPolicy, Snapshot | None]:
    found, (wish, state, rate) = snapshot(Exercised(policy), problem.initial, "policy", "the opinions")
    if wish.shape != problem.initial.shape:
        raise InputError(f"recommend must return agents × topics, {problem.initial.shape}, not {wish.shape}.")
    wanted, given = (jax.tree.map(lambda part: getattr(part, "shape", ()), tree) for tree in (state, rate))
    if wanted != given:
        raise InputError(f"rate must return the shape of the state that start gives, {wanted}, not {given}.")
    return found.function.policy, found  # type: ignore[attr-defined]

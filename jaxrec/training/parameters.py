"""Which numbers of a policy are trained."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.network import Network
from jaxrec.model.platform import Platform
from jaxrec.model.problem import Problem
from jaxrec.policies.aimed_policy import NudgePolicy
from jaxrec.policies.shared_network import SharedNetwork

# A policy may hold these, but they describe the world and are not its to change.
_FIXED = Problem, Dynamics, Network, Platform, TiledMatrix


def places_of(policy: Any) -> tuple[int, ...]:
    """The numbers of the leaves to train."""
    ours = (Controller, SharedNetwork, *_FIXED)
    marks = jax.tree.map(_marks, policy, is_leaf=lambda node: isinstance(node, ours))
    return tuple(place for place, mark in enumerate(jax.tree.leaves(marks)) if mark)


def _marks(node: Any) -> Any:
    nothing = jax.tree.map(lambda _: False, node)
    if isinstance(node, SharedNetwork):
        return eqx.tree_at(lambda policy: jax.tree.leaves(policy.layers), nothing, replace_fn=lambda _: True)
    if isinstance(node, Controller):
        return eqx.tree_at(_of_controller, nothing, replace_fn=lambda _: True)
    return nothing if isinstance(node, _FIXED) else eqx.is_inexact_array(node)


def _of_controller(policy: Any) -> list[Any]:
    return [
        policy.feedback.values,
        policy.offset,
        *([policy.aim.nudge] if isinstance(policy, NudgePolicy) else []),
    ]


def joined(policy: Any, places: tuple[int, ...], arrays: list[Any]) -> Any:
    """The policy with these arrays as its leaves of these numbers."""
    leaves, structure = jax.tree.flatten(policy)
    for place, array in zip(places, arrays, strict=True):
        leaves[place] = array
    found = jax.tree.unflatten(structure, leaves)
    return jax.tree.map(_without_padding, found, is_leaf=lambda node: isinstance(node, TiledMatrix))


def _without_padding(node: Any) -> Any:
    """A sparse gain keeps its pattern."""
    if not isinstance(node, TiledMatrix) or node.pattern.is_identity:
        return node
    return node.with_values(jnp.where(node.pattern.filled, node.values.T, 0).T)

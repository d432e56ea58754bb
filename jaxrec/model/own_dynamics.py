"""What can be known of a subclass of the dynamics: whether it is linear, and whether it has changed."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrec._snapshot import Snapshot, snapshot
from jaxrec._tracing import is_concrete
from jaxrec.model.dynamics import Dynamics
from jaxrec.programs.compiled import compiled
from jaxrec.programs.room import release_programs

_KEPT_CODES = 64
_last_codes: dict[Hashable, Hashable] = {}


def linearity(dynamics: Dynamics) -> bool | None:
    """Whether the linear plant is the whole of the dynamics; None if traced values leave that open."""
    if dynamics.has_response or dynamics.overrides("__call__", "push", "unsteered"):
        return False
    if not dynamics.overrides("drift", "drift_matrix"):
        return True
    if not is_concrete(dynamics):
        return None
    with jax.core.eval_context():
        # A drift may be linear only near zero, or only far from it.
        scales = np.reshape([1e-2, 1, 1e2], (3, 1, 1))
        points = scales * np.random.default_rng(0).normal(size=(3, *dynamics.beliefs.shape))
        own, by_matrix = map(np.asarray, _drifts(dynamics, points.astype(dynamics.beliefs.dtype)))
    sizes = np.abs(by_matrix).max((1, 2), keepdims=True)
    return bool(np.all(np.abs(own - by_matrix) <= np.finfo(own.dtype).eps ** 0.5 * sizes))


@compiled
def _drifts(dynamics: Dynamics, points: Any) -> tuple[Array, Array]:
    return jax.vmap(dynamics.drift)(points), jax.vmap(dynamics.drift_matrix().__matmul__)(points)


def _exercise(dynamics: Dynamics, point: tuple[Array, Array]) -> tuple:
    """Calls all that a subclass overrides."""
    others = [
        getattr(dynamics, name)() for name in ("drift_matrix", "equilibrium") if dynamics.overrides(name)
    ]
    return dynamics(*point), dynamics.drift(point[0]), dynamics.forcing, dynamics.responsiveness, others


def code_of(dynamics: Dynamics) -> Snapshot:
    """Tells what a subclass computes now from anything else."""
    point = dynamics.beliefs, dynamics.beliefs
    return snapshot(eqx.Partial(_exercise, dynamics), point, "dynamics", "the pair z, w")[0]


def forget_stale_programs(dynamics: Dynamics) -> None:
    """Programs are kept by class, so they must go if a variable that the subclass reads has changed."""
    leaves, structure = jax.tree.flatten(dynamics)
    kind, code = (structure, *map(np.shape, leaves)), code_of(dynamics).program
    if _last_codes.setdefault(kind, code) != code or len(_last_codes) > _KEPT_CODES:
        release_programs()
        _last_codes.clear()
        _last_codes[kind] = code

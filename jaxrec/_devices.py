"""Spreading a batch over every device of every process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()

_connected = False


def connect() -> None:
    """Opens every channel between the processes, at once.

    A channel's first use waits only 30 s for the others, who could be compiling for longer than that.
    """
    global _connected
    if not _connected and jax.process_count() > 1:
        _connected = True
        with jax.core.eval_context():
            ones = distribute(np.ones(jax.device_count(), np.float32))
            exchange = on_each_device(
                lambda part: jax.lax.psum(part, AXIS) + jax.lax.all_gather(part, AXIS)[0]
            )
            from_first_process(least_of_all(collect(jax.jit(exchange)(ones)).min()))


def mesh() -> Mesh:
    connect()
    return Mesh(np.array(jax.devices()), (AXIS,))


def on_each_device(
    function: Callable[..., Any], in_specs: Any = SPLIT, out_specs: Any = SPLIT
) -> Callable[..., Any]:
    """`function`, run by each device on its own part of the leading axes."""
    return jax.shard_map(function, mesh=mesh(), in_specs=in_specs, out_specs=out_specs, check_vma=False)


def distribute(tree: Any, spec: PartitionSpec = SPLIT) -> Any:
    """Global arrays from values that every process has in full."""
    sharding = NamedSharding(mesh(), spec)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__),
        tree,
    )


def collect(tree: Any) -> Any:
    """The inverse of `distribute`: NumPy arrays, in full, on every process."""
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(np.asarray, tree)


def from_first_process(tree: Any) -> Any:
    """The first process's values, on all. The others pass anything of the same shapes."""
    if jax.process_count() > 1:
        tree = multihost_utils.broadcast_one_to_all(tree)
    return jax.tree.map(np.asarray, tree)


def least_of_all(value: float) -> float:
    """The least of every process's value."""
    return np.min(multihost_utils.process_allgather(np.float32(value))) if jax.process_count() > 1 else value

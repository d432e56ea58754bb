"""How many points of a sweep are computed together, from the memory that is really free."""

import os
from typing import NamedTuple

import jax
import numpy as np

from jaxrec import _devices
from jaxrec._memory import free_memory
from jaxrec.studies.sweep_program import PointProgram

# The shares of the free memory for the points at work, and for a chunk's results.
_WORK_SHARE, _RESULT_SHARE = 0.5, 0.05
# On a CPU, a batch beyond the size of a cache is only slower.
_CACHE_BYTES = 4e6
_LARGEST_BATCH, _BATCHES_IN_CHUNK, _MOST_THREADS = 65_536, 16, 8


class Sizes(NamedTuple):
    """A `batch` is vmapped on each device by each of the `threads`, and a `chunk` is saved at once."""

    batch: int
    threads: int
    chunk: int


def sweep_sizes(program: PointProgram) -> Sizes:
    """The same in every process of a job, as suits the device with the least room."""
    on_cpu, devices = jax.default_backend() == "cpu", jax.device_count()
    free = float(_devices.least_of_all(min(map(free_memory, jax.local_devices()))))
    fitting = max(int(_WORK_SHARE * free // program.working_bytes), 1)
    threads = 1
    if on_cpu and jax.process_count() == 1 and program.is_small:
        # XLA keeps small matrices on one core.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = max(min(cores // devices, fitting, _MOST_THREADS), 1)
    largest = _CACHE_BYTES // program.working_bytes if on_cpu else _LARGEST_BATCH
    most = min(largest, -(-program.grid.size // devices))
    batch = int(np.clip(fitting // threads, 1, max(most, 1)))
    unit = batch * devices * threads
    wanted = min(_BATCHES_IN_CHUNK if program.is_small else 1, -(-program.grid.size // unit))
    room = _RESULT_SHARE * free * devices // (unit * program.result_bytes)
    return Sizes(batch, threads, unit * int(np.clip(room, 1, wanted)))

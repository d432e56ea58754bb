"""Computing a chunk of a sweep: in batches on every device if it can be traced, or point by point."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrec import _devices
from jaxrec._threads import one_blas_thread, result_of
from jaxrec._warnings import collected
from jaxrec.errors import ConvergenceError, InputError, TooLargeError
from jaxrec.programs import room
from jaxrec.programs.compiled import compiler_options, put_together, take_apart
from jaxrec.studies.checkpoint import fingerprint
from jaxrec.studies.sweep_grid import NETWORK
from jaxrec.studies.sweep_program import PointProgram
from jaxrec.studies.sweep_sizes import Sizes, sweep_sizes
from jaxrec.synthesis.design import Status

Results = dict[str, np.ndarray]

_SWEEPS_KEPT, _PROGRAMS_KEPT, _ENSEMBLE_BATCHES = 4, 16, 4
# On a CPU, fewer points than this run as fast one after another, and compile in two thirds of the time.
_LEAST_VMAPPED = 8
# The points between two saves, where they go one by one.
_SINGLE_POINTS = 8

# By the kind of sweep, so that another of that kind does not compile.
_compiled: dict[str, list["_Compiled"]] = {}
room.on_release(_compiled.clear)


class _Compiled(NamedTuple):
    """A program for a fixed number of points. `key` says which graphs it serves."""

    executable: Callable
    key: Any


def runner_for(program: PointProgram, chunk: int | None) -> tuple[Callable[[int], Callable], int]:
    """What makes a function from points to results, for a size of chunk; and the size that is wanted."""
    if program.grid.on_platform:
        # Agents are chosen and stability is proved on the host.
        if jax.process_count() > 1:
            raise InputError("A sweep on a platform runs in one process. Give each machine its own values.")
        return lambda _: partial(_one_by_one, program), int(chunk or _SINGLE_POINTS)
    sizes = sweep_sizes(program)
    # A chunk that was sized for a larger machine is computed in pieces.
    wanted = int(chunk or sizes.chunk)
    return lambda size: Batches(program, sizes._replace(chunk=min(size, sizes.chunk))), wanted


def _one_by_one(program: PointProgram, points: np.ndarray) -> Results:
    def result(point: int) -> Results:
        values, graphs = program.grid.at(point), program.grid.ensemble
        try:
            return program(values, program.setting_of(graphs[values.pop(NETWORK)]) if graphs else None)
        except TooLargeError:
            raise
        except (InputError, ConvergenceError) as error:
            return program.blank(Status.ILL_POSED if isinstance(error, InputError) else Status.UNSOLVED)

    with collected():  # the status says as much
        results = [result(point) for point in points]
    return {name: np.stack([one[name] for one in results]) for name in results[0]}


def over_points(point: Callable, batch: int) -> jax.stages.Wrapped:
    """`point(values, arrays)`, vmapped in batches and sharded."""
    least = _LEAST_VMAPPED if jax.default_backend() == "cpu" else 2
    mapped = partial(jax.lax.map, lambda inputs: point(*inputs), batch_size=batch if batch >= least else None)
    return jax.jit(_devices.on_each_device(mapped))


class Batches:
    """Maps a range of a sweep's points to their results."""

    def __init__(self, program: PointProgram, sizes: Sizes) -> None:
        self._program, self._grid, self._sizes = program, program.grid, sizes
        unit = sizes.batch * jax.device_count()
        # Graphs of other sizes split a chunk among programs, so those take few points at a time.
        batches = -(-sizes.chunk // (unit * sizes.threads))
        batches = min(batches, _ENSEMBLE_BATCHES) if self._grid.ensemble else batches
        self._points, self._graphs = unit * batches, self._grid.ensemble or ()
        shapes = {key: axis.shape[1:] for key, axis in self._grid.axes.items()}
        key = fingerprint((program.identity, shapes, sizes.batch, self._points))
        if key not in _compiled and len(_compiled) >= _SWEEPS_KEPT:
            del _compiled[next(iter(_compiled))]
        self._known = _compiled.setdefault(key, [])

    def __call__(self, points: np.ndarray) -> Results:
        groups, known = defaultdict(list), {}
        for place, graph in enumerate(self._grid.at(points).get(NETWORK, np.full(len(points), -1)).tolist()):
            if graph not in known:
                known[graph] = self._fit(graph)
            groups[known[graph][0]].append((place, known[graph][1]))
        pieces = [
            (executable, members[start : start + self._points])
            for executable, members in groups.items()
            for start in range(0, len(members), self._points)
        ]
        run = jax.enable_x64(jax.config.read("jax_enable_x64"))(lambda piece: self._run(points, *piece))
        with one_blas_thread(self._sizes.threads > 1), ThreadPoolExecutor(self._sizes.threads) as pool:
            parts = [result_of(future) for future in [pool.submit(run, piece) for piece in pieces]]
        order = np.argsort([place for _, members in pieces for place, _ in members])
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    def _run(self, points: np.ndarray, executable: Callable, members: list[tuple[int, list]]) -> Results:
        # Copies of the last point fill the piece up.
        places, arrays = zip(*members, *members[-1:] * (self._points - len(members)), strict=True)
        inputs = self._values(points[list(places)]), list(map(np.stack, zip(*arrays, strict=True)))
        # Within one process, compiled code takes host arrays several times faster than we could place them.
        inputs = _devices.distribute(inputs) if jax.process_count() > 1 else inputs
        results = _devices.collect(executable(inputs))
        return {name: values[: len(members)] for name, values in results.items()}

    def _values(self, points: Any) -> dict[str, np.ndarray]:
        return {key: value for key, value in self._grid.at(points).items() if key != NETWORK}

    def _fit(self, graph: int) -> tuple[Callable, list]:
        """The program for a graph, where −1 is the scenario's own, and the graph's arrays."""
        try:
            setting = None if graph < 0 else self._program.setting_of(self._graphs[graph])
        except InputError as error:
            raise type(error)(f"{self._grid.ensemble.name(graph)} cannot be swept. {error}") from None  # type: ignore[union-attr]
        skeleton, dynamic = take_apart(setting)
        arrays, tree = jax.tree.flatten(dynamic)
        arrays = [np.asarray(array) for array in arrays]
        # A user's code that reads the graph on the host makes this equal to no other graph's.
        key = skeleton, tree, [(array.shape, array.dtype) for array in arrays]
        for compiled in self._known:
            if compiled.key == key:
                return compiled.executable, arrays

        def point(values: dict, leaves: list) -> Any:
            return self._program(values, put_together(skeleton, jax.tree.unflatten(tree, leaves)))

        room.note_program()
        room.make_room()
        example = self._values(0), arrays
        stacked = jax.tree.map(lambda array: np.broadcast_to(array, (self._points, *array.shape)), example)
        lowered = over_points(point, self._sizes.batch).lower(_devices.distribute(stacked))
        executable = lowered.compile(compiler_options(self._program.is_small))
        self._known[:] = [*self._known[1 - _PROGRAMS_KEPT :], _Compiled(executable, key)]
        return executable, arrays

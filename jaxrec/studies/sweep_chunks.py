"""Computing a chunk of a sweep: on every device, and for each graph with the program that fits it."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxrec import _devices
from jaxrec._memory import memory_limit
from jaxrec._threads import one_blas_thread, result_of
from jaxrec.errors import InputError
from jaxrec.model.dynamics import Dynamics
from jaxrec.programs import room
from jaxrec.programs.compiling import Level, compiler_options, in_background
from jaxrec.programs.recording import Plan, inlining, record
from jaxrec.programs.trees import put_together, signature, take_apart
from jaxrec.studies.checkpoint import fingerprint
from jaxrec.studies.sweep_grid import NETWORK
from jaxrec.studies.sweep_program import PointProgram
from jaxrec.studies.sweep_sizes import Sizes

Results = dict[str, np.ndarray]

_SWEEPS_KEPT, _ENSEMBLE_BATCHES = 4, 4
# On a CPU, fewer points than this run as fast one after another, and compile in two thirds of the time.
_LEAST_VMAPPED = 8
# The share of the memory that may hold graphs' index arrays, and about how many bytes those have an edge.
_PLANNED_SHARE, _EDGE_BYTES = 0.05, 400
# For a program that holds its graph: if no key varies either, this alone tells it the number of points.
_NO_ARRAYS = [np.zeros(())]

# By the kind of sweep, so that another of that kind does not compile.
_compiled: dict[str, list["_Compiled"]] = {}
room.holders.append(_compiled)


@dataclass(frozen=True, eq=False)
class _Compiled:
    """A program for a fixed number of points, from their values and their graphs' arrays.

    Attributes:
        key, plan: which graphs it serves, and how their arrays are found.
    """

    executable: Future
    points: int
    key: Any = None
    plan: Plan | None = None


def over_points(point: Callable, batch: int) -> jax.stages.Wrapped:
    """`point(values, arrays)`, vmapped in batches and sharded."""
    least = _LEAST_VMAPPED if jax.default_backend() == "cpu" else 2
    mapped = partial(jax.lax.map, lambda inputs: point(*inputs), batch_size=batch if batch >= least else None)
    return jax.jit(_devices.on_each_device(mapped))


class Chunks:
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
        self._shareable = type(program.scenario.problem.dynamics) is Dynamics
        edges = max((graph.edges.capacity for graph in self._graphs), default=1)
        self._kept = max(int(_PLANNED_SHARE * memory_limit() / (_EDGE_BYTES * edges)), 1)
        self._for_graph = lru_cache(self._kept)(self._fit)

    def __call__(self, points: np.ndarray) -> Results:
        graphs = self._grid.at(points).get(NETWORK, np.full(len(points), -1)).tolist()
        groups = defaultdict(list)
        for place, graph in enumerate(graphs):
            compiled, arrays = self._for_graph(graph)
            groups[compiled].append((place, arrays))
        for graph in range(max(graphs) + 1, min(len(self._graphs), max(graphs) + self._kept // 2)):
            if all(compiled.executable.done() for compiled in groups) or not self._shareable:
                break
            self._for_graph(graph)  # rather than wait for the compiler
        pieces = [
            (compiled, members[start : start + compiled.points])
            for compiled, members in groups.items()
            for start in range(0, len(members), compiled.points)
        ]
        run = jax.enable_x64(jax.config.read("jax_enable_x64"))(lambda piece: self._run(points, *piece))
        with one_blas_thread(self._sizes.threads > 1), ThreadPoolExecutor(self._sizes.threads) as pool:
            parts = [result_of(future) for future in [pool.submit(run, piece) for piece in pieces]]
        order = np.argsort([place for _, members in pieces for place, _ in members])
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    def _run(self, points: np.ndarray, compiled: _Compiled, members: list[tuple[int, list]]) -> Results:
        # Copies of the last point fill the piece up.
        places, arrays = zip(*members, *members[-1:] * (compiled.points - len(members)), strict=True)
        inputs = (
            self._values(points[list(places)]),
            [np.stack(column) for column in zip(*arrays, strict=True)],
        )
        # Within one process, compiled code takes host arrays several times faster than we could place them.
        inputs = _devices.distribute(inputs) if jax.process_count() > 1 else inputs
        results = _devices.collect(result_of(compiled.executable)(inputs))
        return {name: values[: len(members)] for name, values in results.items()}

    def _values(self, points: Any) -> dict[str, np.ndarray]:
        return {key: value for key, value in self._grid.at(points).items() if key != NETWORK}

    def _fit(self, graph: int) -> tuple[_Compiled, list]:
        """The program for a graph, where −1 is the scenario's own, and the graph's arrays."""
        if graph < 0:
            return self._alone(None, ()), _NO_ARRAYS
        try:
            setting = self._program.setting_of(self._graphs[graph])
        except InputError as error:
            raise type(error)(f"{self._grid.ensemble.name(graph)} cannot be swept. {error}") from None  # type: ignore[union-attr]
        if self._shareable:
            try:
                return self._shared(setting)
            except Exception:
                # A user's method may read the graph on the host. If its fault is another, that shows below.
                if self._program.is_ours:
                    raise
                self._shareable = False
        return self._alone(fingerprint(setting), (setting,)), _NO_ARRAYS

    def _alone(self, key: str | None, setting: tuple) -> _Compiled:
        for compiled in self._known:
            if compiled.key == key:
                return compiled
        compiled = self._compile(lambda values, _: self._program(values, *setting), _NO_ARRAYS, key)
        self._known[:] = [compiled]
        return compiled

    def _shared(self, setting: tuple) -> tuple[_Compiled, list]:
        numbers: dict[Any, int] = {}
        values = self._values(0)
        form, arrays = take_apart((values, setting), numbers)
        key, own = (form, signature(arrays)), len(values)
        for compiled in self._known:
            if compiled.key == key and compiled.plan and (found := compiled.plan.follow(list(numbers))):
                return compiled, [*arrays[own:], *found[0]]
        recording = record(lambda arguments: self._program(*arguments), form, arrays, list(numbers))
        arrays = [*arrays[own:], *recording.plan.follow(list(numbers))[0]]  # type: ignore[index]

        def point(given: dict, graph: list) -> Any:
            return put_together(recording.result, iter(recording(*map(given.get, values), *graph)), [])

        self._known.append(compiled := self._compile(point, arrays, key, recording.plan))
        return compiled, arrays

    def _compile(self, point: Callable, arrays: list, key: Any, plan: Plan | None = None) -> _Compiled:
        room.make_room()
        stacked = jax.tree.map(
            lambda array: np.broadcast_to(array, (self._points, *array.shape)), (self._values(0), arrays)
        )
        with inlining():
            lowered = over_points(point, self._sizes.batch).lower(_devices.distribute(stacked))
        # On small matrices the time goes to LAPACK, and more optimization only takes longer to compile.
        options = compiler_options(Level.LIGHT if self._program.is_small else Level.FULL)
        return _Compiled(in_background(partial(lowered.compile, options)), self._points, key, plan)

"""Sweeps: one compiled program, batched over a grid, run in chunks on every device."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxrec import _devices
from jaxrec._guards import check_whole
from jaxrec._memory import require_memory
from jaxrec._progress import progress_bar
from jaxrec._warnings import collected, warn
from jaxrec.analysis.steady_state import steady_state
from jaxrec.errors import ConvergenceError, InputError
from jaxrec.model.assumptions import check_coupling
from jaxrec.model.problem import Problem, check_problem
from jaxrec.studies.checkpoint import fingerprint
from jaxrec.studies.scenario import Scenario, as_scenario, with_methods_for_platform
from jaxrec.studies.sweep_chunks import runner_for
from jaxrec.studies.sweep_folder import SweepFolder
from jaxrec.studies.sweep_grid import DISTURBANCE, NETWORK, Grid
from jaxrec.studies.sweep_program import COLUMNS, PLATFORM_COLUMNS, PointProgram
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.methods.registry import Method, check_honoured, names_of, resolve_methods

# Naming the culprit takes the host a few milliseconds a point.
_EXPLAINED_POINTS = 1000


def sweep(
    scenario: Scenario | Problem,
    values: Mapping[str, Any],
    methods: Sequence[Method] | None = None,
    *,
    metrics: Mapping[str, Callable[[Array, Array], Any]] | None = None,
    trajectories: bool = False,
    folder: str | PathLike | None = None,
    chunk: int | None = None,
    progress: bool | Callable[[int, int], None] = True,
) -> pd.DataFrame:
    """Designs and simulates afresh at every point of a grid, with the native solver.

    Args:
        scenario: what is varied. A bare problem gets the default structure and a free split.
        values: for each scenario key, such as `cost.polarization`, its values; all combinations are run.
            Values may be arrays, as for `model.initial`, `model.beliefs` and `network.weights`.
            Those of `network` are graphs on the scenario's agents, such as `random_networks` gives.
        methods: names, your own `AbstractMethod`s or `Given` policies; the scenario's by default.
        metrics: further columns by name, each a JAX function from the opinions and recommendations at the
            horizon to one number.
        trajectories: whether to keep a column `opinions`, each of samples × agents × topics.
        folder: where to keep finished chunks, from which the same sweep resumes, and `sweep.csv`.
        chunk: the points computed between saves; by default what suits the memory.
        progress: whether to show a bar on standard error, or a function of the points done and in all.

    Returns:
        A row for each point and method. A point that fails has `converged` false and a `reason`.

    Example:
        table = jaxrec.sweep(problem, {"cost.polarization": [0, 1, 2]}, ["riccati"], progress=False)
    """
    scenario = as_scenario(scenario)
    resists = scenario.problem.dynamics.has_response
    check_problem(scenario.problem, linear=not resists, ideal=False)
    if scenario.goal is not None:
        raise InputError(
            "A sweep does not meet goals. Put the weights that jaxrec run finds into [cost] instead."
        )
    grid = Grid(scenario.problem, values)
    scenario = with_methods_for_platform(scenario, grid.on_platform or resists)
    usable, metrics = _usable_methods(scenario, methods, grid), _checked_metrics(metrics, grid)
    program = PointProgram(scenario, grid, usable, bool(trajectories), metrics)
    if DISTURBANCE in grid.axes and not any(method.takes_disturbance for method in program.methods):
        raise InputError(f"None of {', '.join(program.names)} depends on {DISTURBANCE}. Add h2 or polished.")
    check_whole(1 if chunk is None else chunk, "chunk", 1)
    remedy = "Use fewer points, or keep no trajectories."
    require_memory(3 * grid.size * program.result_bytes, "The sweep's result", remedy)
    (runner, chunk), store, identity = runner_for(program, chunk), None, program.identity
    if folder is not None and jax.process_index() == 0:
        graphs = [(list(grid.ensemble), dict(grid.ensemble.parameters))] if grid.ensemble else []
        store = SweepFolder(Path(folder), fingerprint((identity, list(grid.axes.items()), *graphs)), chunk)
    chunk = int(_devices.from_first_process(chunk if store is None else store.chunk))
    compute, results = runner(chunk), []
    with progress_bar("Sweeping", progress, "{:,} of {:,} points".format) as report:
        for number, first in enumerate(range(0, grid.size, chunk)):
            points = np.arange(first, min(first + chunk, grid.size))
            saved = store and store.load(number, len(program.columns))
            resumed = bool(_devices.from_first_process(bool(saved)))
            if resumed:
                result = _devices.from_first_process(saved or program.blank(points=len(points)))
            else:
                result = compute(points)
            if store is not None and not resumed:
                store.save(number, result)
            results.append(result)
            report(first + len(points), grid.size)
    table = _table(program, jax.tree.map(lambda *parts: np.concatenate(parts), *results))
    if store is not None:
        store.save_table(table)
    return table


def _checked_metrics(metrics: Any, grid: Grid) -> Mapping[str, Callable]:
    metrics = {} if metrics is None else metrics
    by_name = isinstance(metrics, Mapping) and all(isinstance(name, str) for name in metrics)
    if not by_name or not all(map(callable, metrics.values())):
        raise InputError(
            "metrics must give a function for each name, as in {'spread': lambda z, w: z.std()}."
        )
    taken = {*COLUMNS, *grid.labels(), "method", "converged", "reason", "file", "opinions"}
    for name in metrics.keys() & taken:
        raise InputError(f"The table already has a column {name!r}. Give that metric another name.")
    return metrics


def _usable_methods(
    scenario: Scenario, methods: Sequence[Method] | None, grid: Grid
) -> tuple[AbstractMethod, ...]:
    chosen = resolve_methods(scenario.methods if methods is None else methods)
    problem = scenario.problem.with_bound_platform() if grid.on_platform else scenario.problem
    check_honoured(problem, chosen.values())
    if refused := [name for name, method in chosen.items() if not method.traceable]:
        others = ", ".join(names_of(attrgetter("traceable")))
        raise InputError(f"A sweep cannot run the methods {refused}. Choose among {others}.")
    if scenario.solver != "native":
        warn(f"A sweep uses the native solver, not {scenario.solver}.", 3)
    return tuple(chosen.values())


def _table(program: PointProgram, result: dict[str, np.ndarray]) -> pd.DataFrame:
    grid, methods = program.grid, program.names
    status = result["status"]
    reasons = np.array(["" if code == Status.SUCCESS else code.reason for code in Status], object)[status]
    for points, reason in _broken_assumptions(grid, status):
        status[points], reasons[points] = Status.ILL_POSED, reason
    usable = status <= Status.UNSTABLE
    rows = np.where(usable[..., None], result["row"], np.nan).reshape(-1, len(program.columns))
    labels = {key: np.repeat(column, len(methods)) for key, column in grid.labels().items()}
    labels |= {"method": np.tile(methods, grid.size), "converged": status.ravel() == Status.SUCCESS}
    table = pd.DataFrame(
        labels | dict(zip(program.columns, rows.T, strict=True)) | {"reason": reasons.ravel()}
    )
    table = table.drop(columns=[] if grid.on_platform else list(PLATFORM_COLUMNS))
    if grid.ensemble and grid.ensemble.files:
        table["file"] = np.array(grid.ensemble.files)[table[NETWORK]]
    if program.trajectories:
        result["opinions"][~usable] = np.nan
        table["opinions"] = list(result["opinions"].reshape(-1, *result["opinions"].shape[2:]))
        table.attrs["agents"] = program.scenario.problem.agents
    return table


def _broken_assumptions(grid: Grid, status: np.ndarray) -> list[tuple[Any, str]]:
    """Points, and the assumption that they break. The device checks only what a design needs of C."""
    failed = np.flatnonzero((status >= Status.UNSOLVED).any(1))[:_EXPLAINED_POINTS]
    checks: list[tuple[Any, Callable]] = [(point, partial(_check_point, grid, point)) for point in failed]
    if (couplings := grid.axes.get("model.coupling")) is not None:
        which = np.unravel_index(np.arange(grid.size), grid.shape)[list(grid.axes).index("model.coupling")]
        checks += [(which == k, partial(check_coupling, np.atleast_2d(C))) for k, C in enumerate(couplings)]
    broken = []
    with collected():
        for points, check in checks:
            try:
                check()
            except InputError as error:
                broken.append((points, str(error)))
    return broken


def _check_point(grid: Grid, point: int) -> None:
    problem = grid.problem_at(grid.at(point))
    if grid.on_platform:
        with suppress(ConvergenceError):
            steady_state(problem)

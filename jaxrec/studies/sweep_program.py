"""One point of a sweep: design afresh, simulate, and reduce to numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._snapshot import snapshot
from jaxrec._tracing import with_fields, with_namespace
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.analysis.estimated_cost import PROBES, CostEstimate, estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.errors import InputError
from jaxrec.model.cost import ENTRYWISE_TERMS, TERMS, total_of
from jaxrec.model.modes import is_separable, map_modes, mode_basis
from jaxrec.model.network import Network
from jaxrec.model.own_dynamics import code_of, linearity
from jaxrec.model.problem import Problem
from jaxrec.model.response import name_of
from jaxrec.policies.checking import Exercised, checked_policy
from jaxrec.simulation.long_run import at_rest, long_run, tolerance_for
from jaxrec.simulation.loop import close_loop
from jaxrec.simulation.measures import measures
from jaxrec.simulation.options import Settings
from jaxrec.simulation.propagators import Request, propagate
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.studies.performance import at_best
from jaxrec.studies.scenario import Scenario
from jaxrec.studies.sweep_grid import DISTURBANCE, HORIZON, NETWORK, PLATFORM_KEYS, Grid
from jaxrec.synthesis.design import Design, Status
from jaxrec.synthesis.methods.base import AbstractMethod, Task
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import is_built_in
from jaxrec.synthesis.solvers.native import NativeSolver
from jaxrec.synthesis.synthesize import design_for

_RULES = ("neutral", "strength")
_FINAL = ("polarization", "disagreement", "engagement")
# Saved chunks hold them in this order, so a new one goes at the end.
COLUMNS = (
    *("exact_cost", "estimated_cost", "standard_error", "bound"),
    *TERMS,
    *(f"final_{name}" for name in _FINAL),
    *("long_run_cost", "best_cost", "total_cost", "weight_change"),
)
PLATFORM_COLUMNS = ("best_cost", "weight_change")


class Setting(NamedTuple):
    """All that a point takes from its graph, with what each method has prepared for it."""

    network: Network
    structure: Structure | None
    prepared: tuple


@dataclass(frozen=True, eq=False)
class PointProgram:
    """Maps the values of the swept keys to a status and a row of `columns` for each method."""

    scenario: Scenario
    grid: Grid
    methods: tuple[AbstractMethod, ...]
    trajectories: bool
    metrics: Mapping[str, Callable[[Array, Array], Any]] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(method.name for method in self.methods)

    @property
    def columns(self) -> tuple[str, ...]:
        return *COLUMNS, *self.metrics

    @cached_property
    def identity(self) -> tuple:
        """All that the results depend on besides the values. A user's code is known by what it traces to."""
        scenario = self.scenario
        settings = scenario.horizon, scenario.samples, scenario.disturbance, self.names, self.trajectories
        identity: tuple = scenario.problem, scenario.structure, scenario.weights, settings
        if self.grid.ensemble:
            # Choices that give one graph the same structure may differ on the others.
            identity = *identity, self._split, scenario.structure.choices_by_name
        own = [self._code_of(method) for method in self.methods if not is_built_in(method)]
        dynamics = scenario.problem.dynamics
        own += [code_of(dynamics).program] if dynamics.has_own_code else []
        # A fingerprint has a module's numbers, and not its class.
        own += [(name_of(dynamics.response), name_of(dynamics.peers))] * dynamics.has_response
        return *identity, *own, *((name, self._code_of_metric(name)) for name in self.metrics)

    def _code_of(self, method: AbstractMethod) -> Any:
        def designed(values: Mapping[str, Array]) -> Any:
            task = self._task(self.grid.problem_at(values).ideal, self.scenario.structure, method, values)
            task.prepared = method.prepare(task)
            proposal = method.propose(task)
            acts = Exercised(checked_policy(task.problem, proposal.policy)[0])(task.problem.initial)
            return acts, jax.tree.leaves(eqx.filter(proposal, eqx.is_array))

        keys = self.grid.axes.keys() - {NETWORK, *PLATFORM_KEYS}
        example = {key: np.zeros_like(self.grid.axes[key][0]) for key in keys}
        return snapshot(designed, example, "code of your own in a sweep", "a problem")[0].program

    def _code_of_metric(self, name: str) -> Any:
        z, metric = self.scenario.problem.initial, self.metrics[name]
        found, result = snapshot(lambda zw: jnp.asarray(metric(*zw)), (z, z), f"metric {name!r}", "z, w")
        if result.shape != ():
            raise InputError(f"The metric {name!r} must return one number, not the shape {result.shape}.")
        return found.program

    @property
    def is_small(self) -> bool:
        return self.scenario.problem.states <= thresholds.DENSE_STATES

    @cached_property
    def _linear(self) -> bool:
        return linearity(self.scenario.problem.dynamics) is True

    def setting_of(self, network: Network) -> Setting:
        problem = self.grid.problem_on(network)
        needed = any(method.local or not is_built_in(method) for method in self.methods)
        structure = self.scenario.structure.for_other_edges(problem) if needed else None
        prepared = (method.prepare(self._task(problem, structure, method, {})) for method in self.methods)
        return Setting(network, structure, tuple(prepared))

    def _task(
        self, problem: Problem, structure: Any, method: AbstractMethod, values: Mapping[str, Any]
    ) -> Task:
        disturbance = values.get(DISTURBANCE, self.scenario.disturbance) if method.takes_disturbance else None
        weights = self._split if self.grid.ensemble else self.scenario.weights
        task = Task(method.model_of(problem), structure, weights, NativeSolver(), disturbance)
        task.may_split = self.modal or not self.grid.ensemble
        return task

    @cached_property
    def _split(self) -> Any:
        """The scenario's weights as a rule, which any graph can follow."""
        scenario, weights = self.scenario, self.scenario.weights
        if not any(isinstance(method, AbstractLmiMethod) for method in self.methods):
            return FreeWeights()
        if not isinstance(weights, Weights):
            return weights
        resolved = partial(resolve_weights, problem=scenario.problem, structure=scenario.structure)
        names = [name for name in _RULES if eqx.tree_equal(resolved(name), weights, rtol=1e-9)]
        if len(names) == 1 or scenario.split in names:
            return names[0] if len(names) == 1 else scenario.split
        raise InputError(
            "Fixed β and θ belong to one graph. For a sweep over graphs, give the scenario's weights by "
            "name: free, neutral or strength."
        )

    @cached_property
    def modal(self) -> bool:
        """Whether every point splits into topic modes."""
        axes, topics = self.grid.axes, self.scenario.problem.topics
        weights = (axes[key] for term in ENTRYWISE_TERMS if (key := f"cost.{term}") in axes)
        by_topic = any(axis.shape[1:][-1:] == (topics,) for axis in weights)
        disturbed = self.scenario.disturbance is not None or DISTURBANCE in axes
        mixed = by_topic or disturbed or "model.coupling" in axes
        splits = all(method.splits_into_modes for method in self.methods)
        return splits and not self.grid.on_platform and is_separable(self.scenario.problem) and not mixed

    @property
    def working_bytes(self) -> int:
        """A generous estimate of the memory that one point needs."""
        problem = self.scenario.problem
        copies = problem.topics if self.modal else 1
        states = problem.states // copies
        dense = 40 * states**2 if states <= thresholds.EXACT_STATES else 0
        clusters = 60 * np.sum((self.scenario.structure.cluster_sizes * problem.topics / copies) ** 2)
        if self.grid.ensemble:
            most = max(network.edges.capacity for network in self.grid.ensemble)
            clusters *= max(most / problem.network.edges.capacity, 1)
        return int(8 * copies * (dense + clusters) + self.result_bytes)

    @property
    def result_bytes(self) -> int:
        kept = self.scenario.samples * self.scenario.problem.states if self.trajectories else 0
        return 8 * len(self.methods) * (1 + len(self.columns) + kept)

    def __call__(self, values: Mapping[str, Any], setting: Setting | None = None) -> dict[str, Any]:
        """`setting` is that of one of the swept graphs."""
        problem = self.grid.problem_at(values, setting and self.grid.problem_on(setting.network))
        problem = with_agents_chosen(problem)
        if not self.modal:
            return self._rows(problem, self._all_methods(problem, setting, values))
        # Costs add up over the modes, and opinions are turned back to topics.
        modes = map_modes(lambda mode: self._all_methods(mode, setting, values), problem)
        found = {name: parts.sum(0) for name, parts in modes.items()} | {"status": modes["status"].max(0)}
        for name in ("opinions", "shown"):
            found[name] = jnp.tensordot(modes[name][..., 0], mode_basis(problem)[1], axes=(0, 1))
        return self._rows(problem, found)

    def _all_methods(self, problem: Problem, setting: Setting | None, values: Mapping[str, Any]) -> dict:
        xp, horizon = with_namespace(values.get(HORIZON, self.scenario.horizon))
        shares = np.linspace(0, 1, self.scenario.samples if self.trajectories else 2)
        times, results = xp.asarray(horizon * shares, problem.initial.dtype), []
        for place, method in enumerate(self.methods):
            task = self._task(problem, (setting or self.scenario).structure, method, values)
            task.prepared = method.prepare(task) if setting is None else setting.prepared[place]
            results.append(_figures(problem, task, method, times, self._linear))
        xp, results = with_namespace(results)
        return {name: xp.stack([result[name] for result in results]) for name in results[0]}

    def _rows(self, problem: Problem, found: dict[str, Any]) -> dict[str, Array]:
        """Standard errors and measures, unlike costs, do not add over modes, and so come last."""
        xp, found = with_namespace(found)
        estimate, rows = CostEstimate(found["probes"], xp.array(True)), []
        found |= {"estimated_cost": estimate.value, "standard_error": estimate.standard_error}
        found["total_cost"] = total_of(found)
        for place in range(len(self.methods)):
            z, w = found["opinions"][place, -1], found["shown"][place]
            own = {f"final_{name}": value for name, value in measures(problem.network, z, w).items()}
            own |= {name: metric(jnp.asarray(z), jnp.asarray(w)) for name, metric in self.metrics.items()}
            rows.append([own[name] if name in own else found[name][place] for name in self.columns])
        result = {"status": found["status"], "row": xp.array(rows, float)}
        return result | ({"opinions": found["opinions"]} if self.trajectories else {})

    def blank(self, status: Status = Status.UNSOLVED, points: int | None = None) -> dict[str, np.ndarray]:
        """The result of a point that has none, or a stack of them."""
        shape, problem = (*([] if points is None else [points]), len(self.methods)), self.scenario.problem
        tails = {"row": (len(self.columns),), "opinions": (self.scenario.samples, *problem.initial.shape)}
        names = ("row", "opinions") if self.trajectories else ("row",)
        arrays = {name: np.full(shape + tails[name], np.nan, problem.initial.dtype) for name in names}
        return arrays | {"status": np.full(shape, status.value, jax.dtypes.canonicalize_dtype(int))}


def _figures(
    problem: Problem, task: Task, method: AbstractMethod, times: Array, linear: bool
) -> dict[str, Any]:
    """What one method's design does on its real loop."""
    design = design_for(problem, task, method)
    loop = with_fields(close_loop(problem, design.controller), linear=linear)
    if loop.is_affine and design.aims_at_optimum:
        end = at_rest(problem, design.steady_state, design.controller(design.steady_state))
    else:
        end = long_run(problem, loop, times if loop.has_events else None)
    request = Request(problem, loop, problem.initial, times, Settings(tolerance=tolerance_for(loop)))
    run = end.trajectory or propagate(request._replace(totals_only=True))
    found: dict[str, Any] = dict.fromkeys(("exact_cost", "bound", "best_cost", "weight_change"), np.nan)
    found |= {"probes": np.full(PROBES, np.nan), "status": design.status}
    if loop.is_affine:
        found |= _transient(task, method, design)
    elif problem.platform is not None and linearity(problem.linear.dynamics):
        found["best_cost"] = at_best(problem).cost
    if (proof := design.stability) is not None and proof.stable:
        found["weight_change"] = np.inf if proof.any_network else proof.weight_change
    xp, (status, cost, steady, run) = with_namespace((found["status"], end.cost, end.steady, run))
    totals = {term: run.costs[term][-1] for term in TERMS}
    failed = (run.status == Status.UNCONVERGED.value) | ~xp.isfinite(xp.array([*totals.values()])).all()
    if loop.is_affine or (proof is not None and proof.stable):
        status = xp.where(failed & (status == Status.SUCCESS.value), Status.UNSOLVED.value, status)
    else:
        # Nothing is proved of this loop, so its own simulation decides.
        status = xp.where(failed | ~steady, xp.maximum(status, Status.UNSTABLE.value), status)
    known = steady & (status != Status.UNSTABLE.value) if loop.is_affine else steady
    found |= {"status": status, "long_run_cost": xp.where(known, cost, xp.nan), **totals}
    return found | {"opinions": run.opinions, "shown": run.recommendations[-1]}


def _transient(task: Task, method: AbstractMethod, design: Design) -> dict[str, Any]:
    """tr S or its probes, and any bound, for an affine design in the ideal, linear loop."""
    problem, controller = task.problem, design.controller
    found: dict[str, Any] = {} if design.bound is None else {"bound": design.bound}
    if (known := method.known_cost(problem, controller.feedback)) is not None:
        return found | {"exact_cost": known}
    if isinstance(method, Myopic):
        return found
    if problem.states <= thresholds.EXACT_STATES:
        return found | {"exact_cost": exact_cost(problem, controller, task.disturbance)}
    estimate = estimate_cost(problem, controller, task.disturbance)
    verdict = jnp.where(jnp.isinf(estimate.value), Status.UNSTABLE.value, Status.UNCONVERGED.value)
    return found | {
        "probes": jnp.where(estimate.converged | jnp.isinf(estimate.value), estimate.samples, jnp.nan),
        "status": jnp.where(estimate.converged, design.status, jnp.maximum(design.status, verdict)),
    }

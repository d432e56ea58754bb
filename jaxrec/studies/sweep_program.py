"""One point of a sweep, as a function that can be traced: design afresh, simulate, reduce to numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec import thresholds
from jaxrec._snapshot import snapshot
from jaxrec.analysis.estimated_cost import PROBES, CostEstimate, estimate_cost
from jaxrec.analysis.exact_cost import exact_cost
from jaxrec.errors import InputError
from jaxrec.model.cost import ENTRYWISE_TERMS, TERMS
from jaxrec.model.dynamics import Dynamics
from jaxrec.model.modes import is_separable, map_modes, mode_basis
from jaxrec.model.network import Network
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.simulation.measures import MEASURES, measures
from jaxrec.simulation.propagator import exact_opinions, exact_totals
from jaxrec.simulation.simulate import simulate
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, resolve_weights
from jaxrec.studies.scenario import Scenario
from jaxrec.studies.sweep_grid import DISTURBANCE, HORIZON, NETWORK, Grid
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.methods.base import AbstractMethod, AbstractOwnMethod
from jaxrec.synthesis.methods.lmi import AbstractLmiMethod
from jaxrec.synthesis.synthesize import synthesize

COLUMNS = (
    "exact_cost",
    "estimated_cost",
    "standard_error",
    "bound",
    *TERMS,
    *(f"final_{name}" for name in MEASURES),
)


class Setting(NamedTuple):
    """All that a point takes from its graph. There is no structure if no method needs one."""

    network: Network
    groups: Partition
    structure: Structure | None


@dataclass(frozen=True, eq=False)
class PointProgram:
    """Maps the values of the swept keys to a status and a row of `COLUMNS` for each method."""

    scenario: Scenario
    grid: Grid
    methods: tuple[AbstractMethod, ...]
    trajectories: bool
    columns: ClassVar[tuple[str, ...]] = COLUMNS

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(method.name for method in self.methods)

    @cached_property
    def identity(self) -> tuple:
        """All that the results depend on besides the values. A user's code is known by what it traces to."""
        scenario = self.scenario
        settings = scenario.horizon, scenario.samples, scenario.disturbance, self.names, self.trajectories
        identity = scenario.problem, scenario.structure, scenario.weights, settings
        if self.grid.ensemble:
            # Choices that give one graph the same structure may differ on the others.
            identity = *identity, self._split, scenario.structure.choices_by_name  # type: ignore[assignment]
        return identity if self.is_ours else (*identity, self._users_code())

    def _users_code(self) -> Any:
        example = {key: np.zeros_like(value) for key, value in self.grid.at(0).items() if key != NETWORK}
        return snapshot(self, example, "code of your own in a sweep", "a problem")[0].program

    @property
    def is_ours(self) -> bool:
        """Whether it runs no code of the user's."""
        own = all(isinstance(method, AbstractOwnMethod) for method in self.methods)
        return own and type(self.scenario.problem.dynamics) is Dynamics

    @property
    def is_small(self) -> bool:
        return self.scenario.problem.states <= thresholds.DENSE_STATES

    def setting_of(self, network: Network) -> Setting:
        scenario = self.scenario
        needed = any(method.local or not isinstance(method, AbstractOwnMethod) for method in self.methods)
        structure = scenario.structure.for_other_edges(self.grid.problem_on(network)) if needed else None
        return Setting(network, scenario.problem.groups, structure)

    @cached_property
    def _split(self) -> Any:
        """The scenario's weights as a rule, which any graph can follow."""
        scenario, weights = self.scenario, self.scenario.weights
        if not any(isinstance(method, AbstractLmiMethod) for method in self.methods):
            return FreeWeights()
        if not isinstance(weights, Weights):
            return weights
        names = [
            name
            for name in ("neutral", "strength")
            if eqx.tree_equal(resolve_weights(name, scenario.problem, scenario.structure), weights, rtol=1e-9)
        ]
        if len(names) == 1 or scenario.split in names:
            return names[0] if len(names) == 1 else scenario.split
        raise InputError(
            "Fixed β and θ belong to one graph. For a sweep over graphs, give the scenario's weights by "
            "name: free, neutral or strength."
        )

    @property
    def modal(self) -> bool:
        """Whether every point splits into topic modes. Each column is then a sum over the modes."""
        axes, topics = self.grid.axes, self.scenario.problem.topics
        by_topic = any(
            axes.get(f"cost.{term}", np.zeros(1)).shape[1:][-1:] == (topics,) for term in ENTRYWISE_TERMS
        )
        disturbed = self.scenario.disturbance is not None or DISTURBANCE in axes
        mixed = by_topic or disturbed or "model.coupling" in axes
        splits = all(method.splits_into_modes for method in self.methods)
        return splits and is_separable(self.scenario.problem) and not mixed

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

    def __call__(self, values: Mapping[str, Array], setting: Setting | None = None) -> dict[str, Array]:
        if setting is None:
            problem, split = self.grid.problem_at(values), (self.scenario.structure, self.scenario.weights)
        else:
            problem = self.grid.problem_at(values, self.grid.problem_on(setting.network, setting.groups))
            split = setting.structure, self._split  # type: ignore[assignment]
        if not self.modal:
            return _with_estimates(self._all_methods(problem, split, values))
        modes = map_modes(lambda mode: self._all_methods(mode, split, values), problem)
        result = {"status": modes["status"].max(0)} | {name: modes[name].sum(0) for name in ("row", "probes")}
        if self.trajectories:
            result["opinions"] = jnp.tensordot(modes["opinions"][..., 0], mode_basis(problem)[1], axes=(0, 1))
        return _with_estimates(result)

    def _all_methods(self, problem: Problem, split: tuple, values: Mapping[str, Array]) -> dict[str, Array]:
        results = [self._one_method(problem, split, values, method) for method in self.methods]
        return {name: jnp.stack([result[name] for result in results]) for name in results[0]}

    def _one_method(
        self, problem: Problem, split: tuple, values: Mapping[str, Array], method: AbstractMethod
    ) -> dict[str, Any]:
        scenario = self.scenario
        horizon = jnp.asarray(values.get(HORIZON, scenario.horizon))
        disturbance = values.get(DISTURBANCE, scenario.disturbance) if method.takes_disturbance else None
        design = synthesize(problem, *split, method=method, disturbance=disturbance)
        controller, status, opinions = design.controller, design.status, None
        if problem.states <= thresholds.DENSE_STATES and not problem.dynamics.overrides("__call__"):
            final, totals = exact_totals(problem, controller, horizon)
            if self.trajectories:
                opinions = exact_opinions(problem, controller, horizon, scenario.samples)
        else:
            run = simulate(
                problem, controller, horizon=horizon, samples=scenario.samples if self.trajectories else 2
            )
            final, totals, opinions = (
                run.opinions[-1],
                {term: run.costs[term][-1] for term in TERMS},
                run.opinions,
            )
            status = jnp.maximum(status, run.status)
        at_end = measures(problem.network, final, controller(final))
        simulated = jnp.array([*(totals[term] for term in TERMS), *(at_end[name] for name in MEASURES)])
        failed = (status == Status.SUCCESS.value) & ~jnp.isfinite(simulated).all()
        cost, probes = jnp.array(jnp.nan), jnp.full(PROBES, jnp.nan)
        if (
            isinstance(method, AbstractOwnMethod)
            and (known := method.known_cost(problem, controller.feedback)) is not None
        ):
            cost = known
        elif method.myopic:
            pass  # it settles elsewhere, so the cost of getting there compares with nothing
        elif problem.states <= thresholds.EXACT_STATES:
            cost = exact_cost(problem, controller, disturbance)
        else:
            estimate = estimate_cost(problem, controller, disturbance)
            probes = jnp.where(estimate.converged | jnp.isinf(estimate.value), estimate.samples, jnp.nan)
            verdict = jnp.where(jnp.isinf(estimate.value), Status.UNSTABLE.value, Status.UNCONVERGED.value)
            status = jnp.where(estimate.converged, status, jnp.maximum(status, verdict))
        row = jnp.append(jnp.array([cost, jnp.nan if design.bound is None else design.bound]), simulated)
        result = {"status": jnp.where(failed, Status.UNSOLVED.value, status), "row": row, "probes": probes}
        return result | ({"opinions": opinions} if self.trajectories else {})


def _with_estimates(result: dict[str, Array]) -> dict[str, Array]:
    """Turns the probes' costs into columns. Standard errors, unlike those costs, do not add over modes."""
    estimate, row = CostEstimate(result.pop("probes"), jnp.array(True)), result["row"]
    return result | {
        "row": jnp.column_stack([row[:, 0], estimate.value, estimate.standard_error, row[:, 1:]])
    }

"""One point of a sweep, as a function that can be traced: design afresh, simulate, reduce to numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec.model.cost import ENTRYWISE_TERMS, TERMS
from jaxrec.model.dynamics import DENSE_STATES
from jaxrec.model.modes import is_separable, map_modes, mode_basis
from jaxrec.model.problem import Problem
from jaxrec.simulation.measures import MEASURES, measures
from jaxrec.simulation.propagator import exact_opinions, exact_totals
from jaxrec.simulation.simulate import simulate
from jaxrec.studies.grid import DISTURBANCE, HORIZON, Grid
from jaxrec.studies.scenario import Scenario
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.estimate import PROBES, CostEstimate, estimate_cost
from jaxrec.synthesis.evaluation import EXACT_STATES, exact_cost
from jaxrec.synthesis.synthesize import disturbance_for, synthesize

COLUMNS = (
    "exact_cost",
    "estimated_cost",
    "standard_error",
    "bound",
    *TERMS,
    *(f"final_{name}" for name in MEASURES),
)


@dataclass(frozen=True, eq=False)
class PointProgram:
    """Maps the values of the swept keys to a status and a row of `COLUMNS` for each method."""

    scenario: Scenario
    grid: Grid
    methods: tuple[str, ...]
    trajectories: bool

    @property
    def modal(self) -> bool:
        """Whether every point splits into topic modes. Each column is then a sum over the modes."""
        axes, topics = self.grid.axes, self.scenario.problem.topics
        by_topic = any(
            axes.get(f"cost.{term}", np.zeros(1)).shape[1:][-1:] == (topics,) for term in ENTRYWISE_TERMS
        )
        disturbed = self.scenario.disturbance is not None or DISTURBANCE in axes
        return is_separable(self.scenario.problem) and not (by_topic or disturbed or "model.coupling" in axes)

    @property
    def working_bytes(self) -> int:
        """A generous estimate of the memory that one point needs."""
        problem = self.scenario.problem
        copies = problem.topics if self.modal else 1
        states = problem.states // copies
        dense = 40 * states**2 if states <= EXACT_STATES else 0
        clusters = 60 * np.sum((self.scenario.structure.cluster_sizes * problem.topics / copies) ** 2)
        return int(8 * copies * (dense + clusters) + self.result_bytes)

    @property
    def result_bytes(self) -> int:
        kept = self.scenario.samples * self.scenario.problem.states if self.trajectories else 0
        return 8 * len(self.methods) * (1 + len(COLUMNS) + kept)

    def __call__(self, values: Mapping[str, Array]) -> dict[str, Array]:
        problem = self.grid.problem_at(values)
        if not self.modal:
            return _with_estimates(self._all_methods(problem, values))
        modes = map_modes(lambda mode: self._all_methods(mode, values), problem)
        result = {"status": modes["status"].max(0)} | {name: modes[name].sum(0) for name in ("row", "probes")}
        if self.trajectories:
            result["opinions"] = jnp.tensordot(modes["opinions"][..., 0], mode_basis(problem)[1], axes=(0, 1))
        return _with_estimates(result)

    def _all_methods(self, problem: Problem, values: Mapping[str, Array]) -> dict[str, Array]:
        results = [self._one_method(problem, values, method) for method in self.methods]
        return {name: jnp.stack([result[name] for result in results]) for name in results[0]}

    def _one_method(self, problem: Problem, values: Mapping[str, Array], method: str) -> dict[str, Any]:
        scenario = self.scenario
        horizon = jnp.asarray(values.get(HORIZON, scenario.horizon))
        disturbance = disturbance_for(method, values.get(DISTURBANCE, scenario.disturbance))
        design = synthesize(
            problem, scenario.structure, scenario.weights, method=method, disturbance=disturbance
        )
        controller, status, opinions = design.controller, design.status, None
        if problem.states <= DENSE_STATES:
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
        if problem.states <= EXACT_STATES:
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

"""The points of a sweep on a platform. Agents are chosen and stability is proved on the host, so points go
one after another, through the programs that they share."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxrec._snapshot import snapshot
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import ConvergenceError, InputError, JaxrecWarning, TooLargeError
from jaxrec.model.problem import Problem
from jaxrec.simulation.measures import measures
from jaxrec.structure.structure import Structure
from jaxrec.studies.performance import at_best, measured
from jaxrec.studies.sweep_grid import HORIZON
from jaxrec.studies.sweep_program import COLUMNS, PointProgram
from jaxrec.synthesis.design import Status
from jaxrec.synthesis.methods.base import AbstractMethod
from jaxrec.synthesis.synthesize import synthesize

# The points between two saves.
CHUNK = 8


@dataclass(frozen=True, eq=False)
class PlatformProgram(PointProgram):
    columns: ClassVar[tuple[str, ...]] = (
        *COLUMNS,
        "long_run_cost",
        "best_cost",
        "total_cost",
        "weight_change",
    )

    def compute(self, points: np.ndarray) -> dict[str, np.ndarray]:
        with warnings.catch_warnings(action="ignore", category=JaxrecWarning):  # the status says as much
            results = [self._point(self.grid.at(point)) for point in points]
        return {name: np.array([[one[name] for one in point] for point in results]) for name in results[0][0]}

    def _point(self, values: dict[str, Any]) -> list[dict[str, Any]]:
        horizon, structure = float(values.get(HORIZON, self.scenario.horizon)), self.scenario.structure
        times = horizon * np.linspace(0, 1, self.scenario.samples if self.trajectories else 2)
        try:
            problem = with_agents_chosen(self.grid.problem_at(values))
            best = at_best(problem).long_run_cost
        except TooLargeError:
            raise
        except (InputError, ConvergenceError) as error:
            return [
                self._failed(Status.ILL_POSED if isinstance(error, InputError) else Status.UNSOLVED)
            ] * len(self.methods)
        structure = structure.for_other_edges(problem) if self.grid.ensemble else structure
        return [self._row(problem, structure, method, times, best) for method in self.methods]

    def _row(
        self, problem: Problem, structure: Structure, method: AbstractMethod, times: np.ndarray, best: float
    ) -> dict[str, Any]:
        status = Status.SUCCESS
        try:
            design: Any = synthesize(problem, structure, method=method)
            status = Status(int(design.status))
            found: Any = measured(problem, design.controller, times)
        except ConvergenceError:
            return self._failed(status or Status.UNSOLVED)
        run, proof = found.trajectory, design.stability
        opinions, shown = np.asarray(run.opinions), np.asarray(run.recommendations)
        row = {term: np.asarray(cost)[-1] for term, cost in run.costs.items()}
        row |= {
            f"final_{name}": value
            for name, value in measures(problem.network, opinions[-1], shown[-1]).items()
        }
        row |= {
            "long_run_cost": found.long_run_cost if found.settled else np.nan,
            "best_cost": best,
            "total_cost": found.total_cost,
            "weight_change": np.inf if proof.any_network else proof.weight_change if proof.stable else np.nan,
        }
        result = {
            "status": status.value,
            "row": np.array([row.get(name, np.nan) for name in self.columns], float),
        }
        return result | ({"opinions": opinions} if self.trajectories else {})

    def _failed(self, status: Status) -> dict[str, Any]:
        result = {"status": status.value, "row": np.full(len(self.columns), np.nan)}
        shape = self.scenario.samples, *self.scenario.problem.initial.shape
        return result | ({"opinions": np.full(shape, np.nan)} if self.trajectories else {})

    def _users_code(self) -> Any:
        problem, structure = self.scenario.problem.ideal, self.scenario.structure

        def everything(z: Any) -> Any:
            return problem.dynamics(z, z), [method.gain(problem, structure) for method in self.methods]

        return snapshot(everything, problem.initial, "code of your own in a sweep", "a problem")[0].program

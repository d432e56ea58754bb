"""The points of a sweep: every combination of the values given for each scenario key."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrec._tracing import with_fields
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.errors import InputError
from jaxrec.model.cost import TERMS
from jaxrec.model.network import Network
from jaxrec.model.platform import IDEAL, Platform
from jaxrec.model.problem import Problem
from jaxrec.model.response import WIDTHS
from jaxrec.studies.ensemble import ensemble_like

NETWORK, HORIZON, DISTURBANCE = "network", "simulation.horizon", "design.disturbance"
_MODEL = ("anchoring", "influence", "responsiveness", "coupling", "beliefs", "initial", *WIDTHS.values())
# The keys that change the problem, and their names in `Problem.replace`.
PROBLEM_KEYS = {
    **{f"cost.{term}": term for term in TERMS},
    **{f"model.{name}": name for name in _MODEL},
    "network.weights": "edge_weights",
}
PLATFORM_KEYS = {f"platform.{name}": name for name in vars(IDEAL) if name != "catalogue"}
KEYS = (NETWORK, *PROBLEM_KEYS, *PLATFORM_KEYS, HORIZON, DISTURBANCE)
_MOST_POINTS = 10**8


class Grid:
    """Points in the order of nested loops, the last key innermost.

    Attributes:
        axes: for each key, its values stacked along a first axis; for `network`, the graphs' numbers.
        ensemble: those graphs, if they are swept.
    """

    def __init__(self, problem: Problem, values: Mapping[str, Any]) -> None:
        if not isinstance(values, Mapping) or not values:
            raise InputError("Give the values to sweep by key, as in {'cost.polarization': [0, 1, 2]}.")
        if NETWORK in values and "network.weights" in values:
            raise InputError("network.weights belong to one graph's edges. Put the weights into the graphs.")
        self.ensemble = ensemble_like(problem.network, values[NETWORK]) if NETWORK in values else None
        numbers = np.arange(len(self.ensemble or ()))
        self.axes = {
            key: numbers if key == NETWORK else _axis(problem, key, axis) for key, axis in values.items()
        }
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        if self.size > _MOST_POINTS:
            raise InputError(
                f"The grid has {self.size:,} points, and the limit is {_MOST_POINTS:,}. Use fewer values."
            )
        self._problem = problem
        # A start that the scenario left to the beliefs moves with them.
        self.starts_at_beliefs = "model.initial" not in values and np.array_equal(
            problem.initial, problem.dynamics.beliefs
        )
        self.on_platform = problem.platform is not None or not PLATFORM_KEYS.keys().isdisjoint(values)
        first = {key: axis[0] for key, axis in self.axes.items() if key != NETWORK}
        jax.eval_shape(self._check_shapes, {key: first[key] for key in first.keys() - PLATFORM_KEYS.keys()})
        for key in PLATFORM_KEYS.keys() & first.keys():
            for value in self.axes[key]:
                try:
                    problem.bound(self._platform_at({**first, key: value}))
                except InputError as error:
                    raise error.restated({name: key for key, name in PLATFORM_KEYS.items()}) from None

    def at(self, points: Any) -> dict[str, np.ndarray]:
        """The values at one point, or stacked for several."""
        indices = np.unravel_index(points, self.shape)
        return {key: axis[index] for (key, axis), index in zip(self.axes.items(), indices, strict=True)}

    def labels(self) -> dict[str, np.ndarray]:
        """A column for each key: its value at each point, or for arrays the position in their batch."""
        indices = np.unravel_index(np.arange(self.size), self.shape)
        columns: dict[str, np.ndarray] = {}
        for (key, axis), index in zip(self.axes.items(), indices, strict=True):
            if key == NETWORK and self.ensemble:
                columns |= {name: column[index] for name, column in self.ensemble.parameters.items()}
            columns[key] = axis[index] if axis.ndim == 1 else index
        return columns

    def problem_on(self, network: Network) -> Problem:
        """The scenario's problem with other edges, unchecked."""
        return with_fields(self._problem, dynamics=with_fields(self._problem.dynamics, network=network))

    def problem_at(self, values: Mapping[str, Any], problem: Problem | None = None) -> Problem:
        if self.ensemble and NETWORK in values:
            problem = self.problem_on(self.ensemble[int(values[NETWORK])])
        changes = {PROBLEM_KEYS[key]: value for key, value in values.items() if key in PROBLEM_KEYS}
        if self.starts_at_beliefs and "beliefs" in changes:
            changes["initial"] = changes["beliefs"]
        if self.on_platform:
            changes["platform"] = self._platform_at(values)
        return (self._problem if problem is None else problem).replace(**changes)

    def _platform_at(self, values: Mapping[str, Any]) -> Platform:
        names = {key: name for key, name in PLATFORM_KEYS.items() if key in values}
        changes = {name: _platform_value(name, values[key]) for key, name in names.items()}
        return dataclasses.replace(self._problem.constraints, **changes)

    def _check_shapes(self, values: Mapping[str, Any]) -> None:
        excitation_of(self.problem_at(values), values.get(DISTURBANCE))


def _platform_value(name: str, value: Any) -> Any:
    """A grid holds floats. One number x for limits stands for ±x."""
    if name.endswith("limits"):
        return value if np.ndim(value) else (-value, value)
    if name in ("reach", "observed") and np.ndim(value):
        raise InputError("is swept over numbers of agents, and not over lists of them.", argument=name)
    if name in ("reach", "observed"):
        return round(value) if np.isfinite(value) and abs(value - round(value)) < 1e-9 else float(value)
    return (
        bool(value) if name == "knows_beliefs" and np.ndim(value) == 0 and value in (0, 1) else value.tolist()
    )


def _joined(problem: Problem, key: str, values: Any) -> Any:
    """Values with labels, as arrays in the problem's order."""
    if hasattr(values, "columns") or isinstance(values, Mapping):
        raise InputError(f"{key} needs a list with a value for each point, even if each is a table.")
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    if not isinstance(values, list | tuple):
        return values
    return [problem.unlabelled(PROBLEM_KEYS.get(key, key), value) for value in values]


def _axis(problem: Problem, key: str, values: Any) -> np.ndarray:
    if key not in KEYS:
        nearest = difflib.get_close_matches(str(key), KEYS, 1, 0.7)
        hint = f"Did you mean {nearest[0]}?" if nearest else f"These can: {', '.join(KEYS)}."
        raise InputError(f"{key} cannot be swept. {hint}")
    values = _joined(problem, key, values)
    try:
        axis = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The values of {key} must be numbers, or arrays of one shape.") from None
    if not axis.ndim or not axis.size:
        raise InputError(f"{key} needs a sequence of one or more values, such as [0.5, 1.0].")
    if key == HORIZON and (axis.ndim > 1 or not np.all((axis > 0) & np.isfinite(axis))):
        raise InputError(f"Each value of {key} must be one positive, finite number.")
    if key == DISTURBANCE and not (np.isfinite(axis).all() and axis.reshape(len(axis), -1).any(1).all()):
        raise InputError(f"Each value of {key} must be finite and not all zero.")
    return axis

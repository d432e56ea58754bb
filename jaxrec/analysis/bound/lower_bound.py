"""The entry to the bound: an ascent that seeks good multipliers, and then a proof for those that it found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrec._guards import require_untraced
from jaxrec._threads import one_blas_thread
from jaxrec._tracing import with_fields
from jaxrec._warnings import warn
from jaxrec.analysis.bound.dual import Dual, Multipliers
from jaxrec.analysis.choosing_agents import with_agents_chosen
from jaxrec.errors import AssumptionError
from jaxrec.model.own_dynamics import linearity
from jaxrec.model.problem import Problem, check_problem
from jaxrec.model.response import name_of

# The temperatures of the soft minimum over items, as shares of an agent's cost.
_TEMPERATURES = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6)
_OFFERED_ITEMS = 16
_EVALUATIONS, _EVALUATIONS_AT_A_TEMPERATURE = 2000, 150
# An ascent ends when a step gains less than this share: for linear users, for others, and on large networks.
_EXACT, _FINE, _COARSE, _MANY_STATES = 1e-14, 1e-9, 3e-7, 5000


@dataclass(frozen=True, eq=False)
class LowerBound:
    """No policy has a lower long-run cost on this model and platform, whatever it reads or remembers.

    Attributes:
        value: the bound, on the six terms per unit of time.
        proved: false if your response states no `slope_bound`. The value is then an estimate.
        converged: whether the search for the multiplier ended as it should. If not, the bound holds all the
            same, but a higher one may exist.
        multiplier: λ, agents × topics, from which the bound can be proved again.
        tangent: the recommendations at which coherence was replaced by its tangent.

    Example:
        bound = jaxrec.lower_bound(problem)
        print(bound.value, bound.proved)
    """

    value: float
    proved: bool
    converged: bool
    multiplier: np.ndarray = field(repr=False)
    tangent: np.ndarray = field(repr=False)


def lower_bound(problem: Problem) -> LowerBound:
    """A lower bound on the long-run cost of every policy, by Lagrangian duality.

    It takes the response, the reach, the limits and any catalogue into account. It is that of a platform
    which knows every belief, holds nothing, and has no limits on opinions. With nonlinear `peers`, or
    nonlinear dynamics of your own, there is none, and this raises `AssumptionError`.

    Args:
        problem: the network, its dynamics, the cost and any platform.

    Example:
        print(jaxrec.lower_bound(problem.replace(response=jaxrec.Backfire(0.5))).value)
    """
    check_problem(problem, linear=False, ideal=False)
    require_untraced(problem, "lower_bound")
    if obstacle := obstacle_to_bound(problem):
        raise AssumptionError(
            f"There is no lower bound, since {obstacle}. Compare policies by jaxrec.long_run_cost instead."
        )
    found = bound_from(problem)
    if not found.proved:
        name = name_of(problem.dynamics.response)
        warn(f"{name} states no slope_bound, so this lower bound is an estimate and not a proof.")
    return found


def obstacle_to_bound(problem: Problem) -> str | None:
    if problem.dynamics.peers is not None:
        return "with nonlinear peers the problem does not split by agent"
    if not linearity(with_fields(problem.dynamics, response=None)):
        return "your dynamics are not linear"
    cost: Any = problem.cost
    Q, R = (
        np.add(cost.deviation, cost.polarization) + np.asarray(cost.mismatch),
        np.add(cost.effort, cost.mismatch),
    )
    convex = np.all((np.asarray(cost.engagement) / 2 + np.asarray(cost.mismatch)) ** 2 < Q * R)
    return None if convex else "some agent's cost is convex only together with coherence"


def bound_from(problem: Problem, start: Any = None, search: bool = True, optimum: Any = None) -> LowerBound:
    """For a problem with no obstacle. The bound holds whatever is given here.

    Args:
        start: `Multipliers`, from which the `search` starts; without it, those whose bound is wanted.
        optimum: in their place, the best opinions and recommendations for linear users on the ideal platform.
    """
    dual, converged = Dual(with_agents_chosen(problem)), True
    given = np.asarray(start or optimum or np.zeros((2, *dual.shape)), float)
    point = Multipliers(*given) if optimum is None else dual.multipliers_at(*given)
    with one_blas_thread():
        if search:
            point, converged = _ascended(dual, point, _EVALUATIONS)
        if search and dual.items is not None:
            point = _over_items(dual, point)
        value = dual.bound(point)
    return LowerBound(
        value, dual.response is None or dual.response.slope_bound is not None, converged, *point
    )


def _over_items(dual: Dual, point: Multipliers) -> Multipliers:
    """Each ascent has the most promising items of each agent, and a pass over all items chooses them anew."""
    assert dual.items is not None
    count, best, highest = min(len(dual.items), _OFFERED_ITEMS), point, -np.inf
    for temperature in (*_TEMPERATURES, 0):
        values = dual.item_values(point)
        offered = dual.items[np.argpartition(values, count - 1, axis=1)[:, :count]]
        if (value := dual.estimate(point, offered, 1e-300)[0]) > highest:
            best, highest = point, value
        if temperature:
            point = _ascended(
                dual, point, _EVALUATIONS_AT_A_TEMPERATURE, offered, temperature * dual.size / dual.shape[0]
            )[0]
    return best


@np.errstate(over="ignore")
def _ascended(dual: Dual, start: Multipliers, most: int, *smoothing: Any) -> tuple[Multipliers, bool]:
    from scipy.optimize import minimize  # slow to import

    moving = 1 if dual.coherence is None else 2
    scale = np.sqrt(dual.size / np.array(dual.curvatures()[:moving]))

    def point_at(x: np.ndarray) -> Multipliers:
        return Multipliers(*(scale * x.reshape(scale.shape)), *start[moving:])

    def negated(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = dual.estimate(point_at(x), *smoothing)
        return -value / dual.size, -np.ravel(scale * slopes[:moving]) / dual.size

    exact = dual.response is None and not smoothing
    gain = _EXACT if exact else _FINE if dual.c.size <= _MANY_STATES else _COARSE
    options = {"maxfun": most, "maxiter": most, "ftol": gain, "gtol": 0, "maxcor": 8}
    found = minimize(negated, np.ravel(start[:moving] / scale), jac=True, method="L-BFGS-B", options=options)
    # At a kink of the dual function, its maximum ends the search by failing the line search.
    return point_at(found.x), found.status != 1

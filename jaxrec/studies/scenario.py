"""Everything that a study needs, however it was written down."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxtyping import Array, Float

from jaxrec import thresholds
from jaxrec._guards import expect
from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.studies.goals import Goal
from jaxrec.synthesis.methods.registry import Method, resolve_method
from jaxrec.synthesis.methods.sparse_riccati import SparseRiccati

DRAWN_BELIEFS = (
    "The beliefs are not data: they are uniform draws from [−1, 1] with seed 0. "
    "To use your own, name columns of the agents' data in model.beliefs."
)
OWN_GRAPH = (
    "The graph is our own, since the paper does not list its edges. It has the paper's community sizes and "
    "block pattern, so figures resemble the paper's but cannot match them."
)
KARATE_BELIEFS = "The club is Zachary's (1977), but its members' beliefs are random draws and not his data."
# The notes that say that something was made up, which a report must not bury.
NOT_DATA = (DRAWN_BELIEFS, OWN_GRAPH, KARATE_BELIEFS)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A problem, and what to design and simulate for it. `read_scenario` makes one from a file.

    Attributes:
        problem: the network, its dynamics and the cost.
        structure: blocks, mask and clusters.
        weights: how certificates are split among the clusters.
        methods: names, or your own `AbstractMethod`s.
        solver: `native`, `cvxpy` or `admm`.
        horizon, samples: a simulation's end time, and the number of points that it saves.
        disturbance: the diagonal of B0 for the H2 designs; None stands for the identity.
        notes: what was assumed in reading, in sentences.
        split: the name by which `weights` were asked for, if any.
        goal: the keys of [goal], which `compare` meets before it designs.
        draws: other models, on which `compare` also judges each design, as `robustness` takes them.
        resistance_widths: at how many widths a report asks what happens if people resist; by default by size.
        ranges: those from which some of `draws` come, as `robustness` takes them.

    Example:
        scenario = jaxrec.Scenario(problem, structure, jaxrec.Weights.neutral(structure), ("riccati",))
    """

    problem: Problem
    structure: Structure
    weights: Weights | FreeWeights
    methods: tuple[Method, ...]
    solver: str = "native"
    horizon: float = 10.0
    samples: int = 201
    disturbance: Float[Array, " states"] | None = None
    notes: tuple[str, ...] = ()
    split: str | None = None
    goal: Goal | None = None
    draws: Mapping[str, Any] | None = None
    resistance_widths: int | None = None
    ranges: Mapping[str, tuple[float, float]] | None = None

    @property
    def given_draws(self) -> Mapping[str, Any] | None:
        # Those that do not come from a range.
        return {
            name: values for name, values in (self.draws or {}).items() if name not in (self.ranges or {})
        } or None


def as_scenario(source: Any) -> Scenario:
    """A bare problem gets the default structure and a free split."""
    if isinstance(source, Problem):
        method = (
            SparseRiccati.name
            if source.platform is not None or source.dynamics.has_response
            else "dissipativity"
        )
        return Scenario(source, Structure(source), FreeWeights(), (method,))
    expect(source, Scenario, "a Problem, or a Scenario from jaxrec.read_scenario")
    return source


class DefaultMethods(tuple):
    """The methods of a scenario that names none. A comparison adjusts them; a sweep does not."""


def default_methods(states: int) -> DefaultMethods:
    """The designs that finish in reasonable time with this many opinions."""
    largest = {"riccati": thresholds.EXACT_STATES, "dissipativity": states, "h2": thresholds.DENSE_STATES}
    return DefaultMethods(name for name, most in largest.items() if states <= most)


def with_methods_for_platform(scenario: Scenario, swept: bool = False) -> Scenario:
    """If it names no methods, and has a platform or sweeps one or a response: with those that honour it."""
    if not isinstance(scenario.methods, DefaultMethods) or (scenario.problem.platform is None and not swept):
        return scenario
    others = [name for name in scenario.methods if resolve_method(name).honours_platform]
    return replace(scenario, methods=(SparseRiccati.name, *others))


def with_methods_that_fit(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """With `sparse-riccati` and those of the default methods that suit its size; and a note on the others."""
    problem, methods = scenario.problem, scenario.methods
    if problem.topics * scenario.structure.cluster_sizes.sum() > thresholds.CLUSTER_STATES:
        methods = tuple(name for name in methods if resolve_method(name).certificate_kind is None)
    left_out = ", ".join(name for name in default_methods(1) if name not in methods)
    notes = [
        f"Left out for the time or memory needed at this size: {left_out}. To try one, name it in "
        "design.methods or --methods."
    ] * bool(left_out)
    return replace(scenario, methods=(SparseRiccati.name, *methods), notes=(*scenario.notes, *notes)), notes

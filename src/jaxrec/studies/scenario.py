"""Everything that a study needs, however it was written down."""

from dataclasses import dataclass

from jaxtyping import Array, Float

from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.evaluation import EXACT_STATES

_H2_STATES = 600


@dataclass(frozen=True, eq=False)
class Scenario:
    """A problem, and what to design and simulate for it. `read_scenario` makes one from a file.

    Attributes:
        horizon, samples: a simulation's end time, and the number of points that it saves.
        disturbance: the diagonal of B0 for the H2 designs; None stands for the identity.
        notes: what was assumed in reading, in sentences.
    """

    problem: Problem
    structure: Structure
    weights: Weights | FreeWeights
    methods: tuple[str, ...]
    solver: str = "native"
    horizon: float = 10.0
    samples: int = 201
    disturbance: Float[Array, " states"] | None = None
    notes: tuple[str, ...] = ()


def default_methods(problem: Problem) -> tuple[str, ...]:
    """The designs that finish in reasonable time at this size."""
    if problem.states <= _H2_STATES:
        return ("riccati", "dissipativity", "h2")
    return ("riccati", "dissipativity") if problem.states <= EXACT_STATES else ("dissipativity",)

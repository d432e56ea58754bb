"""Everything that a study needs, however it was written down."""

from dataclasses import dataclass

from jaxtyping import Array, Float

from jaxrec._memory import memory_limit
from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.evaluation import EXACT_STATES, dense_bytes
from jaxrec.synthesis.synthesize import METHODS, PRINTED_METHODS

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
_H2_STATES = 600
_PRINTED_STATES = 150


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


def default_methods(states: int) -> tuple[str, ...]:
    """The designs that finish in reasonable time with this many opinions."""
    if states <= _H2_STATES:
        return ("riccati", "dissipativity", "h2")
    return ("riccati", "dissipativity") if states <= EXACT_STATES else ("dissipativity",)


def method_verdicts(states: int) -> dict[str, str]:
    """Whether each method `fits` this many opinions, is `slow`, or is `too large` for this machine."""
    dense = (
        "fits" if states <= EXACT_STATES else "slow" if dense_bytes(states) <= memory_limit() else "too large"
    )
    printed = "fits" if states <= _PRINTED_STATES else "too large" if dense != "fits" else "slow"
    verdicts = dict.fromkeys(METHODS, dense) | dict.fromkeys(PRINTED_METHODS, printed)
    verdicts["polished"] = "slow" if dense == "fits" and states > EXACT_STATES / 3 else dense
    return verdicts | {
        "dissipativity": "fits",
        "h2": "fits" if states <= EXACT_STATES else "slow",
        "feedforward": "fits",
    }

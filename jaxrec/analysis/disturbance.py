"""B0: the directions of opinion over which a cost is summed."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError
from jaxrec.linalg.sparse import DenseMatrix, Matrix, TiledMatrix
from jaxrec.model import arguments
from jaxrec.model.problem import Problem
from jaxrec.programs.pattern import Pattern


def excitation_of(problem: Problem, disturbance: Any) -> Matrix | None:
    """B0 B0ᵀ, from B0 itself or from its diagonal, by state or by agent. None stays None."""
    if disturbance is None:
        return None
    B0 = arguments.numbers(disturbance, "disturbance", problem.network.roster)
    n, m = problem.network.size, problem.topics
    if is_concrete(B0) and not (np.isfinite(B0).all() and np.asarray(B0).any()):
        raise InputError("The disturbance B0 must be finite and not all zero.")
    if B0.shape in ((n,), (n * m,)):
        return TiledMatrix.from_diagonal(jnp.broadcast_to(B0.reshape(n, -1) ** 2, (n, m)))
    if B0.ndim != 2 or len(B0) != n * m:
        raise InputError(
            f"The disturbance B0 must be a matrix with {n * m} rows, or a diagonal given as {n * m} numbers "
            f"or one for each of the {n} agents, but its shape is {B0.shape}."
        )
    return DenseMatrix(B0 @ B0.T, m)


def check_excitation_lies_on(problem: Problem, excitation: Matrix | None, pairs: Pattern, unit: str) -> None:
    """Raises if B0 B0ᵀ ties together agents outside these pairs, which are those that share a `unit`."""
    if not isinstance(excitation, DenseMatrix) or not is_concrete(excitation):
        return
    tied = TiledMatrix.from_scipy(excitation.to_scipy(), problem.topics).pattern
    for entry in np.flatnonzero(pairs.locate(tied.rows, tied.cols) == len(pairs)):
        raise InputError(
            f"B0 B0ᵀ ties together the agents {problem.agents[tied.rows[entry]]!r} and "
            f"{problem.agents[tied.cols[entry]]!r}, who share no {unit}. Make it block diagonal, "
            "or use clusters = 'central'."
        )


def excites_topics_alike(excitation: Matrix | None) -> bool:
    """Whether B0 B0ᵀ is known, without tracing, to leave the topic modes apart."""
    if not isinstance(excitation, TiledMatrix) or not is_concrete(excitation):
        return excitation is None
    return not np.ptp(np.asarray(excitation.values), axis=1).any()

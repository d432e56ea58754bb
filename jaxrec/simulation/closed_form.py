"""Small stable linear loops in closed form, by SciPy, which is done before JAX could have compiled anything.

With x = z − z∞ and ẋ = F x, the integral of xᵀM x up to time t is x₀ᵀS x₀ − xᵀS x, where FᵀS + S F + M = 0.
"""

from functools import cache
from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxrec.model.cost import TERMS
from jaxrec.simulation.cost_forms import cost_forms
from jaxrec.simulation.loop import Loop
from jaxrec.simulation.trajectory import Path, Samples

# The slowest decay, against the fastest rate and against the last time's inverse, that leaves nine digits.
_LEAST_DECAY = 1e-6
# Each length of interval takes a matrix exponential, which is worth about this many states cubed in all.
_EXPONENTIAL_WORK = 5e7


def closed_form(loop: Loop, initial: np.ndarray, times: np.ndarray) -> tuple[Path, Any] | None:
    """The path and the equilibrium; None if the loop is barely damped or worse, or if stepping is quicker."""
    problem, controller = loop.problem, loop.controller
    assert controller is not None
    plant, size, shape = problem.reduced(), problem.states, problem.initial.shape
    A, Q, R, cross = (matrix.to_numpy() for matrix in (plant.A, plant.Q, plant.R, plant.cross))
    uncontrolled, b = np.asarray(problem.dynamics.equilibrium()), np.broadcast_to(plant.b, shape).ravel()
    policy = -(controller.sparse_gain() + controller.cross.to_scipy()).toarray()
    offset = np.asarray(controller.offset)
    F = A + b[:, None] * (policy + cross)
    intervals = [float(f"{length:.13g}") for length in np.diff(times, prepend=0)]
    finite = np.isfinite([*F, offset, uncontrolled.ravel()]).all()
    if not finite or len(set(intervals)) * size**3 > _EXPONENTIAL_WORK:
        return None
    T, U = scipy.linalg.schur(F)
    if -T.diagonal().max() < _LEAST_DECAY * max(np.abs(F).sum(1).max(), 1 / times[-1]):
        return None
    # Where there is no intervention, w = z settles at z_eq.
    unsteered = A + b[:, None] * (np.eye(size) + cross)
    rest = np.linalg.solve(F, b * offset + unsteered @ uncontrolled.ravel())
    path, transition = [np.ravel(initial) - rest], cache(lambda length: scipy.linalg.expm(length * F))
    for length in intervals:
        path.append(transition(length) @ path[-1])
    x, z = np.array(path), np.column_stack([np.eye(size), rest])
    w = np.column_stack([policy, policy @ rest - offset])
    rotated, travelled = x @ U, np.linalg.solve(F, (x[1:] - x[0]).T).T

    def quadratic(M: np.ndarray) -> np.ndarray:
        if not M.any():
            return np.zeros(len(times))
        S, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -U.T @ M @ U, trana="T")
        left = np.sum(rotated @ S * rotated, axis=1) / scale
        return left[0] - left[1:]

    def integral(M: np.ndarray) -> np.ndarray:
        return quadratic(M[:-1, :-1]) + travelled @ (M[-1, :-1] + M[:-1, -1]) + M[-1, -1] * times

    forms = cost_forms(np, jax.tree.map(np.asarray, problem.cost), R, z, w, uncontrolled)
    integrals = [integral(forms[term].left.T * forms[term].weight @ forms[term].right) for term in TERMS]
    energy = quadratic(Q + (policy + cross).T @ R @ (policy + cross))
    opinions, shown = (part.reshape(-1, *shape) for part in (x[1:] + rest, x[1:] @ policy.T + w[:, -1]))
    samples: Any = times, opinions, shown, None, np.column_stack([energy, *integrals])
    counts: Any = map(np.array, (len(times), len(times), False))
    return Path(Samples(*samples), *counts), rest.reshape(shape)

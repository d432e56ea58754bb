"""The cost from one start and the least that any policy can reach there, each refined until it is tight."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxrec.analysis.optimality.dominance import dominance_ceiling
from jaxrec.analysis.optimality.loops import Loop, OpenLoop
from jaxrec.analysis.optimality.paths import Limits, Passes, Path

_ROUNDS, _STEPS_IN_A_ROUND = 12, 12


class Floor(NamedTuple):
    """The optimal cost is at least `proved`, and some policy reaches about `reached`."""

    proved: float = 0.0
    reached: float = np.inf

    def is_tight(self, slack: float) -> bool:
        return self.reached <= (1 + slack) * self.proved

    def improved(self, limits: Limits) -> "Floor":
        return Floor(np.fmax(self.proved, limits.floor[0]), np.fmin(self.reached, limits.ceiling[0]))


def limits_from(passes: Passes, start: np.ndarray, known: Floor, slack: float) -> tuple[float, bool, Floor]:
    """At least the loop's cost, whether that is within `slack` of it, and a floor that is if it can be.

    Args:
        known: what other loops on this plant have shown for this start.
    """
    start, scale = start[:, None], np.sqrt(passes.loop.plant.floors @ start**2)
    tolerance = slack / 10 * scale
    path = passes.forward(start, tolerance)
    own, _ = passes.backward(path, np.sqrt(slack) / 10 * scale)
    floor = known.improved(own)
    if not floor.is_tight(slack):
        # The nearer a loop is to the best, the better it serves as a preconditioner.
        if (helper := _plain_loop(passes.loop.plant)) is not None:
            other = helper.forward(start, tolerance)
            if helper.backward(other, scale)[0].ceiling < own.ceiling:
                passes, path = helper, other
        floor = _descend(passes, path, floor, tolerance, slack)
    return float(own.ceiling[0]), bool(own.ceiling[0] <= (1 + slack) * own.estimate[0]), floor


def _plain_loop(plant: OpenLoop) -> Passes | None:
    """Each state fed back alone, by the gain that is best for the network's slowest motion."""
    own = plant.A.diagonal()
    growth = abs(plant.A).sum(1) - np.abs(own) + own
    gains = growth + np.sqrt(growth**2 + plant.Q.diagonal() * plant.R_inverse.diagonal())
    loop = Loop(plant, scipy.sparse.diags_array(gains, format="csr"))
    return None if (ceiling := dominance_ceiling(loop)) is None else Passes(loop, ceiling)


def _descend(passes: Passes, path: Path, floor: Floor, tolerance: float, slack: float) -> Floor:
    """Conjugate gradients on an input v(t) that is added to the loop's own. The costates prove the floors."""
    inputs = np.zeros((len(path.shifts), *path.start.shape))
    for _ in range(_ROUNDS):
        limits, gradient = passes.backward(path, tolerance, list(inputs), keep=True)
        if (floor := floor.improved(limits)).is_tight(slack) or not path.shifts:
            break
        inputs = np.pad(inputs, [(0, len(path.shifts) - len(inputs)), (0, 0), (0, 0)])
        wanted = np.sqrt(slack / (limits.ceiling[0] / floor.proved - 1)) / 3 if floor.proved else 0.0
        inputs -= _newton_step(passes, path.shifts, np.array(gradient), np.clip(wanted, 0.01, 0.3))
        path = passes.forward(path.start, tolerance, path.shifts, list(inputs))
    return floor


def _newton_step(passes: Passes, shifts: list[float], gradient: np.ndarray, accuracy: float) -> np.ndarray:
    plant, lengths = passes.loop.plant, np.sqrt(2 * np.array(shifts))[:, None, None]

    def curvature(scaled: np.ndarray) -> np.ndarray:
        inputs = list(scaled.reshape(gradient.shape) / lengths)
        tolerance = accuracy / 30 * np.linalg.norm(scaled) * np.sqrt(plant.R.diagonal().min())
        path = passes.forward(np.zeros_like(inputs[0]), tolerance, shifts, inputs, to_the_end=False)
        return np.ravel(lengths * np.array(passes.backward(path, tolerance, inputs, keep=True)[1]))

    def smoothed(scaled: np.ndarray) -> np.ndarray:
        return np.ravel((plant.R_inverse @ scaled.reshape(len(shifts), -1).T).T)

    hessian, preconditioner = (
        scipy.sparse.linalg.LinearOperator((gradient.size,) * 2, apply, dtype=float)
        for apply in (curvature, smoothed)
    )
    step, _ = scipy.sparse.linalg.cg(
        hessian, np.ravel(lengths * gradient), rtol=accuracy, maxiter=_STEPS_IN_A_ROUND, M=preconditioner
    )
    return step.reshape(gradient.shape) / lengths

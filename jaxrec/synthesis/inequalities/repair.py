"""Moving a solver's answer, which may be slightly infeasible, to a certificate that holds strictly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec._tracing import is_plain, with_fields
from jaxrec.certificates.lyapunov_inequality import MARGIN, AbstractLyapunovCertificate
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.problem import Problem
from jaxrec.programs.compiled import compiled
from jaxrec.synthesis.inequalities.program import Inequality

_FIRST_NUDGE = 1e-9
_GROWTH = 3.0
# Below this the bound hardly changes, so the ladder skips rungs.
_NEGLIGIBLE_NUDGE = 1e-7
_LAST_NUDGE = 1e12


def repair(
    problem: Problem, inequality: Inequality, gain: TiledMatrix, certificate: AbstractLyapunovCertificate
) -> tuple[TiledMatrix, AbstractLyapunovCertificate]:
    """Nudges the pair, by the least of a ladder of amounts, until its inequality holds with room to spare.

    The amount counts as a constant in derivatives. If none suffices, the caller's check will fail.
    """
    plant = problem.reduced()
    plain = is_plain(plant, gain, certificate)
    xp: Any = np if plain else jnp
    fixed = (plant, gain, certificate) if plain else jax.lax.stop_gradient((plant, gain, certificate))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        growth = xp.where(state[0] < _NEGLIGIBLE_NUDGE, _GROWTH**3, _GROWTH)
        amount = xp.where(state[0] < 0, 0.0, xp.maximum(growth * state[0], _FIRST_NUDGE))
        nudged_gain, nudged = fixed[1:] if plain and not amount else _nudge(inequality, *fixed[1:], amount)
        holds, bound = map(xp.asarray, nudged.check_gain(fixed[0], nudged_gain, 4 * MARGIN))
        return amount, holds | xp.isnan(bound) | (amount > _LAST_NUDGE)

    state = xp.array(-1.0), xp.array(False)
    if not plain:
        amount, _ = jax.lax.while_loop(lambda state: ~state[1], attempt, state)
        return _nudge(inequality, gain, certificate, amount)
    # A loop on the host shares the program of the final check, and the first attempt nearly always holds.
    while not state[1]:
        state = attempt(state)
    return _nudge(inequality, gain, certificate, state[0]) if state[0] else (gain, certificate)


@compiled
def _nudge(
    inequality: Inequality, gain: TiledMatrix, certificate: AbstractLyapunovCertificate, amount: Array
) -> tuple[TiledMatrix, AbstractLyapunovCertificate]:
    gains, factor = inequality.nudged(gain, amount, certificate.excitation)
    X, transfers = jax.tree.map(lambda values: factor * values, (certificate.X.values, certificate.transfers))
    nudged = with_fields(certificate, X=certificate.X.with_values(X), transfers=transfers)
    return gain.with_values(gains), nudged

"""Moving a solver's answer, which may be slightly infeasible, to a certificate that holds strictly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrec._tracing import with_fields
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


@compiled
def repair(
    problem: Problem, inequality: Inequality, gain: TiledMatrix, certificate: AbstractLyapunovCertificate
) -> tuple[TiledMatrix, AbstractLyapunovCertificate]:
    """Nudges the pair, by the least of a ladder of amounts, until its inequality holds with room to spare.

    The amount counts as a constant in derivatives. If none suffices, the caller's check will fail.
    """
    frozen_problem, frozen = jax.lax.stop_gradient((problem, (gain, certificate)))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        growth = jnp.where(state[0] < _NEGLIGIBLE_NUDGE, _GROWTH**3, _GROWTH)
        amount = jnp.where(state[0] < 0, 0.0, jnp.maximum(growth * state[0], _FIRST_NUDGE))
        nudged_gain, nudged = _nudge(inequality, *frozen, amount)
        holds, bound = nudged.check_gain(frozen_problem, nudged_gain, 4 * MARGIN)
        return amount, holds | jnp.isnan(bound) | (amount > _LAST_NUDGE)

    amount, _ = jax.lax.while_loop(lambda state: ~state[1], attempt, (jnp.array(-1.0), jnp.array(False)))
    return _nudge(inequality, gain, certificate, amount)


def _nudge(
    inequality: Inequality, gain: TiledMatrix, certificate: AbstractLyapunovCertificate, amount: Array
) -> tuple[TiledMatrix, AbstractLyapunovCertificate]:
    gains, factor = inequality.nudged(gain, amount, certificate.excitation)
    X, transfers = jax.tree.map(lambda values: factor * values, (certificate.X.values, certificate.transfers))
    nudged = with_fields(certificate, X=certificate.X.with_values(X), transfers=transfers)
    return gain.with_values(gains), nudged

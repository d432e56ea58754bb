"""A Diffrax solver for stiff closed loops, whose steps are limited by accuracy alone.

Chebyshev methods need a nearly real spectrum, which directed graphs lack, and Diffrax's implicit
solvers cannot be given the diagonal preconditioner that makes hubs harmless.
"""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrec.simulation.field import Field, State
from jaxrec.simulation.implicit_systems import shifted_inverse

# Hairer and Wanner's RODAS. Stage i solves (1/γh − J) k_i = f(y + Σ a_ij k_j) + Σ c_ij k_j / h.
_GAMMA = 0.25
_SHARED = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _SHARED,
    (*_SHARED, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795922411, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
# The step, then the quadratic and cubic parts of the interpolant.
_RESULTS = (
    (*_SHARED, 1.0, 1.0),
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568723, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Linearly implicit, L-stable and of order 4, for an autonomous `Field` passed as `args`.

    Attributes:
        tolerance: of the linear solves, on large networks.
    """

    tolerance: float = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Field) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Field) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Field, solver_state: None, made_jump: Any
    ) -> tuple:
        # Finished members of a batch take empty steps, which are discarded but must stay finite.
        h = jnp.where(t1 > t0, t1 - t0, 1)
        start, unravel = ravel_pytree(y0)
        _, jacobian = jax.linearize(args.rates, y0[0])
        solve = shifted_inverse(
            lambda v: jacobian(v)[0], 1 / (_GAMMA * h), args.diagonal(y0[0]), self.tolerance
        )

        def stage(stages: Array, row: tuple) -> tuple[Array, None]:
            index, a, c = row
            rates, _ = ravel_pytree(terms.vf(t0, unravel(start + a @ stages), args))
            for_opinions, for_integrals = unravel(rates + c @ stages / h)
            opinions = solve(for_opinions)
            # Nothing depends on the integrals, so their rows follow by substitution.
            integrals = _GAMMA * h * (for_integrals + jacobian(opinions)[1])
            return stages.at[index].set(ravel_pytree((opinions, integrals))[0]), None

        rows = jnp.arange(len(_A)), _table(_A, start), _table(_C, start)
        stages, _ = jax.lax.scan(stage, jnp.zeros((len(_A), len(start)), start.dtype), rows)
        change, quadratic, cubic = _table(_RESULTS, start) @ stages
        y1, slopes = unravel(start + change), (change + quadratic, change - quadratic - cubic)
        interpolant = {"y0": y0, "y1": y1, "k0": unravel(slopes[0]), "k1": unravel(slopes[1])}
        return y1, unravel(stages[-1]), interpolant, None, diffrax.RESULTS.successful


def _table(rows: tuple, like: Array) -> Array:
    return jnp.asarray(np.array([(*row, *[0.0] * (len(_A) - len(row))) for row in rows]), like.dtype)

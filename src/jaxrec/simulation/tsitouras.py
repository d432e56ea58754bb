"""Diffrax's Tsit5 for loops that are not stiff, with its stages as one plain scan.

Diffrax's own stage loop serves every Runge–Kutta method, and is slow to trace and to differentiate.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrec.simulation.loop import ClosedLoop, State

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.b_sol)
_A = np.array([np.pad(row, (0, _STAGES - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])


class Tsitouras(diffrax.AbstractAdaptiveSolver):
    """Explicit and of order 5, for an autonomous `ClosedLoop` passed as `args`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: ClosedLoop) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: ClosedLoop) -> State:
        return terms.vf(t0, y0, args)

    def at_rest(self, state: State) -> dict[str, Any]:
        """The interpolant of a step that goes nowhere."""
        slopes = jax.tree.map(lambda part: jnp.zeros((_STAGES, *part.shape), part.dtype), state)
        return {"y0": state, "y1": state, "k": slopes}

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: ClosedLoop, solver_state: None, made_jump: Any
    ) -> tuple:
        start, unravel = ravel_pytree(y0)

        def stage(stages: Array, row: tuple) -> tuple[Array, None]:
            index, a = row
            rates, _ = ravel_pytree(terms.vf(t0, unravel(start + a @ stages), args))
            return stages.at[index].set((t1 - t0) * rates), None

        rows = jnp.arange(_STAGES), jnp.asarray(_A, start.dtype)
        stages, _ = jax.lax.scan(stage, jnp.zeros((_STAGES, len(start)), start.dtype), rows)
        change, error = jnp.asarray(np.array([_TABLEAU.b_sol, _TABLEAU.b_error]), start.dtype) @ stages
        y1 = unravel(start + change)
        interpolant = {"y0": y0, "y1": y1, "k": jax.vmap(unravel)(stages)}
        return y1, unravel(error), interpolant, None, diffrax.RESULTS.successful

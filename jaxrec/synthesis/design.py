"""What a synthesis returns."""

import enum
from collections.abc import Hashable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxrec._tracing import is_concrete, untraced_arrays, with_namespace
from jaxrec.certificates.base import AbstractCertificate
from jaxrec.model.controller import Controller
from jaxrec.model.partition import Roster
from jaxrec.policies.stability import Stability


class Status(enum.IntEnum):
    """How a synthesis ended. Under `jit` and `vmap` this is the only report of a failure."""

    SUCCESS = 0
    UNCONVERGED = 1
    UNSTABLE = 2
    UNCERTIFIED = 3
    UNSOLVED = 4
    ILL_POSED = 5

    @property
    def reason(self) -> str:
        """The status in words."""
        return _REASONS[self]


_REASONS = {
    Status.SUCCESS: "converged",
    Status.UNCONVERGED: "the solver stopped short of its tolerance, so a better design may exist",
    Status.UNSTABLE: "the closed loop could not be shown to be stable",
    Status.UNCERTIFIED: "no certificate passed the check",
    Status.UNSOLVED: "a Riccati equation or the steady state could not be solved to working precision",
    Status.ILL_POSED: "the problem breaks an assumption",
}


class Design(eqx.Module):
    """A policy, and what is known of it.

    Attributes:
        method: its name.
        solver: the solver that was really used, or None where the method needs none.
        controller: the policy. That of our methods is a `Controller`, and with a platform a `PlatformPolicy`.
        steady_state: z*, where the policy takes opinions. With a platform it is the best that this allows,
            which noise, unseen agents or `myopic` keep the policy from reaching. It is NaN if it is unknown.
        aims_at_optimum: whether the policy was made to lead to the best steady state.
        status: a `Status`.
        bound: the checked upper bound on `exact_cost`, with the design's disturbance if it had one.
            None for methods with no certificate; NaN, under `jit` or `vmap`, if the check failed.
        certificate: the proof of `bound`, if there is one.
        steps: the solver's iterations.
        history: for ADMM, the `primal_residual`, `dual_residual`, `penalty` and unchecked `bound` at
            each step, then NaN. Of several topic modes, the largest, and the sum of their bounds.
        stability: the `Stability` of the real loop, with a platform, nonlinear dynamics or a policy that is
            not affine. With a platform under `jit` or `vmap` it is None, and the status then speaks only of
            the loop without clipping or holding.
    """

    method: str = eqx.field(static=True)
    solver: str | None = eqx.field(static=True)
    controller: Any
    steady_state: Float[Array, "n m"]
    status: Int[Array, ""]
    bound: Float[Array, ""] | None = None
    certificate: AbstractCertificate | None = None
    steps: Int[Array, ""] | None = None
    history: dict[str, Float[Array, " max_steps"]] | None = None
    roster: Roster = eqx.field(kw_only=True)
    stability: Stability | None = eqx.field(static=True, kw_only=True, default=None)
    aims_at_optimum: bool = eqx.field(static=True, kw_only=True, default=True)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.ndim:
            return eqx.tree_pformat(self)
        solver = "" if self.solver is None else f" by the {self.solver} solver in {self.steps} steps"
        if not isinstance(self.controller, Controller):
            return f"Design({self.method}: a policy that is not affine, of which nothing is proved)"
        reads = self.controller.agents_read()
        return (
            f"Design({self.method}{solver}: {Status(int(self.status)).reason},\n"
            f"       {'no certificate' if self.bound is None else f'certified cost ≤ {self.bound:.6g}'}, "
            f"a recommendation reads on average {reads:,.4g} of {len(self.agents):,} agents)"
        )

    @property
    def agents(self) -> tuple[Hashable, ...]:
        """The agents' ids, in the order of every array's rows."""
        return self.roster.ids

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `SUCCESS`."""
        return is_success(self.status)


def is_success(status: Int[Array, ""]) -> Bool[Array, ""]:
    return untraced_arrays(with_namespace(status)[1] == Status.SUCCESS.value)

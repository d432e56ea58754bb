"""A policy that is already made, in the place of a method."""

from typing import Any

import equinox as eqx

from jaxrec.synthesis.methods.base import AbstractMethod, Proposal, Task


class Given(AbstractMethod):
    """Your own policy, for wherever a method goes: it is compared, swept, saved and reported as it is.

    Args:
        policy: a `Controller`, an `AbstractPolicy`, or any JAX function or Equinox module from opinions to
            recommendations.
        name: in tables, plots and folders. It has letters, digits, hyphens and underscores.

    Example:
        mine = jaxrec.Given(lambda opinions: -0.5 * jnp.tanh(opinions), name="mine")
        print(jaxrec.compare(problem, ["riccati", mine]).outcomes["mine"].long_run_cost)
    """

    policy: Any
    name: str = eqx.field(static=True, default="given")  # type: ignore[misc]
    stays_sparse = True
    local = False
    honours_platform = True
    honours_response = True

    def __init__(self, policy: Any, name: str = "given") -> None:
        self.policy, self.name = policy, name

    def propose(self, task: Task) -> Proposal:
        return Proposal(self.policy)

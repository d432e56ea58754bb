"""Where a loop without events comes to rest, found without following its path exactly.

That compiles in a tenth of the time of a simulation, and its derivative is one linear solve.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrec.analysis.landscape import first_step
from jaxrec.linalg.iteration import relax, rest_of
from jaxrec.linalg.sparse import absolute
from jaxrec.model.platform import delivered, nearest_allowed, seen_part
from jaxrec.simulation.field import Opinions
from jaxrec.simulation.loop import Loop

# How strongly a policy that is not affine is taken to react to an opinion.
_USUAL_FEEDBACK = 2.0


def rests_without_events(loop: Loop) -> bool:
    """Whether what is shown is a function of the true opinions alone."""
    platform, policy = loop.platform, loop.policy
    stateless = policy.autonomous and jax.eval_shape(lambda z: policy.start(z), loop.problem.initial) is None
    return stateless and platform.interval is None and platform.noise is None and not loop.later_networks


def cost_at_rest(
    loop: Loop, uncontrolled: Opinions, tolerance: float | None = None
) -> tuple[Array, Opinions]:
    """The long-run cost and the opinions, or NaN. Without a `tolerance` they are exact and differentiable."""
    problem, platform, gain = loop.problem, loop.platform, loop.policy.affine_part
    dynamics, ones = problem.dynamics, jnp.ones_like(uncontrolled)

    def shown(z: Opinions) -> Opinions:
        wish = loop.policy.recommend(jnp.zeros(()), seen_part(platform, z), None)
        return delivered(platform, nearest_allowed(platform, wish), z)

    def rate(z: Opinions) -> Opinions:
        return dynamics(z, shown(z))

    feedback = (
        _USUAL_FEEDBACK if gain is None else absolute(gain.feedback) @ ones + absolute(gain.cross) @ ones
    )
    start = (
        problem.initial,
        dynamics.damping() + dynamics.responsiveness * (1 + feedback),
        first_step(dynamics),
    )
    least = 100 * float(jnp.finfo(ones.dtype).eps)
    z = rest_of(rate, *start) if tolerance is None else relax(rate, *start, max(tolerance, least))
    return problem.stage_cost(z, shown(z), uncontrolled), z

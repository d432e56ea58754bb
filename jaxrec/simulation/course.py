"""A loop made ready to run: its field at time zero, and the field that is in force at any later instant."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrec._tracing import with_fields
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.field import Energy, Field, Opinions
from jaxrec.simulation.loop import Loop


class Course(eqx.Module):
    """`uncontrolled` has z_eq for each network in turn, and `key` the data of a key, or None for seed 0."""

    first: Field
    uncontrolled: list[Opinions]
    key: Array | None

    @property
    def loop(self) -> Loop:
        return self.first.loop

    def field(
        self, phase: Any, plan: Any, held: Opinions | None = None, error: Opinions | None = None
    ) -> Field:
        """While the network of this number and the policy's plan are in force."""
        loop, network = self.loop, self.loop.problem.network
        networks = [each.padded_weights for each in (network, *loop.later_networks)]
        weights, uncontrolled = (
            jax.lax.select_n(jnp.asarray(phase, jnp.int32), *each) for each in (networks, self.uncontrolled)
        )
        network = with_fields(network, padded_weights=weights)
        problem = with_fields(loop.problem, dynamics=with_fields(loop.problem.dynamics, network=network))
        loop = with_fields(loop, problem=problem, policy=loop.policy.following(plan, network))
        return with_fields(self.first, loop=loop, uncontrolled=uncontrolled, held=held, error=error)

    def error(self, reading: Any, duration: float) -> Opinions | None:
        """That of the reading of this number, which is averaged over this long."""
        if (noise := self.loop.platform.noise) is None:
            return None
        key = jax.random.key(0) if self.key is None else jax.random.wrap_key_data(self.key)
        key = jax.random.fold_in(key, reading)
        return noise / duration**0.5 * jax.random.normal(key, self.first.uncontrolled.shape, noise.dtype)


def course_of(
    loop: Loop,
    start: Opinions,
    key: Array | None,
    about: tuple | None = None,
    uncontrolled: list | None = None,
) -> Course:
    """Energy is measured `about` these opinions and recommendations; by default z_eq, which may be given."""
    uncontrolled, plant = uncontrolled or loop.equilibria(), loop.problem.reduced()
    weights = plant.Q, plant.R, plant.cross
    course = _course(loop, start, uncontrolled, key, about or (uncontrolled[0],) * 2, weights)
    # Under `grad` alone this keeps the rate concrete, so that only one solver is compiled.
    rate = jax.lax.stop_gradient(course.first.fastest_rate)
    return with_fields(course, first=with_fields(course.first, fastest_rate=rate))


@compiled
def _course(
    loop: Loop, start: Opinions, uncontrolled: list[Opinions], key: Array | None, about: tuple, weights: tuple
) -> Course:
    found, zero = jnp.isfinite(about[0]).all(), jnp.zeros((), start.dtype)
    energy = Energy(jnp.where(found, about[0], 0), jnp.where(found, about[1], 0), found, *weights)
    course = Course(Field(loop, (start, None, None), uncontrolled[0], energy, zero), uncontrolled, key)
    state = loop.policy.start(with_fields(course.first, error=course.error(0, 1.0)).seen(start))
    state = jax.tree.map(lambda part: jnp.asarray(part, start.dtype), state)
    layout = start, state, None if loop.policy.autonomous else zero
    course = with_fields(course, first=with_fields(course.first, layout=layout))

    def rate_on(phase: Array) -> Float[Array, ""]:
        return course.field(phase, loop.policy.first_plan()).measured_rate()

    rate = jax.lax.map(rate_on, jnp.arange(len(uncontrolled))).max()
    return with_fields(course, first=with_fields(course.first, fastest_rate=rate))

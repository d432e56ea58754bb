"""What a real platform cannot do, and does not know."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrec._warnings import warn
from jaxrec.linalg.hull import nearest_in_hull
from jaxrec.model.cost import value_range


class Platform(eqx.Module):
    """The constraints under which a policy must run. By default there are none, as in the paper.

    Give it to `Problem`. There `reach` and `observed` become a truth value for each agent.

    Attributes:
        limits: (low, high) for recommendations. Each is a number, or is given by agent, by topic or both.
        opinion_limits: likewise, for the opinions at which the policy settles.
        reach: who gets recommendations: a list of ids, an attribute's name or a truth value for each agent;
            or a number, and jaxrec chooses that many. For the others w = z.
        knows_beliefs: if false, the policy learns them, and the problem's are only the simulation's truth.
        observed: whose opinions are seen, in the forms of `reach`.
        noise: the standard deviation of a seen opinion's error, averaged over one unit of time.
        volatility: how far the Kalman filter takes opinions and beliefs to wander in one unit of time. With
            more, it learns sooner and lets more noise through.
        interval: the time for which a recommendation is held; 0 for none.
        catalogue: the only items that can be shown, as items × topics. It needs an `interval`.

    Example:
        platform = jaxrec.Platform(limits=(-0.5, 0.5), reach=[0, 1], knows_beliefs=False)
        real = problem.replace(platform=platform)
    """

    limits: Any = None
    opinion_limits: Any = None
    reach: Any = None
    knows_beliefs: bool = eqx.field(static=True, default=True)
    observed: Any = None
    noise: Any = None
    volatility: Any = 0.1
    interval: Any = None
    catalogue: Any = None


class Count(eqx.Module):
    """So many agents, who are yet to be chosen."""

    number: int = eqx.field(static=True)


# The paper's platform: it sees every opinion, and shows whatever is asked.
IDEAL = Platform()

# The functions below take the platform of a problem: `IDEAL`, or one whose limits and reach are filled in.


def seen_part(platform: Platform, readings: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """With zeros for those who are not observed."""
    return readings if platform.observed is None else jnp.where(platform.observed[:, None], readings, 0)


def delivered(platform: Platform, given: Float[Array, "n m"], otherwise: Any) -> Float[Array, "n m"]:
    """What is given, for those who are reached."""
    return given if platform.reach is None else jnp.where(platform.reach[:, None], given, otherwise)


def at_limits(platform: Platform, shown: Float[Array, "n m"]) -> Array:
    if platform.limits is None:
        return jnp.array(False)
    return delivered(platform, (shown <= platform.limits[0]) | (shown >= platform.limits[1]), False)


def is_blurred(platform: Platform) -> bool:
    """Whether some opinion is unseen, or seen with noise."""
    return platform.observed is not None or platform.noise is not None


def reaches_its_best(platform: Platform) -> bool:
    """Whether a stable design settles exactly at the best steady state that it allows."""
    return not is_blurred(platform) and platform.catalogue is None


def has_limits(platform: Platform) -> bool:
    return platform.limits is not None and bool(np.isfinite(platform.limits).any())


def offered_items(platform: Platform) -> Float[Array, "items m"]:
    """The catalogue, in which one item within the limits takes the place of all those beyond."""
    items, (low, high) = platform.catalogue, platform.limits
    within = jnp.all((items >= low[0]) & (items <= high[0]), axis=1)
    return jnp.where(within[:, None], items, items[within.argmax()])


def nearest_allowed(platform: Platform, wanted: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The nearest recommendations within the limits, or within the catalogue's convex hull."""
    limits = platform.limits
    if platform.catalogue is not None:
        if (items := offered_items(platform)).shape[1] > 1:
            return nearest_in_hull(items, wanted)
        limits = items.min(), items.max()
    if limits is None:
        return wanted
    # `jnp.clip` would halve the derivative of what a policy has clipped already.
    return jnp.where(wanted < limits[0], limits[0], jnp.where(wanted > limits[1], limits[1], wanted))


def nearest_item(platform: Platform, wanted: Float[Array, "n m"], weights: Any = 1.0) -> Float[Array, "n m"]:
    items, weights = offered_items(platform), jnp.broadcast_to(weights, wanted.shape)
    return items[jnp.argmin(weights @ (items**2).T - 2 * (weights * wanted) @ items.T, axis=1)]


def decided(platform: Platform, wanted: Float[Array, "n m"], shortfall: Any) -> tuple[Array, Any]:
    """What is shown, and by how much the items so far miss what was wanted; None without a catalogue.

    Each item makes up for the errors of those before, so that their mean follows what is wanted.
    """
    if shortfall is None:
        return wanted, None
    item = nearest_item(platform, shortfall + _noting_derivatives(wanted))
    return jnp.where(jnp.isnan(wanted), jnp.nan, item), shortfall + wanted - item


@jax.custom_jvp
def _noting_derivatives(wanted: Array) -> Array:
    return wanted


@_noting_derivatives.defjvp
def _note_derivative(primals: tuple, tangents: tuple) -> tuple:
    warn(
        "A choice among a catalogue's items has no gradient, so this derivative treats the items as fixed. "
        "To tune a policy for a catalogue, use jaxrec.train, which estimates one by finite differences."
    )
    return primals[0], tangents[0]


def describe_platform(platform: Platform) -> str:
    """The constraints in force, in a line."""

    def between(limits: tuple[Array, Array]) -> str:
        return f"[{value_range(limits[0])}, {value_range(limits[1])}]"

    def count(agents: Any) -> int:
        return agents.number if isinstance(agents, Count) else int(np.asarray(agents).sum())

    parts = [f"limits {between(platform.limits)}"] * has_limits(platform)
    parts += [f"{count(platform.reach):,} reached"] * (count(platform.reach) < len(platform.limits[0]))
    parts += ["hidden beliefs"] * (not platform.knows_beliefs)
    for value, words in (
        (platform.opinion_limits, lambda limits: f"settled opinions in {between(limits)}"),
        (platform.observed, lambda agents: f"{count(agents):,} observed"),
        (platform.noise, "noise {:g}".format),
        (platform.interval, "held for {:g}".format),
        (platform.catalogue, lambda items: f"{len(items):,} items"),
    ):
        parts += [] if value is None else [words(value)]  # type: ignore[operator]
    return ", ".join(parts) or "no constraint"

"""Turning a user's response into a checked one, with a width for each agent."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrec._snapshot import snapshot
from jaxrec._tracing import is_concrete, with_fields
from jaxrec.errors import InputError
from jaxrec.model import arguments
from jaxrec.model.partition import Roster
from jaxrec.model.response import LINEAR, RESPONSES, WIDTHS, AbstractResponse, is_own

# The distances, in widths, at which a user's factor is tried: a geometric range, and round numbers.
_PROBES = np.unique(np.concatenate([np.geomspace(1e-6, 1e3, 1801), np.arange(41) / 4]))


def named_response(name: str | None, width: Any, argument: str) -> AbstractResponse | None:
    """From a scenario's two keys."""
    if name in (None, LINEAR):
        if width is not None:
            raise InputError(
                f"has no effect while {argument} is linear. Choose among {', '.join(RESPONSES)} there, or "
                "leave the width out.",
                argument=WIDTHS[argument],
            )
        return None
    if name not in RESPONSES:
        raise InputError(
            f"must be one of {', '.join([LINEAR, *RESPONSES])}, not {name!r}.", argument=argument
        )
    if width is None:
        raise InputError(
            f"is missing. Give {name} a width in the units of opinions, such as 0.3.",
            argument=WIDTHS[argument],
        )
    return RESPONSES[name](width)


def bound_response(response: Any, argument: str, roster: Roster) -> AbstractResponse | None:
    if response is None or (isinstance(response, str) and response == LINEAR):
        return None
    if not isinstance(response, AbstractResponse):
        kinds = ", ".join(f"jaxrec.{kind.__name__}(width)" for kind in RESPONSES.values())
        raise InputError(
            f"must be {kinds} or an instance of your own jaxrec.AbstractResponse, not {response!r:.60}.",
            argument=argument,
        )
    width = arguments.per_agent(response.width, WIDTHS[argument], roster)
    if is_concrete(width):
        values = np.asarray(width)
        for place in np.flatnonzero(~((values > 0) & (values < np.inf))):
            whose = f" for agent {roster.ids[place]!r}" * bool(np.any(values != values[place]))
            raise InputError(
                f"must be positive and finite, but the width is {values[place]:g}{whose}. Give the distance "
                "between opinions at which the response departs from the linear one, such as 0.3.",
                argument=WIDTHS[argument],
            )
    response = with_fields(response, width=width)
    if is_own(response):
        _check_factor(response, argument)
    return response


def _check_factor(response: AbstractResponse, argument: str) -> None:
    name, stated = type(response).__name__, response.slope_bound
    if stated is not None and not (isinstance(stated, Real) and 0 < stated < np.inf):
        raise InputError(f"has the slope_bound {stated!r}. Give {name} a positive number.", argument=argument)
    q = np.maximum(_PROBES**2, 1e-30).astype(jnp.result_type(float))
    found, shape = snapshot(response.factor, q, f"factor of {name}", "q")
    if getattr(shape, "shape", None) != q.shape:
        raise InputError(
            f"needs a factor for each entry of q, which {name} does not return.", argument=argument
        )
    if not is_concrete(response, found.captured):
        return
    with jax.core.eval_context():
        factors = np.asarray(response.factor(jnp.asarray(q)), float)
    for place in np.flatnonzero(~np.isfinite(factors)):
        raise InputError(
            f"has a factor that is not finite: that of {name} is {factors[place]:g} at q = "
            f"{_PROBES[place] ** 2:g}. Give it a finite value for every q from 0 on.",
            argument=argument,
        )
    slope = np.abs(np.diff(_PROBES * factors) / np.diff(_PROBES)).max()
    if stated is not None and slope > stated * (1 + np.finfo(q.dtype).eps ** 0.3):
        raise InputError(
            f"states the slope_bound {stated:g}, but the pull of {name} has a slope of {slope:.3g}. Raise "
            "it.",
            argument=argument,
        )

"""Large stiff linear loops, solved exactly within a small subspace that holds their whole path.

With ż = F (z − z∞), the subspace grows from the start by solves with p − F, for shifts p spread over the
loop's rates. That takes about a hundred solves, where stepping takes thousands. It grows until the path
no longer changes, in a loop on the host, so it cannot be traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxrec.linalg.krylov import solve_sparse, spread_shift
from jaxrec.programs.compiled import compiled
from jaxrec.simulation.field import Field
from jaxrec.simulation.squaring import exponential_and_moments
from jaxrec.simulation.trajectory import Path, sampled

_GROWTH, _MOST_VECTORS, _WATCHED_TIMES = 8, 200, 24


def projected_path(field: Field, times: Array, tolerance: float) -> Path | None:
    """None if the path does not settle down, as when the loop oscillates fast."""
    start = np.subtract(field.layout[0], field.energy.opinions).ravel()
    size, fastest, horizon = float(np.linalg.norm(start)), float(field.fastest_rate), float(times[-1])
    if not (field.energy.found and 0 < size < np.inf):
        return None
    basis, F = np.zeros((_MOST_VECTORS, len(start))), np.zeros((_MOST_VECTORS, _MOST_VECTORS))
    images, vector, path = np.zeros_like(basis), start, np.inf
    watched = np.geomspace(1 / fastest, horizon, _WATCHED_TIMES)

    def follow(count: int) -> Path:
        return _follow(field, jnp.asarray(size * basis[:count]), jnp.asarray(F[:count, :count]), times)

    for count in range(1, _MOST_VECTORS + 1):
        known, whole = basis[: count - 1], np.linalg.norm(vector)
        if not np.isfinite(whole):
            return None
        for _ in range(2):  # once leaves too much rounding
            vector = vector - known.T @ (known @ vector)
        # With much symmetry, as in a star, the subspace closes early and is then exact.
        if (length := np.linalg.norm(vector)) <= 100 * np.finfo(start.dtype).eps * whole:
            return follow(count - 1)
        newest = basis[count - 1] = vector / length
        shift = spread_shift(1 / horizon, fastest, count)
        image, vector = map(np.ravel, _image_and_solve(field, newest, np.asarray(shift), tolerance))
        images[count - 1] = image
        F[:count, count - 1], F[count - 1, :count] = basis[:count] @ image, images[:count] @ newest
        if count % _GROWTH == 0:
            with np.errstate(all="ignore"):  # a small subspace may be unstable where the loop is not
                coordinates = scipy.linalg.expm(watched[:, None, None] * F[:count, :count])[..., 0]
                last, path = path, size * coordinates @ basis[:count]
                if np.abs(path - last).max() <= tolerance * np.abs(start).max():
                    return follow(count)
    return None


@compiled
def _image_and_solve(field: Field, vector: Array, shift: Any, tolerance: float) -> tuple[Array, Array]:
    _, F = jax.linearize(field.drift, field.energy.opinions.ravel())
    diagonal = shift - field.diagonal(vector)
    return F(vector), solve_sparse(lambda x: shift * x - F(x), vector, diagonal, tolerance=tolerance / 10)


@compiled
def _follow(field: Field, vectors: Float[Array, "count nm"], F: Array, times: Array) -> Path:
    """With z = z∞ + y · vectors, each cost is a quadratic form in (y, 1), and so linear in its moments."""

    rest = field.energy.opinions.ravel()

    def slopes(opinions: Array) -> Float[Array, "7 count"]:
        return jax.jacrev(lambda z: field.rates(z)[1])(opinions) @ vectors.T

    points = jnp.concatenate([rest + vectors, rest[None]])
    gradients, constant = jax.lax.map(slopes, points), field.rates(rest)[1]
    linear, quadratic = gradients[-1], (gradients[:-1] - gradients[-1]) / 2
    homogeneous, start = jnp.pad(F, (0, 1)), jnp.zeros(len(F) + 1).at[jnp.array([0, -1])].set(1)

    def at(time: Array) -> tuple[Array, Array]:
        transition, moments = exponential_and_moments(homogeneous, start, time)
        integrals = jnp.einsum("itj,ij->t", quadratic, moments[:-1, :-1]) + linear @ moments[:-1, -1]
        return (transition @ start)[:-1], integrals + constant * time

    coordinates, integrals = jax.lax.map(at, times)
    samples, _ = sampled(field, times, rest + coordinates @ vectors, integrals)
    return Path(samples, len(times) * jnp.isfinite(integrals).all(), jnp.array(len(F)), jnp.array(False))

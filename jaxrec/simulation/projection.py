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
from jaxrec.programs.shared import shared
from jaxrec.simulation.closed_loop import ClosedLoop
from jaxrec.simulation.integrate import Samples
from jaxrec.simulation.propagator import propagate

_GROWTH, _MOST_VECTORS, _WATCHED_TIMES = 8, 200, 24


def projected_samples(
    loop: ClosedLoop, initial: Float[Array, "n m"], times: Array, tolerance: float
) -> Samples | None:
    """None if the path does not settle down, as when the loop oscillates fast."""
    start = np.ravel(initial - loop.equilibrium)
    size, fastest, horizon = float(np.linalg.norm(start)), float(loop.fastest_rate), float(times[-1])
    if not (loop.settles and 0 < size < np.inf):
        return None
    basis, F = np.zeros((_MOST_VECTORS, len(start))), np.zeros((_MOST_VECTORS, _MOST_VECTORS))
    images, vector, path = np.zeros_like(basis), start, np.inf
    watched = np.geomspace(1 / fastest, horizon, _WATCHED_TIMES)

    def follow(count: int) -> Samples:
        vectors = size * basis[:count].reshape(count, *initial.shape)
        return _follow(loop, jnp.asarray(vectors), jnp.asarray(F[:count, :count]), times)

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
        image, vector = map(
            np.ravel, _image_and_solve(loop, newest.reshape(initial.shape), np.asarray(shift), tolerance)
        )
        images[count - 1] = image
        F[:count, count - 1], F[count - 1, :count] = basis[:count] @ image, images[:count] @ newest
        if count % _GROWTH == 0:
            with np.errstate(all="ignore"):  # a small subspace may be unstable where the loop is not
                coordinates = scipy.linalg.expm(watched[:, None, None] * F[:count, :count])[..., 0]
                last, path = path, size * coordinates @ basis[:count]
                if np.abs(path - last).max() <= tolerance * np.abs(start).max():
                    return follow(count)
    return None


@shared
def _image_and_solve(loop: ClosedLoop, vector: Array, shift: Any, tolerance: float) -> tuple[Array, Array]:
    _, F = jax.linearize(loop.drift, loop.equilibrium)
    diagonal = shift - loop.diagonal(vector)
    return F(vector), solve_sparse(lambda x: shift * x - F(x), vector, diagonal, tolerance=tolerance / 10)


@shared
def _follow(loop: ClosedLoop, vectors: Float[Array, "count n m"], F: Array, times: Array) -> Samples:
    """With z = z∞ + y · vectors, each cost is a quadratic form in (y, 1), and so linear in its moments."""

    def slopes(opinions: Array) -> Float[Array, "7 count"]:
        return jnp.tensordot(jax.jacrev(lambda z: loop.rates(z)[1])(opinions), vectors, ((1, 2), (1, 2)))

    points = jnp.concatenate([loop.equilibrium + vectors, loop.equilibrium[None]])
    gradients, constant = jax.lax.map(slopes, points), loop.rates(loop.equilibrium)[1]
    linear, quadratic = gradients[-1], (gradients[:-1] - gradients[-1]) / 2
    homogeneous, start = jnp.pad(F, (0, 1)), jnp.zeros(len(F) + 1).at[jnp.array([0, -1])].set(1)

    def at(time: Array) -> tuple[Array, Array]:
        transition, moments = propagate(homogeneous, start, time)
        integrals = jnp.einsum("itj,ij->t", quadratic, moments[:-1, :-1]) + linear @ moments[:-1, -1]
        return (transition @ start)[:-1], integrals + constant * time

    coordinates, integrals = jax.lax.map(at, times)
    opinions = loop.equilibrium + jnp.tensordot(coordinates, vectors, 1)
    return Samples(opinions, integrals, jnp.array(False), jnp.isfinite(integrals).all(), jnp.array(len(F)))

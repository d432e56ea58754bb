"""Derivatives against central differences, in one compiled program where `check_grads` needs many."""

import jax
import numpy as np
from numpy.testing import assert_allclose


def assert_derivatives_match(solver, point, direction, step=1e-6):
    """Forward mode, reverse mode and second order, for a random linear function of the solution."""
    weights = np.random.default_rng(0).normal(size=point[0].shape)

    def objective(matrices):
        return (solver(*matrices) * weights).sum()

    @jax.jit
    def derivatives(point, direction):
        return jax.jvp(jax.value_and_grad(objective), (point,), (direction,))

    (_, gradient), (slope, curvature) = derivatives(point, direction)
    ahead, behind = (
        derivatives(tuple(x + h * d for x, d in zip(point, direction, strict=True)), direction)[0]
        for h in (step, -step)
    )
    expected_slope, expected_curvature = jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)
    assert_allclose(slope, expected_slope, rtol=1e-6)
    assert_allclose(sum(map(np.vdot, gradient, direction)), expected_slope, rtol=1e-6)
    for found, expected in zip(curvature, expected_curvature, strict=True):
        assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)

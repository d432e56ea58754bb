"""Telling values that can be inspected from those that `jit`, `vmap` or `grad` is tracing."""

from typing import Any

import jax


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value that host code may read, and so may raise an error about."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))

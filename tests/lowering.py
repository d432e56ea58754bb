"""Checking, without a GPU, that a program would run on one with no help from the host."""

import re
from unittest import mock

import jax

# A callback needs a live backend, so lowering one for an absent GPU already fails.
_REFUSALS = "callback|different from the lowering platform|not found for platform|custom calls"


def assert_lowers_for_cuda(function, *args):
    """`function` of these arrays lowers for CUDA, and calls neither LAPACK nor Python, except to raise."""
    try:
        with mock.patch("equinox._errors.EQX_ON_ERROR", "nan"):
            jax.clear_caches()  # of traces that hold Equinox's callback
            exported = jax.export.export(_of_leaves(function, args), platforms=["cuda"])(
                *jax.tree.leaves(args)
            )
    except (NotImplementedError, ValueError) as error:
        if not re.search(_REFUSALS, str(error), re.IGNORECASE):
            raise
        raise AssertionError(f"The program needs a host callback or a CPU: {error}") from error
    targets = set(re.findall(r"custom_call @([\w.$]+)", exported.mlir_module()))
    on_host = sorted(target for target in targets if re.search("callback|lapack", target))
    assert not on_host, f"The program needs a host callback or a CPU: {on_host}"


def _of_leaves(function, args):
    """Flat arguments and results, since an export cannot name our own pytree classes."""
    structure = jax.tree.structure(args)
    return jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))

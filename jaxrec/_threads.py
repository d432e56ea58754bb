"""LAPACK's threads, which on small matrices only get in each other's way."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    return _libraries().limit(limits=1) if wanted else nullcontext()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, and only those that are loaded are found."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()

"""Waiting for other threads, and limiting LAPACK's, which on small matrices get in each other's way."""

from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def result_of(future: Future[T]) -> T:
    """On Windows, Ctrl-C cannot end a wait that has no timeout."""
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()


def one_blas_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    return _libraries().limit(limits=1) if wanted else nullcontext()


@cache
def _libraries() -> Any:
    """Finding them takes milliseconds, and only those that are loaded are found."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

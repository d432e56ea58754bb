"""Refusing at once what cannot fit in memory, rather than being killed later."""

import ctypes
import gc
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from jaxrec.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or its container's if that is less."""
    texts = [Path(file).read_text().strip() for file in _CONTAINER_LIMITS if Path(file).is_file()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > memory_limit():
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {memory_limit() / 1e9:,.1f} GB. {remedy}"
        )


def release_programs() -> None:
    """Drops compiled programs, each of which holds its own copy of the network's edges."""
    import jax

    jax.clear_caches()
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # glibc keeps what is freed, unless it is asked

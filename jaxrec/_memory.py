"""Refusing at once what cannot fit in memory, rather than being killed later."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from jaxrec.errors import TooLargeError

_GROUPS = Path("/sys/fs/cgroup")


@cache
def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or less in a container, a job or under `ulimit`."""
    return min([psutil.virtual_memory().total, *_group_limits(), *(limit for limit, _ in _own_limits())])


def free_memory(device: Any) -> int:
    """The bytes that a JAX device can still take. A process's CPU devices divide what it has left."""
    if "bytes_limit" in (stats := device.memory_stats() or {}):
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return free_host_memory() // len(device.client.local_devices())


def free_host_memory() -> int:
    """The bytes that this process can still take."""
    used = psutil.Process().memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())]
    left += [limit - getattr(used, measure, used.rss) for limit, measure in _own_limits()]
    return max(min(left), 0)


def _group_limits() -> list[int]:
    """Those of this process's control groups and their ancestors, in either version."""
    files = [_GROUPS / "memory.max", _GROUPS / "memory/memory.limit_in_bytes"]
    with suppress(OSError, ValueError):
        for _, kinds, name in (
            line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()
        ):
            for group in (own := Path(name.lstrip("/")), *own.parents) if kinds in ("", "memory") else ():
                files.append(_GROUPS / kinds / group / ("memory.limit_in_bytes" if kinds else "memory.max"))
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def _own_limits() -> list[tuple[int, str]]:
    """What `ulimit` has set, each with psutil's name for what counts against it."""
    if os.name != "posix":
        return []
    import resource

    limits = [
        (resource.getrlimit(kind)[0], name)
        for kind, name in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"))
    ]
    return [(limit, name) for limit, name in limits if limit != resource.RLIM_INFINITY]


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > memory_limit():
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this process may use {memory_limit() / 1e9:,.1f} GB. {remedy}"
        )

"""Dropping jaxrec's own compiled programs before there are so many that XLA crashes.

Each kernel maps memory, and Linux allows a process about 65,000 mappings. A user's programs are left alone.
"""

import ctypes
import gc
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

# The share of the mappings beyond which programs are dropped.
_FULL = 0.5
# Counting takes milliseconds, so it waits for this many new programs.
_PROGRAMS_BETWEEN_COUNTS = 3

_releases: list[Callable[[], object]] = []
_uncounted = 0


def on_release(release: Callable[[], object]) -> None:
    """Registers what empties one of our caches."""
    _releases.append(release)


def note_program() -> None:
    global _uncounted
    _uncounted += 1


def make_room() -> None:
    """Call this before anything that may compile."""
    global _uncounted
    if _uncounted >= _PROGRAMS_BETWEEN_COUNTS:
        _uncounted = 0
        if share_in_use() > _FULL:
            release_programs()


def release_programs() -> None:
    """Drops our compiled programs, and the index arrays and results that were kept for them."""
    for release in _releases:
        release()
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # glibc keeps what is freed, unless it is asked


def share_in_use() -> float:
    """Of the mappings; zero on systems that have no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0

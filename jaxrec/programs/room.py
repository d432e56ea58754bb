"""Dropping compiled programs before there are so many that XLA crashes.

Each kernel maps memory, and Linux allows a process about 65,000 mappings.
"""

import ctypes
import gc
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jaxrec.programs.frozen import forget_plans

# The share of the mappings beyond which programs are dropped, and where they cannot be counted, the programs.
_FULL, _MOST_PROGRAMS = 0.5, 2000
# Counting takes milliseconds, so it waits for this much compilation.
_SECONDS_BETWEEN_COUNTS = 0.5

holders: list[dict] = []
_compiled = {"seconds": 0.0, "programs": 0.0}


def make_room() -> None:
    """Call this before anything that may compile."""
    if _compiled["seconds"] >= _SECONDS_BETWEEN_COUNTS:
        _compiled["seconds"] = 0
        if _share_in_use() > _FULL:
            release_programs()


def release_programs() -> None:
    """Drops all compiled programs, and the index arrays that were made for them."""
    for holder in holders:
        holder.clear()
    forget_plans()
    jax.clear_caches()
    gc.collect()
    _compiled["programs"] = 0
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # glibc keeps what is freed, unless it is asked


def count_program(seconds: float) -> None:
    _compiled["seconds"] += max(seconds, 0.1)
    _compiled["programs"] += 1


def _share_in_use() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(
            Path("/proc/sys/vm/max_map_count").read_text()
        )
    except (OSError, ValueError):
        return _compiled["programs"] / _MOST_PROGRAMS


def _listen(event: str, seconds: float, **details: Any) -> None:
    if event.endswith("backend_compile_duration"):
        count_program(seconds)


jax.monitoring.register_event_duration_secs_listener(_listen)  # type: ignore[arg-type]

"""What every benchmark shares: a fair clock, a table, and a note of where it ran."""

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_info


@dataclass(frozen=True)
class Timing:
    """What a call returned, and its seconds: the first time, which compiles, and the median afterwards."""

    result: Any
    first: float
    median: float


def measure(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time one call and then `repeats` more. With none, for a slow peer, the first stands as the median."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], statistics.median(seconds[1:] or seconds))


def format_seconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.2f} s"


def log_tuning(name: str, unit: Any = 1.0) -> Callable[[int, float], None]:
    """A `progress` for `jaxrec.tune` that prints the best value, in this unit, at every tenth step."""
    start = time.perf_counter()

    def log(step: int, value: float) -> None:
        if step % 10 == 1:
            seconds = time.perf_counter() - start
            print(f"{name}: step {step}, {value / unit:.5g}, {seconds:.0f} s", file=sys.stderr)

    return log


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table with aligned columns."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)), "|")


def print_environment(*packages: str) -> None:
    """Print a line on the hardware and on the versions of Python, JAX, NumPy, SciPy and `packages`."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", *packages))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A generic BLAS kernel, as OPENBLAS_CORETYPE can force, would flatter us against NumPy-based peers.
    kernels = {pool["architecture"] for pool in threadpool_info() if pool.get("architecture")}
    blas = "/".join(sorted(kernels)) or "unknown"
    print(
        f"{_processor()}, {cores} cores, JAX on {jax.default_backend()}, "
        f"BLAS kernel {blas}; Python {platform.python_version()}, {versions}"
    )


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def peak_memory() -> int:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    # On Linux, rusage also counts what the parent held when it forked.
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

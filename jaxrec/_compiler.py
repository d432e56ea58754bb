"""Settings for our own programs, which JAX reads from the environment when it is imported."""

import contextlib
import os
import shutil
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import platformdirs

CACHE_BYTES = 128 * 2**20
# Whether this process is a command, which runs most of its programs once.
running_once = False


@cache
def quick_options() -> dict[str, Any]:
    """With jaxlib 0.10, the older CPU code generator compiles in about half the time. Later ones lack it."""
    return {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}


def compile_quickly(*more_flags: str) -> None:
    """Those options, for all programs of this process."""
    flags = [f"--{name}={str(value).lower()}" for name, value in quick_options().items()]
    os.environ.setdefault("XLA_FLAGS", " ".join([*flags, *more_flags]))


def keep_compiled_code() -> None:
    """For a command: compiles small programs lightly, and lets a later run skip compilation."""
    global running_once
    running_once = True
    # JAX keeps no program that calls back to the host, as Diffrax does to refuse what we have checked before.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.03")
    with contextlib.suppress(OSError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = platformdirs.user_cache_path("jaxrec", ensure_exists=True)
            if os.access(folder, os.W_OK):
                _drop_unbounded_cache(folder)
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "compiled")
                # Only in our own folder: a bound on a user's would evict that user's programs.
                os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(CACHE_BYTES))
        if name := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            _drop_damaged_entries(Path(name))


def _drop_unbounded_cache(folder: Path) -> None:
    """Earlier releases kept their programs here, without the times of use by which JAX evicts them."""
    shutil.rmtree(folder / "programs", ignore_errors=True)
    for entry in folder.glob("*-cache"):
        entry.unlink()


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns at every run of an entry that was cut short, and never replaces it."""
    marker = folder / "jaxrec-checked"
    checked = marker.stat().st_mtime_ns if marker.exists() else 0
    entries = ((entry, entry.stat().st_mtime_ns) for entry in folder.glob("*-cache"))
    if new := {entry: changed for entry, changed in entries if changed > checked}:
        for entry in new:
            if entry.is_file() and not _is_whole(entry.read_bytes()):
                entry.unlink()
        marker.touch()
        os.utime(marker, ns=(max(new.values()),) * 2)


def _is_whole(entry: bytes) -> bool:
    """JAX packs with Zstandard if it is installed, and else with zlib."""
    names = ("compression.zstd", "zstandard") if entry.startswith(b"\x28\xb5\x2f\xfd") else ("zlib",)
    for name in names:
        with contextlib.suppress(Exception):
            return bool(import_module(name).decompress(entry))
    return False

"""Settings for our own programs, which JAX reads from the environment when it is imported."""

import contextlib
import os
from functools import cache
from importlib.metadata import version
from typing import Any

import platformdirs


@cache
def quick_options() -> dict[str, Any]:
    """With jaxlib 0.10, the older CPU code generator compiles in about half the time. Later ones lack it."""
    return {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}


def compile_quickly(*more_flags: str) -> None:
    """Those options, for all programs of this process."""
    flags = [f"--{name}={str(value).lower()}" for name, value in quick_options().items()]
    os.environ.setdefault("XLA_FLAGS", " ".join([*flags, *more_flags]))


def keep_compiled_code() -> None:
    """Lets a later run skip compilation."""
    # JAX keeps no program that calls back to the host, as Diffrax does to refuse what we have checked before.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("jaxrec", ensure_exists=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)

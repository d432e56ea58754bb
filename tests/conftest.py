import os
from pathlib import Path

import pytest

from jaxrec._compiler import compile_quickly

# Tests spend their time compiling small programs, and several test processes share the cores.
compile_quickly("--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and subprocesses share compiled programs, and the user's own cache is left alone.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def pytest_make_parametrize_id(val, argname):
    """Packed files hold the time of day, so ids made of their bytes would differ between workers."""
    if isinstance(val, bytes):
        return argname
    return val[:50].encode("unicode_escape").decode() if isinstance(val, str) else None


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """jaxrec drops only its own programs, and the tests compile many more."""
    yield
    import jax  # Only now: JAX reads the settings above on import.

    from jaxrec.programs import room

    if room.share_in_use() > 0.4:
        jax.clear_caches()
        room.release_programs()

import os
from pathlib import Path

from jaxrec._compiler import compile_quickly

# Tests spend their time compiling small programs, and several test processes share the cores.
compile_quickly("--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and subprocesses share compiled programs, and the user's own cache is left alone.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import os
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling small programs, and several test processes share the cores.
QUICK_COMPILER = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and subprocesses share compiled programs, and the user's own cache is left alone.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import os
from importlib.metadata import version

# Tests spend their time compiling small programs, and several test processes share the cores.
QUICK_COMPILER = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

"""Certified local recommendation policies for social networks, designed as feedback controllers.

Public names load on first use, so that the command line answers `--help` without importing JAX.
They are listed once, in `__init__.pyi`.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Certified local recommendation policies for social networks, designed as feedback controllers.

Public names load on first use, so that the command line answers `--help` without importing JAX.
They are listed once, in `__init__.pyi`.
"""

import lazy_loader

from jaxrec._precision import use_64_bits as _use_64_bits

__version__ = "0.1.0"

_use_64_bits()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

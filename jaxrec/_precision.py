"""JAX's 64-bit switch, set with no import of JAX, and no variable that child processes would inherit."""

import os
import sys
from importlib.util import find_spec
from typing import Any


def use_64_bits() -> None:
    """Now, or as soon as JAX is imported; unless the user has set `JAX_ENABLE_X64`."""
    if "jax" not in sys.modules:
        sys.meta_path.insert(0, _AfterJax())
    elif "JAX_ENABLE_X64" not in os.environ:
        sys.modules["jax"].config.update("jax_enable_x64", True)


class _AfterJax:
    """Lets the usual machinery find JAX, and adds a step to its loading."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_switch(module: Any) -> None:
                execute(module)
                if module.__name__ == name:
                    use_64_bits()

            spec.loader.exec_module = execute_and_switch
        return spec

"""Prints the path of the newest Python on this machine, and fails loudly if none is newer than this."""

import os
import re
import subprocess
import sys
from pathlib import Path

_VERSION = "import sys; print(*sys.version_info[:2], sys.version_info.releaselevel)"


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for a prerelease, and for one that does not run, as pyenv's shim of an inactive version."""
    done = subprocess.run([python, "-c", _VERSION], capture_output=True, text=True)
    *numbers, level = done.stdout.split() or [""]
    return tuple(map(int, numbers)) if level == "final" else ()


def main() -> None:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.*")]
    found = [path for path in found if re.fullmatch(r"python3\.\d+", path.name) and os.access(path, os.X_OK)]
    newest = max([Path(sys.executable), *found, *pyenv.glob("versions/*/bin/python3")], key=version_of)
    if newest == Path(sys.executable):
        message = "NO PYTHON NEWER THAN {}.{} WAS FOUND, so newer ones and their JAX are NOT TESTED."
        print("!" * 100, message.format(*sys.version_info), "!" * 100, sep="\n", file=sys.stderr)
    print(newest)


if __name__ == "__main__":
    main()

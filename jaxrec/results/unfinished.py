"""Where unfinished work is kept: beside the folder of results, which it therefore cannot disturb."""

import shutil
from pathlib import Path
from typing import Any

from jaxrec.errors import InputError
from jaxrec.studies.checkpoint import fingerprint


def checkpoint_for(folder: Path, work: Any) -> Path:
    """The file from which this work resumes. Raises if other work for the folder is unfinished."""
    store = _store(folder)
    path = store / f"{fingerprint(work)}.npz"
    if any(other != path for other in store.glob("*.npz")):
        raise InputError(
            f"An interrupted run for {folder} had another scenario or other options. Repeat that command "
            f"to finish it, name another folder, or delete {store} to start afresh."
        )
    return path


def discard_checkpoint(folder: Path) -> None:
    shutil.rmtree(_store(folder), ignore_errors=True)


def _store(folder: Path) -> Path:
    target = folder.resolve()
    return target.with_name(f".{target.name}.unfinished")

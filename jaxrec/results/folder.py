"""Replacing a folder of results whole, and only if jaxrec wrote it."""

import ctypes
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxrec.errors import InputError
from jaxrec.studies.sweep_folder import MANIFEST

# A folder has the lowest format that can hold it: 2 adds a platform, influence and responsiveness, and 3
# a user's own policy or dynamics, responses, signed ties and mixes of items.
FIRST_FORMAT, PLATFORM_FORMAT, FORMAT = 1, 2, 3
# Each lists the files that were written with it.
SUMMARY, FIT = "summary.json", "fit.json"
# AT_FDCWD, and the flag that Linux and macOS both use for a swap.
_HERE, _SWAP = -100, 2


def check_destination(folder: Path, manifest: str = SUMMARY) -> None:
    """Raises unless results can go here. Cheap, so call it before long work."""
    with _as_input_error(folder):
        target = folder.resolve()
        ancestor = next(path for path in target.parents if path.exists()) if target.parents else target
        if (target.exists() and not target.is_dir()) or not ancestor.is_dir():
            raise InputError(f"{folder} is a file, or lies below one. Name a folder for the results.")
        _written_files(target, manifest)
        if Path.cwd().is_relative_to(target) or os.path.ismount(target):
            raise InputError(
                f"{folder} is in use, as the working folder or a mount point, and results replace a folder "
                f"whole. Name a new one within it, such as {folder / 'results'}."
            )
        if not os.access(ancestor, os.W_OK | os.X_OK):
            raise InputError(
                f"{folder} cannot be written, since {ancestor} is read-only. Name another folder."
            )


@contextmanager
def replacing(folder: Path, manifest: str = SUMMARY) -> Iterator[Path]:
    """An empty folder to fill, which takes the place of `folder` only if the block ends well."""
    check_destination(folder, manifest)
    target = folder.resolve()
    with _as_input_error(folder):
        target.parent.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=f".{target.name[:100]}.", dir=target.parent))
        new, old = work / "new", work / "old"
        try:
            new.mkdir()
            yield new
            if target.exists():
                _keep_added_files(target, new, manifest)
            _flush(new)
            if not (target.exists() and _exchange(new, target)):
                if target.exists():
                    target.rename(old)
                new.rename(target)
        finally:
            if old.exists() and new.exists():
                old.rename(target)
            shutil.rmtree(work, ignore_errors=True)


def files_in(folder: Path) -> list[str]:
    """Every file and link below the folder, by its relative path."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _flush(folder: Path) -> None:
    """A full disk may show only now, and the old results must outlast that."""
    for path in (folder / name for name in files_in(folder)):
        if not path.is_symlink():
            with suppress(PermissionError), path.open("ab") as file:
                os.fsync(file.fileno())


def _exchange(first: Path, second: Path) -> bool:
    """Swaps two folders in one step, so that a kill leaves one in place. False where that cannot be."""
    library: Any = ctypes.CDLL(None) if os.name == "posix" else None
    names = os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return library.renameat2(_HERE, names[0], _HERE, names[1], _SWAP) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(*names, _SWAP) == 0


def _written_files(folder: Path, manifest: str) -> set[str]:
    """What an earlier run wrote here. Raises if the folder is someone else's."""
    if not folder.exists() or not any(folder.iterdir()):
        return set()
    for other, kind in ((MANIFEST, "a sweep"), (FIT, "a fit"), (SUMMARY, "a run")):
        if (
            other != manifest
            and (folder / other).is_file()
            and not (other != MANIFEST and (folder / manifest).is_file())
        ):
            raise InputError(f"{folder} holds {kind}. Name a new or empty folder for the results.")
    try:
        summary = json.loads((folder / manifest).read_bytes())
        version, newer = summary["versions"]["jaxrec"], summary["format"] > FORMAT
        files = set() if newer else {manifest, *summary["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} is not empty, and jaxrec did not write it. Name a new or empty folder for the results."
        ) from None
    if newer:
        raise InputError(
            f"{folder} has a newer format, from jaxrec {version}. Upgrade, or name another folder."
        )
    return files


def _keep_added_files(old: Path, new: Path, manifest: str) -> None:
    """What the user put beside earlier results is not ours to delete."""
    for name in sorted(set(files_in(old)) - _written_files(old, manifest)):
        copy = new / name
        while os.path.lexists(copy):
            copy = copy.with_name(f"{copy.name}.kept")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(old / name, copy, follow_symlinks=False)


@contextmanager
def _as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror or error}. Any earlier results are unchanged. "
            "Check the space and permissions there, or name another folder."
        ) from None

"""Writing single files so that a kill or a full disk spoils nothing."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxrec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Leaves either the old file or the new one, also if the power fails."""
    partial = path.with_name(f".{path.name[:100]}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Free some space or choose another place."
        ) from None


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    texts = {name: column.map(_as_text) for name, column in table.items() if column.dtype.kind == "O"}
    write_atomically(
        path, lambda file: table.assign(**texts).to_csv(file, index=False, lineterminator="\r\n")
    )


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if risky else value


def check_shape(array: Any, shape: tuple[int, ...]) -> None:
    """For an array that was read from a file, whose reader names it in the error."""
    if array.shape != shape or array.dtype.kind not in "fiub":
        raise ValueError(f"expected real numbers of shape {shape}, not {array.dtype} of shape {array.shape}")

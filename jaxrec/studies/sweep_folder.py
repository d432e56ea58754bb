"""The folder of a sweep: what it is a sweep of, its finished chunks, and at the end its table."""

import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxrec import __version__
from jaxrec._files import write_atomically, write_csv
from jaxrec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# The rows of format 2 may have more columns.
FORMAT = 2
MANIFEST, TABLE = "sweep.json", "sweep.csv"


class SweepFolder:
    """Claims a new or empty folder for a sweep, or reopens the folder of the same sweep.

    Attributes:
        chunk: the points in a chunk; that of the first run, so that any devices can resume it.
    """

    def __init__(self, path: Path, work: str, chunk: int) -> None:
        self.path, self.chunk = path, chunk
        if (path / MANIFEST).is_file():
            self.chunk = self._reopen(work)
        elif path.exists() and (
            not path.is_dir() or any(file.suffix != ".partial" for file in path.iterdir())
        ):
            raise InputError(f"{path} exists and is not the folder of a sweep. Name a new or empty folder.")
        else:
            manifest = {"format": FORMAT, "jaxrec": __version__, "sweep": work, "chunk": chunk}
            write_atomically(
                path / MANIFEST, lambda file: file.write(json.dumps(manifest, indent=1).encode())
            )

    def load(self, number: int, columns: int) -> dict[str, np.ndarray] | None:
        """A finished chunk. One that is missing or damaged is None, and so is computed again."""
        try:
            with np.load(self._chunk_file(number)) as saved:
                result = dict(saved)
            # Format 1 had fewer columns without a platform, and what it did not compute stays unknown.
            missing = [(0, 0), (0, 0), (0, columns - result["row"].shape[-1])]
            return result | {"row": np.pad(result["row"], missing, constant_values=np.nan)}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, number: int, result: dict) -> None:
        write_atomically(self._chunk_file(number), lambda file: np.savez(file, **result))

    def save_table(self, table: "pd.DataFrame") -> None:
        import pandas as pd  # not at the top, since loading any result imports this module

        write_csv(self.path / TABLE, table.drop(columns="opinions", errors="ignore"))
        if "opinions" in table:
            write_csv(self.path / "agents.csv", pd.DataFrame({"id": list(table.attrs["agents"])}))
            write_atomically(
                self.path / "opinions.npy", lambda file: np.save(file, np.stack(table.opinions.tolist()))
            )

    def _chunk_file(self, number: int) -> Path:
        return self.path / "chunks" / f"{number:06}.npz"

    def _reopen(self, work: str) -> int:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            newer, chunk = manifest["format"] > FORMAT, int(manifest["chunk"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path / MANIFEST} is damaged or is not jaxrec's. Name a new folder."
            ) from None
        if newer:
            raise InputError(f"{self.path} was written by a newer jaxrec. Upgrade, or name a new folder.")
        if manifest.get("sweep") != work:
            raise InputError(
                f"{self.path} holds a different sweep: its scenario, values or methods are not these. "
                "Name a new folder, or delete this one to start afresh."
            )
        return chunk

"""How much a file may ask for: well above real use, and far below what a few bytes can declare."""

import zipfile
from typing import Any

from jaxrec.errors import TooLargeError

MAX_BYTES = 10**9
MAX_AGENTS = 10**7
MAX_CELLS = 10**8


def check_bytes(size: int, name: Any) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{name} holds more than {MAX_BYTES / 1e9:g} GB once unpacked, which is the limit. "
            "Keep only the columns that you need, or load it yourself and pass it to jaxrec.Network."
        )


def check_archive(archive: zipfile.ZipFile, name: Any) -> None:
    """A member is never read past the size that it declares."""
    check_bytes(sum(member.file_size for member in archive.infolist()), name)


def check_agents(count: int, name: Any) -> None:
    if count > MAX_AGENTS:
        raise TooLargeError(
            f"{name} declares {count:,} agents, and the limit is {MAX_AGENTS:,}. Correct that number."
        )


def check_cells(count: int, name: Any) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(
            f"{name} spans more than {MAX_CELLS:,} cells, which is the limit. "
            "Delete stray cells, or save the network as an edge list."
        )

"""How much a file may ask for: well above real use, and far below what a few bytes can declare."""

import zipfile
from typing import Any

from jaxrec._memory import free_host_memory
from jaxrec.errors import TooLargeError

MAX_BYTES = 10**9
MAX_AGENTS = 10**7
MAX_CELLS = 10**8
MAX_DEPTH = 200
# About what reading takes at its peak, for each agent, each edge held in arrays, and each piece of text.
AGENT_BYTES, EDGE_BYTES, FIELD_BYTES = 450, 130, 110
# Less than this is not worth asking the system about.
_SMALL = 3e7
# Attributes that few agents or edges have still take a cell for each.
_FREE_CELLS, _CELLS_FOR_A_VALUE = 2_000_000, 50


def check_memory(needed: float, name: Any) -> None:
    if needed > _SMALL and needed > (free := free_host_memory()):
        raise TooLargeError(
            f"{name} needs about {needed / 1e9:,.1f} GB of memory to read, and {free / 1e9:,.1f} GB is left "
            "below this process's limit. Keep only the part that you need, or allow more memory."
        )


def check_spread(cells: int, values: int, name: Any) -> None:
    if cells > _FREE_CELLS + _CELLS_FOR_A_VALUE * values:
        raise TooLargeError(
            f"{name} has {values:,} values that would spread over {cells:,} cells, beyond the limit. "
            "Remove the attributes that only a few agents or edges have."
        )
    check_memory(30 * cells, name)


def check_bytes(size: int, name: Any) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{name} holds more than {MAX_BYTES / 1e9:g} GB once unpacked, which is the limit. "
            "Keep only the columns that you need, or load it yourself and pass it to jaxrec.Network."
        )
    check_memory(4 * size, name)  # as bytes and as text, and a copy of each


def check_archive(archive: zipfile.ZipFile, name: Any) -> None:
    """A member is never read past the size that it declares."""
    check_bytes(sum(member.file_size for member in archive.infolist()), name)


def check_agents(count: int, name: Any) -> None:
    if count > MAX_AGENTS:
        raise TooLargeError(
            f"{name} declares {count:,} agents, and the limit is {MAX_AGENTS:,}. Correct that number."
        )
    check_memory(AGENT_BYTES * count, name)


def check_cells(count: int, name: Any) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(
            f"{name} spans more than {MAX_CELLS:,} cells, which is the limit. "
            "Delete stray cells, or save the network as an edge list."
        )

"""A user's file, unpacked, with what they said about it and what was assumed in reading it."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxrec.errors import InputError
from jaxrec.parsing.limits import check_bytes, check_memory
from jaxrec.parsing.network_keys import NetworkKeys
from jaxrec.parsing.text import decode

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ": lzma}
_PIECE = 1 << 24


class Source:
    """The content of a file. Errors and notes made through it name the file and the line.

    Attributes:
        frame: the DataFrame that stands in for a file, if one does.
        keys: the options for reading it.
        notes: what has been assumed so far, in sentences.
    """

    def __init__(self, origin: Any, keys: NetworkKeys | None = None, name: str = "the DataFrame") -> None:
        self.frame = None if isinstance(origin, Path) else origin
        self.path: Path = origin if self.frame is None else Path(name)
        self.keys = keys or NetworkKeys(edges=str(self.path))
        self.notes: list[str] = []
        self.data = _unpacked(origin) if self.frame is None else b""

    def member(self, name: str, data: bytes) -> "Source":
        """A file within this archive. Its notes are the archive's."""
        inner = copy.copy(self)
        vars(inner).pop("text", None)
        inner.path, inner.data = self.path / name, data
        return inner

    @property
    def suffix(self) -> str:
        """That of the content: `.csv` for `ties.CSV.gz`."""
        inner = self.path.with_suffix("") if self.path.suffix.lower() in (".gz", ".bz2", ".xz") else self.path
        return inner.suffix.lower()

    @cached_property
    def text(self) -> str:
        return decode(self.data, self.keys.encoding, self.error, self.note)

    def check_pieces(self, marks: str, bytes_each: int) -> None:
        """Refuses a text that would not fit in memory once it is split at these marks."""
        check_memory(bytes_each * sum(map(self.text.count, marks)), self.path)

    def note(self, message: str) -> None:
        if (sentence := f"{self.path.name}: {message}") not in self.notes:
            self.notes.append(sentence)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if not line else f', line {line}'}: {message}")

    @contextmanager
    def parsed_by_library(self, kind: str) -> Iterator[None]:
        """Other libraries' readers raise all manner of exceptions on a damaged file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(
                f"this is not a sound {kind} ({str(error)[:200] or type(error).__name__}). "
                "Download or export it again."
            ) from None


def _unpacked(path: Path) -> bytes:
    try:
        check_bytes(path.stat().st_size, path)
        data = path.read_bytes() if path.is_file() else _joined(path.open("rb"), path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check the path.") from None
    for magic, packer in _PACKED.items():
        if re.match(magic, data):
            try:
                return _joined(packer.open(io.BytesIO(data)), path)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path} cannot be unpacked ({error}). Download it again.") from None
    return data


def _joined(stream: Any, path: Path) -> bytes:
    """Everything in a stream whose length is not known beforehand."""
    pieces: list[bytes] = []
    with stream:
        while piece := stream.read(_PIECE):
            check_bytes(len(pieces) * _PIECE + len(piece), path)
            pieces.append(piece)
    return b"".join(pieces)

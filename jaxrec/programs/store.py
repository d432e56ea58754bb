"""Shared programs on disk, within JAX's compilation cache. JAX alone would still trace and lower them."""

import hashlib
import pickle
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxrec._files import write_atomically
from jaxrec._tracing import config


def place_of(key: Any) -> Path | None:
    """The folder for programs with this key; None if there is no cache, or the key holds a user's object."""
    folder, text = config.jax_compilation_cache_dir, repr(key)
    if not (folder and config.jax_enable_compilation_cache) or "://" in folder or " at 0x" in text:
        return None
    return Path(folder, "programs", _digest((_installation() + text).encode()))


def stored(place: Path) -> Iterator[tuple[Any, tuple]]:
    """Each program's description, and what `loaded` takes. A damaged one is skipped, and so written anew."""
    for file in place.glob("*.program"):
        with suppress(Exception):
            content = file.read_bytes()
            if _digest(content[32:]).encode() == content[:32]:
                yield pickle.loads(content[32:])


def loaded(serialized: tuple) -> jax.stages.Compiled:
    _find_lapack()
    code, inputs, outputs = serialized
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:1]
    )


def save(place: Path, name: Any, description: Any, executable: jax.stages.Compiled) -> None:
    """A full disk, or a program that calls back to the host, only means compiling again next time."""
    with suppress(Exception):
        content = pickle.dumps((description, serialize_executable.serialize(executable)))
        path = place / f"{_digest(repr(name).encode())}.program"
        write_atomically(path, lambda file: file.write(_digest(content).encode() + content), durable=False)


@cache
def _installation() -> str:
    """All that a program depends on besides its key: our source, the libraries, and the machine."""
    files = sorted((str(file), file.stat()) for file in Path(__file__).parents[1].rglob("*.py"))
    source = [(name, status.st_size, status.st_mtime_ns) for name, status in files]
    device, features = jax.local_devices()[0], np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    versions = platform.python_version(), jax.__version__, jax.lib.__version__, eqx.__version__
    return repr((source, versions, platform.machine(), device.device_kind, device.id, features))


@cache
def _find_lapack() -> None:
    """JAX looks for LAPACK when it lowers a factorization, and a loaded program would crash without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()

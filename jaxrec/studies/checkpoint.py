"""Keeping the state of long work in a file, so that the same work can resume from it."""

import dataclasses
import hashlib
import time
import zipfile
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrec._files import write_atomically
from jaxrec.errors import InputError
from jaxrec.model.network import Network
from jaxrec.programs.frozen import Frozen

T = TypeVar("T")

_SECONDS_BETWEEN_SAVES = 2.0


def fingerprint(work: Any) -> str:
    """A digest of a pytree's numbers and static content, equal from one process to the next."""
    digest = hashlib.blake2b(digest_size=16)

    def add(node: Any) -> None:
        if isinstance(node, Frozen):
            digest.update(node.digest)
        elif isinstance(node, Network):
            add({"edges": node.edges, "roster": node.roster, "weights": node.weights})
        elif eqx.is_array(node):
            digest.update(repr(node.shape).encode() + np.asarray(node).tobytes())
        elif isinstance(node, eqx.Module):
            ignored = {field.name for field in dataclasses.fields(node) if not field.compare}
            # Work that was saved without such a field still resumes.
            optional = [field.name for field in dataclasses.fields(node) if field.metadata.get("optional")]
            ignored |= {name for name in optional if getattr(node, name) is None}
            add({name: value for name, value in vars(node).items() if name not in ignored})
        elif isinstance(node, dict):
            add(sorted(node.items()))
        elif isinstance(node, list | tuple):
            for part in node:
                add(part)
        else:
            digest.update(repr(node).encode())

    add(work)
    return digest.hexdigest()


class Checkpoint:
    """A pytree of arrays and a table of numbers, in one file. With no path it keeps nothing.

    It resumes only the same `work`. Functions have no fingerprint, so `marks` are numbers that they gave,
    which may differ by rounding on another machine.
    """

    def __init__(self, path: str | PathLike | None, work: Any, marks: Sequence[float] = ()) -> None:
        self.path = None if path is None else Path(path)
        self._work = "" if path is None else fingerprint(work)
        self._marks = np.array(marks, float)
        self._saved = time.monotonic()

    def load(self, like: T) -> tuple[T, list[list[float]]]:
        """What was saved; or `like`, and no rows, if nothing was."""
        if self.path is None or not self.path.exists():
            return like, []
        leaves, tree = jax.tree.flatten(like)
        try:
            with np.load(self.path) as saved:
                work, marks, rows = str(saved["work"]), saved["marks"], saved["rows"].tolist()
                found = [saved[f"leaf_{k}"] for k in range(len(saved) - 3)]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self.path} is not a checkpoint of jaxrec. Name another file.") from None
        same = work == self._work and np.allclose(marks, self._marks, rtol=1e-5, atol=0, equal_nan=True)
        if not same or [leaf.shape for leaf in found] != [jnp.shape(leaf) for leaf in leaves]:
            raise InputError(
                f"{self.path} is the checkpoint of another problem, start, objective or optimizer. "
                "Name another file, or delete this one to start afresh."
            )
        return jax.tree.unflatten(tree, map(jnp.asarray, found)), rows

    def save(self, state: Any, rows: list[list[float]]) -> None:
        if self.path is not None:
            arrays: dict[str, Any] = {f"leaf_{k}": leaf for k, leaf in enumerate(jax.tree.leaves(state))}
            arrays |= {"work": self._work, "marks": self._marks, "rows": rows}
            write_atomically(self.path, lambda file: np.savez(file, **arrays))
            self._saved = time.monotonic()

    def save_now_and_then(self, state: Any, rows: list[list[float]]) -> None:
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.save(state, rows)

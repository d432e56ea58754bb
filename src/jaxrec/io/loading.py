"""Saved results, back in Python. Nothing is unpickled, and nothing outside the folder is needed."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrec.errors import InputError, TooLargeError
from jaxrec.io.folder import FORMAT, SUMMARY
from jaxrec.io.limits import check_archive
from jaxrec.io.split import batch_transfers, transfer_count
from jaxrec.linalg.pattern import Pattern
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS, Cost
from jaxrec.model.network import Network
from jaxrec.model.partition import Partition
from jaxrec.model.problem import Problem
from jaxrec.structure.layout import layout_of
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights
from jaxrec.synthesis.certificate import Certificate
from jaxrec.synthesis.disturbance import excitation_of
from jaxrec.synthesis.synthesize import LMI_METHODS, METHODS, PRINTED_METHODS

_FIGURES = ("bound", "exact_cost", "estimated_cost", "standard_error")
# What JSON, ZIP, NumPy and SciPy raise on a damaged file, and what using the wrong content raises.
_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, MemoryError),
    *(zipfile.BadZipFile, zlib.error),
)


@dataclass(frozen=True, eq=False)
class SavedDesign:
    """One method's policy, and its figures as they were saved. `verify` checks them.

    Attributes:
        figures: the method's whole entry in the summary.
    """

    controller: Controller = field(repr=False)
    certificate: Certificate | None = field(repr=False)
    converged: bool
    bound: float | None
    exact_cost: float | None
    estimated_cost: float | None
    standard_error: float | None
    figures: Mapping[str, Any] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Results:
    """What `jaxrec run` or `jaxrec tune` saved.

    Attributes:
        weights, disturbance: the scenario's. A tuned design's weights are in its certificate.
        designs: by method. A method that failed is only in `summary`.
    """

    problem: Problem = field(repr=False)
    structure: Structure
    weights: Weights | FreeWeights = field(repr=False)
    disturbance: np.ndarray | None = field(repr=False)
    steady_state: np.ndarray = field(repr=False)
    designs: Mapping[str, SavedDesign]
    summary: Mapping[str, Any] = field(repr=False)


def load_results(folder: str | PathLike) -> Results:
    """Reads a folder of results. Raises `InputError` if it is missing, damaged or of a newer format."""
    folder = Path(folder).expanduser()
    summary = _summary(folder)
    with _reading(folder / "inputs") as inputs:
        arrays, settings = _arrays(inputs / "arrays.npz"), _json(inputs / "settings.json")
        agents = summary["agents"]
        problem = Problem(
            Network(_sparse(inputs / "network.npz", len(agents), len(agents)), agents=agents),
            **{name: arrays[name] for name in ("coupling", "anchoring", "beliefs", "initial")},
            cost=Cost(**{term: arrays[term] for term in TERMS}),
            groups=_partition(arrays["groups"], settings["groups"], len(agents)),
        )
        blocks = _partition(arrays["blocks"], settings["blocks"], len(agents))
        mask = Pattern.of(_sparse(inputs / "mask.npz", len(blocks), len(blocks)))
        clusters = _sparse(inputs / "clusters.npz", None, len(blocks))
        structure = Structure(problem, blocks=blocks, mask=mask, clusters=clusters)
        weights, disturbance = _weights(arrays, structure) or FreeWeights(), arrays.get("disturbance")
    steady_state = _array(folder / "steady_state.npy", problem.initial.shape)
    designs = {}
    for method, entry in summary["designs"].items():
        with _reading(folder / method) as path:
            if entry["saved"]:
                designs[method] = _design(path, entry, problem, structure, disturbance)
    return Results(problem, structure, weights, disturbance, steady_state, designs, summary)


def _summary(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY).is_file():
        raise InputError(f"There is no {SUMMARY} in {folder}. Name a folder that jaxrec run or tune wrote.")
    with _reading(folder / SUMMARY) as path:
        summary = _json(path)
        if summary["format"] > FORMAT:
            raise _Unreadable(
                f"{folder} has format {summary['format']}, which is newer than the format {FORMAT} that this "
                "jaxrec reads. Upgrade jaxrec."
            )
        if summary["format"] != FORMAT or not any(entry["saved"] for entry in summary["designs"].values()):
            raise ValueError("it names no known format, or no saved design")
        for method in summary["designs"].keys() - METHODS:
            raise ValueError(f"there is no method {method!r}")
    return summary


def _design(
    folder: Path, entry: dict[str, Any], problem: Problem, structure: Structure, disturbance: Any
) -> SavedDesign:
    size, certificate = problem.states, None
    gain, offset = _sparse(folder / "gain.npz", size, size), _array(folder / "offset.npy", (size,))
    if folder.name in (*LMI_METHODS, *PRINTED_METHODS):
        certificate = _certificate(folder, problem, structure, disturbance if entry["disturbance"] else None)
    figures = {name: None if entry[name] is None else float(entry[name]) for name in _FIGURES}
    controller = Controller.from_gain(problem, gain, offset)
    return SavedDesign(controller, certificate, bool(entry["converged"]), figures=entry, **figures)


def _certificate(folder: Path, problem: Problem, structure: Structure, disturbance: Any) -> Certificate:
    kind: Any = folder.name.removesuffix("-paper")
    topics, excitation = problem.topics, excitation_of(problem, disturbance)
    X = TiledMatrix.from_scipy(_sparse(folder / "certificate.npz", problem.states, problem.states), topics)
    if folder.name in PRINTED_METHODS:
        return Certificate(kind, X, excitation)
    structure = structure.with_clusters(_sparse(folder / "clusters.npz", None, len(structure.blocks)))
    split, transfers = _arrays(folder / "split.npz"), None
    if "transfers" in split:
        _check_shape(split["transfers"], (transfer_count(structure, topics),))
        transfers = batch_transfers(split["transfers"], structure, topics)
    return Certificate(kind, X, excitation, layout_of(structure), _weights(split, structure), transfers)


def _weights(arrays: dict[str, np.ndarray], structure: Structure) -> Weights | None:
    if "beta" not in arrays:
        return None
    _check_shape(arrays["beta"], structure.cover.member_block.shape)
    _check_shape(arrays["theta"], structure.cover.link_index.shape)
    return Weights(jnp.asarray(arrays["beta"], float), jnp.asarray(arrays["theta"], float))


def _partition(index: np.ndarray, labels: list[Any], agents: int) -> Partition:
    _check_shape(index, (agents,))
    partition = Partition([labels[part] for part in index.tolist()])
    # Labels that were saved as their text may merge or sort otherwise, and masks go by position.
    return partition if np.array_equal(partition.index, index) else Partition(index.tolist())


def _json(path: Path) -> Any:
    with _reading(path):
        return json.loads(path.read_bytes())


def _array(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    with _reading(path), path.open("rb") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        _check_shape(array, shape)
        return array


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with _reading(path), path.open("rb") as file:
        check_archive(zipfile.ZipFile(file), path)
        return dict(np.lib.npyio.NpzFile(file, allow_pickle=False))


def _sparse(path: Path, rows: int | None, columns: int) -> scipy.sparse.csr_array:
    with _reading(path), path.open("rb") as file:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a .npz archive")
        check_archive(zipfile.ZipFile(file), path)
        file.seek(0)
        matrix = scipy.sparse.load_npz(file)
        _check_shape(matrix, (matrix.shape[0] if rows is None else rows, columns))
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy's compiled code trusts the indices
        return scipy.sparse.csr_array(matrix, dtype=float)


def _check_shape(array: Any, shape: tuple[int, ...]) -> None:
    if array.shape != shape or array.dtype.kind not in "fiub":
        raise ValueError(f"expected real numbers of shape {shape}, not {array.dtype} of shape {array.shape}")


class _Unreadable(InputError):
    """An error that already names its file."""


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (_Unreadable, TooLargeError):
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else getattr(error, "strerror", 0) or error
        raise _Unreadable(
            f"{path} is missing or damaged ({cause}). Restore it from a copy, or run jaxrec again."
        ) from None

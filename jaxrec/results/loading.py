"""Saved results, back in Python. Nothing is unpickled, and nothing outside the folder is needed."""

import itertools
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxrec._files import check_shape
from jaxrec._memory import require_memory
from jaxrec._tracing import untraced_arrays, with_fields
from jaxrec._warnings import warn
from jaxrec.analysis.aim import Aim
from jaxrec.analysis.steady_state import needs_aim
from jaxrec.certificates.base import AbstractCertificate, certificate_class
from jaxrec.errors import InputError, TooLargeError
from jaxrec.linalg.sparse import TiledMatrix
from jaxrec.model.controller import Controller
from jaxrec.model.cost import TERMS, Cost
from jaxrec.model.network import Network
from jaxrec.model.partition import Partition
from jaxrec.model.platform import Platform
from jaxrec.model.problem import Problem
from jaxrec.model.response import WIDTHS
from jaxrec.model.response_arguments import named_response
from jaxrec.parsing.limits import check_archive
from jaxrec.policies.aimed_policy import aimed_policy
from jaxrec.policies.platform_policy import myopic_policy, platform_policy
from jaxrec.policies.shared_network import shared_network, with_saved
from jaxrec.programs.pattern import Pattern
from jaxrec.results.folder import FIRST_FORMAT, FORMAT, PLATFORM_FORMAT, SUMMARY
from jaxrec.results.summary import AFFINE, AIMED, DESIGNED, FIGURES, OWN
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights, weights_from_arrays
from jaxrec.synthesis.methods.learned import Robust, Trained
from jaxrec.synthesis.methods.myopic import Myopic
from jaxrec.synthesis.methods.registry import METHODS, is_method_name

# Folders of earlier releases may lack these.
_LATER = ("proved_ratio", "proved_ratio_from_start", "failure_probability", "long_run_cost")
# What JSON, ZIP, NumPy and SciPy raise on a damaged file, and what using the wrong content raises.
_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, MemoryError),
    *(zipfile.BadZipFile, zlib.error),
)


@dataclass(frozen=True, eq=False)
class SavedDesign:
    """One method's policy, and its figures as they were saved. `verify` checks them.

    Attributes:
        controller: None for a policy of your own that is not affine, since a folder holds no code.
        parameters: the arrays of such a policy, by their paths in it.
        certificate: None if it has none, or one of a kind that this process has not defined.
        figures: the method's whole entry in the summary.
        stable, proved_ratio, proved_ratio_from_start, failure_probability: as `optimality` gave them. None,
            or false, where the folder claims nothing.
    """

    controller: Controller | None = field(repr=False)
    certificate: AbstractCertificate | None = field(repr=False)
    converged: bool
    bound: float | None
    exact_cost: float | None
    estimated_cost: float | None
    standard_error: float | None
    figures: Mapping[str, Any] = field(repr=False)
    stable: bool = False
    proved_ratio: float | None = None
    proved_ratio_from_start: float | None = None
    failure_probability: float | None = None
    long_run_cost: float | None = None
    parameters: Mapping[str, np.ndarray] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Results:
    """What `jaxrec run` or `jaxrec tune` saved.

    Attributes:
        weights, disturbance: the scenario's. A tuned design's weights are in its certificate.
        designs: by method. A method that failed is only in `summary`.
        single_precision: whether the run was in 32-bit floats, as its inputs show.
        optimum: with a platform, the steady state's `recommendations`, and the `multipliers` of its opinions.
        own_dynamics: if the run had a subclass of the dynamics, its own arrays. `problem` then has the
            built-in dynamics, which the saved figures are not about. The same goes for a response of your
            own.
        aim: with a response or a mix of items, the best steady state that was found, in place of `optimum`.
        bound: the `multiplier` and the `tangent` of the lower bound, if there is one.
    """

    problem: Problem = field(repr=False)
    structure: Structure
    weights: Weights | FreeWeights = field(repr=False)
    disturbance: np.ndarray | None = field(repr=False)
    steady_state: np.ndarray = field(repr=False)
    designs: Mapping[str, SavedDesign]
    summary: Mapping[str, Any] = field(repr=False)
    single_precision: bool = field(default=False, repr=False)
    optimum: Mapping[str, np.ndarray] | None = field(default=None, repr=False)
    horizon: float = field(default=10.0, repr=False)
    own_dynamics: Mapping[str, np.ndarray] | None = field(default=None, repr=False)
    aim: Aim | None = field(default=None, repr=False)
    bound: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)


def load_results(folder: str | PathLike) -> Results:
    """Reads a folder of results. Raises `InputError` if it is missing, damaged or of a newer format.

    Args:
        folder: what `jaxrec run`, `jaxrec tune` or `save_results` wrote.

    Example:
        print(jaxrec.load_results("saved").designs["truncated"].exact_cost)
    """
    folder = Path(folder).expanduser()
    summary = _summary(folder)
    with _reading(folder / "inputs") as inputs:
        arrays: dict[str, Any] = arrays_in(inputs / "arrays.npz")
        settings = _json(inputs / "settings.json")
        agents = summary["agents"]
        ties = _sparse(inputs / "network.npz", len(agents), len(agents))
        problem = Problem(
            Network(ties, agents=agents, negative=settings.get("negative", "refuse")),
            **{
                name: named_response(settings.get(name), arrays.get(width), name)
                for name, width in WIDTHS.items()
            },
            **{name: arrays[name] for name in ("coupling", "anchoring", "beliefs", "initial")},
            **{name: arrays[name] for name in ("influence", "responsiveness") if name in arrays},
            cost=Cost(**{term: arrays[term] for term in TERMS}),
            groups=_partition(arrays["groups"], settings["groups"], len(agents)),
            platform=_platform(inputs, summary),
        )
        blocks = _partition(arrays["blocks"], settings["blocks"], len(agents))
        mask = Pattern.of(_sparse(inputs / "mask.npz", len(blocks), len(blocks)))
        clusters = _sparse(inputs / "clusters.npz", None, len(blocks))
        structure = Structure(problem, blocks=blocks, mask=mask, clusters=clusters)
        weights = weights_from_arrays(arrays, structure) or FreeWeights()
        disturbance, horizon, own = arrays.get("disturbance"), float(settings["horizon"]), None
        if "dynamics" in summary or (inputs / "dynamics.npz").exists():
            own, kind = arrays_in(inputs / "dynamics.npz"), summary["dynamics"]["class"]
            warn(f"{folder} is of your own {kind}, but holds no code. It loads with the built-in dynamics.")
    steady_state = _array(folder / "steady_state.npy", problem.initial.shape)
    designs, optimum, aim, bound = {}, None, None, None
    if (folder / "bound.npz").exists():
        with _reading(folder / "bound.npz") as path:
            bound = (found := arrays_in(path))["multiplier"], found["tangent"]
            check_shape(np.array(bound), (2, *problem.initial.shape))
    # Earlier formats have a catalogue's optimum within its convex hull.
    if summary["format"] > PLATFORM_FORMAT and (needs_aim(problem) or (folder / "aim.npz").exists()):
        aim = _aim(folder / "aim.npz", problem)[0]
    elif problem.platform is not None:
        with _reading(folder / "optimum.npz") as path:
            optimum = arrays_in(path)
            for name in ("recommendations", "multipliers"):
                check_shape(optimum[name], problem.initial.shape)
    for method, entry in summary["designs"].items():
        with _reading(folder / method) as path:
            if entry["saved"]:
                stored = _Stored(path, problem, structure, disturbance if entry["disturbance"] else None)
                designs[method] = _design(stored, entry, own is not None)
    setting, single = (problem, structure, weights, disturbance), arrays["beliefs"].dtype == np.float32
    return Results(*setting, steady_state, designs, summary, single, optimum, horizon, own, aim, bound)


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
        saved = any(entry["saved"] for entry in summary["designs"].values())
        if summary["format"] not in range(FIRST_FORMAT, FORMAT + 1) or not saved:
            raise ValueError("it names no known format, or no saved design")
        for method in itertools.filterfalse(is_method_name, summary["designs"]):
            raise ValueError(f"no method can be called {method!r}")
    return summary


def _platform(inputs: Path, summary: Mapping[str, Any]) -> Platform | None:
    if "platform" not in summary and "inputs/platform.npz" not in summary.get("files", ()):
        return None
    if summary["format"] == FIRST_FORMAT:
        raise ValueError("it has a platform, which its format cannot hold")
    arrays: dict[str, Any] = arrays_in(inputs / "platform.npz")
    arrays |= {"knows_beliefs": bool(arrays["knows_beliefs"]), "reach": arrays["reach"].astype(bool)}
    return Platform(**arrays)


def _aim(path: Path, problem: Problem) -> tuple[Aim, Any]:
    """And the radius of a nudge, if that is saved with it."""
    with _reading(path):
        arrays, (n, m) = arrays_in(path), problem.initial.shape
        slots = arrays["shares"].shape[-1] if problem.constraints.catalogue is not None else None
        shapes: dict[str, Any] = {"cost": (), "converged": (), "excess": (), "radius": (n, 1)}
        shapes |= {"items": (n, slots, m), "shares": (n, slots)}
        for name, array in arrays.items():
            check_shape(array, shapes.get(name, (n, m)))
        radius = arrays.pop("radius", None)
        return untraced_arrays((Aim(**arrays), radius))  # type: ignore[arg-type]


@dataclass
class _Stored:
    """A design's folder, as its certificate reads it."""

    folder: Path
    problem: Problem
    structure: Structure
    disturbance: np.ndarray | None

    def holds(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists()

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return arrays_in(self.folder / f"{name}.npz")

    def sparse(self, name: str, rows: int | None, columns: int) -> scipy.sparse.csr_array:
        return _sparse(self.folder / f"{name}.npz", rows, columns)


def _design(stored: _Stored, entry: dict[str, Any], own_dynamics: bool) -> SavedDesign:
    claims = claims_of(stored.folder.name, entry)
    if claims["policy"] == OWN:
        return saved_design(None, None, claims, stored.arrays("parameters"))
    ideal = stored.problem.platform is None and not own_dynamics and not stored.problem.dynamics.has_response
    known = certificate_class(claims["certificate"]) if ideal and claims["certificate"] else None
    controller: Any = _controller(stored, claims["policy"], own_dynamics)
    if controller is not None and stored.folder.name == Trained.name:
        start = shared_network(stored.problem, stored.structure.agent_mask, controller)
        controller = with_saved(start, stored.arrays("network"))
    return saved_design(controller, None if known is None else known.from_files(stored), claims)


def claims_of(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """A design's entry in the summary. What our own methods claim is not the folder's to say."""
    claims = {"policy": DESIGNED} | entry
    if (method := METHODS.get(name)) is not None:
        claims |= {"certificate": method.certificate_kind, "local": method.local}
        possible = (AIMED, AFFINE) if name == Robust.name else (AIMED,)
        claims["policy"] = claims["policy"] if claims["policy"] in possible else DESIGNED
    if claims["local"] not in (True, False) or claims["policy"] not in (DESIGNED, AIMED, AFFINE, OWN):
        raise ValueError(
            "its entry in the summary has no known kind of policy, or does not say if it is local"
        )
    return claims


def saved_design(
    controller: Any, certificate: Any, claims: dict[str, Any], arrays: Any = None
) -> SavedDesign:
    found = {name: claims[name] for name in FIGURES} | {name: claims.get(name) for name in _LATER}
    numbers: Any = {name: None if value is None else float(value) for name, value in found.items()}
    numbers |= {"converged": bool(claims["converged"]), "stable": bool(claims.get("stable"))}
    return SavedDesign(controller, certificate, figures=claims, parameters=arrays, **numbers)


def _controller(stored: _Stored, kind: str, own_dynamics: bool) -> Controller | None:
    problem, size = stored.problem, stored.problem.states
    gain, offset = stored.sparse("gain", size, size), _array(stored.folder / "offset.npy", (size,))
    if kind == AFFINE or (problem.platform is None and kind == DESIGNED):
        return Controller.from_gain(problem.ideal, gain, offset)
    controller, myopic = Controller.from_gain(problem, gain, offset), stored.folder.name == Myopic.name
    policy: Any
    if kind == AIMED:
        (aim, radius), cross = _aim(stored.folder / "aim.npz", problem), stored.sparse("cross", size, size)
        tiles = TiledMatrix.from_scipy(cross, problem.topics).on(controller.cross.pattern).values
        model = METHODS[name].model_of(problem) if (name := stored.folder.name) in METHODS else problem.linear
        policy = aimed_policy(
            model, aim, controller.feedback, controller.cross.with_values(tiles.diagonal(0, 1, 2)), radius
        )
    else:
        policy = (
            myopic_policy(problem.linear) if myopic else platform_policy(problem.linear, controller.feedback)
        )
    if own_dynamics and policy.estimator:
        return None  # since an estimator runs the dynamics
    return with_fields(policy, feedback=(controller if myopic else policy).feedback, offset=controller.offset)


def _partition(index: np.ndarray, labels: list[Any], agents: int) -> Partition:
    check_shape(index, (agents,))
    partition = Partition([labels[part] for part in index.tolist()])
    # Labels that were saved as their text may merge or sort otherwise, and masks go by position.
    return partition if np.array_equal(partition.index, index) else Partition(index.tolist())


def shown_in(folder: str | PathLike, method: str, shape: tuple[int, ...]) -> dict[str, np.ndarray] | None:
    """A method's saved trajectory, if it has one."""
    if not (path := Path(folder).expanduser() / method / "trajectory.npz").exists():
        return None
    with _reading(path):
        arrays = arrays_in(path)
        for name in ("opinions", "recommendations"):
            check_shape(arrays[name], (len(arrays["times"]), *shape))
        return arrays


def _json(path: Path) -> Any:
    with _reading(path):
        return json.loads(path.read_bytes())


def _array(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    with _reading(path), path.open("rb") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        check_shape(array, shape)
        return array


def arrays_in(path: Path) -> dict[str, np.ndarray]:
    with _reading(path), path.open("rb") as file:
        _check_size(zipfile.ZipFile(file), path)
        return dict(np.lib.npyio.NpzFile(file, allow_pickle=False))


def _sparse(path: Path, rows: int | None, columns: int) -> scipy.sparse.csr_array:
    with _reading(path), path.open("rb") as file:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a .npz archive")
        _check_size(zipfile.ZipFile(file), path)
        file.seek(0)
        matrix = scipy.sparse.load_npz(file)
        check_shape(matrix, (matrix.shape[0] if rows is None else rows, columns))
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy's compiled code trusts the indices
        return scipy.sparse.csr_array(matrix, dtype=float)


def _check_size(archive: zipfile.ZipFile, path: Path) -> None:
    """We store large arrays unpacked, and those cannot ask for more than their file holds."""
    if (size := sum(member.file_size for member in archive.infolist())) > path.stat().st_size:
        check_archive(archive, path)
    require_memory(2 * size, f"Loading {path}", "Load it on a larger machine.")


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

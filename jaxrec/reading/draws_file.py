"""Drawn parameters in a file. Beside the draws it holds the model that they lie about, and its agents."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrec.errors import InputError
from jaxrec.model.problem import Problem
from jaxrec.parsing.limits import check_archive


def draws_bytes(problem: Problem, draws: Mapping[str, np.ndarray]) -> bytes:
    stream, fitted = io.BytesIO(), {f"fitted_{name}": _value(problem, name) for name in (*draws, "network")}
    np.savez(stream, agents=np.array(list(map(str, problem.agents))), **draws, **fitted)  # type: ignore[arg-type]
    return stream.getvalue()


def read_draws(path: Path, problem: Problem) -> dict[str, np.ndarray]:
    """Draws about another model than the scenario's would overrule it in silence, so they are refused."""
    try:
        check_archive(zipfile.ZipFile(path), path)
        with np.load(path) as file:
            arrays = dict(file)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        RuntimeError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} cannot be read as a .npz file ({error}). Run jaxrec fit again.") from None
    remedy = "Remove uncertainty.draws, or undo that change."
    if "agents" in arrays and arrays.pop("agents").tolist() != list(map(str, problem.agents)):
        raise InputError(f"{path.name} is for other agents than the scenario's. {remedy}")
    for key in [key for key in arrays if key.startswith("fitted_")]:
        name, fitted = key.removeprefix("fitted_"), arrays.pop(key)
        now = _value(problem, name) if hasattr(problem.dynamics, name) else fitted
        if now.shape != fitted.shape or fitted.dtype.kind != "f" or not np.allclose(now, fitted, 1e-5, 1e-9):
            raise InputError(
                f"{path.name} lies about another {'model.' * (name != 'network')}{name} than the scenario "
                f"has. {remedy}"
            )
    return arrays


def _value(problem: Problem, name: str) -> np.ndarray:
    if name == "network":
        return problem.network.to_scipy().astype(float) @ np.sqrt(np.arange(1, problem.network.size + 1))
    value = np.asarray(getattr(problem.dynamics, name), float)
    return (
        np.broadcast_to(value, problem.initial.shape)[:, 0]
        if name in ("influence", "responsiveness")
        else value
    )

"""A fit as a folder: its figures, and a scenario that runs with nothing else."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxrec
from jaxrec._files import write_csv
from jaxrec.errors import InputError
from jaxrec.fitting.fit import DOUBT, Fit
from jaxrec.model.dynamics import RATES
from jaxrec.model.partition import json_labels
from jaxrec.model.problem import Problem
from jaxrec.parsing.tables.cells import is_number
from jaxrec.reading.draws_file import draws_bytes
from jaxrec.reading.scenarios.template import GOAL, entry
from jaxrec.results.folder import FIRST_FORMAT, FIT, files_in, replacing
from jaxrec.results.saving import save_json

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_NUMBERS = 200, 40, 2_000_000
_TIME_CONSTANTS = 10.0


def write_fit(fit: Fit, folder: Path, extras: Mapping[str, bytes]) -> None:
    """Writes the folder whole or not at all."""
    problem, columns = fit.problem, _columns(fit)
    count = int(np.clip(_DRAWN_NUMBERS // problem.states, _FEWEST_DRAWS, _MOST_DRAWS))
    files = {
        "network.json": _network(problem, columns),
        "scenario.toml": _scenario(fit).encode("utf-8", "replace"),
        "draws.npz": draws_bytes(problem, fit.draws(count)),
    }
    observations = fit.uncertainty.series.seen.sum((0, 2, 3))
    with replacing(folder, FIT) as new:
        for name, content in {**files, **extras}.items():
            (new / name).write_bytes(content)
        write_csv(
            new / "agents.csv", pd.DataFrame({"id": problem.agents, "observations": observations, **columns})
        )
        save_json(new / FIT, _summary(fit) | {"files": files_in(new)})


def _names(fit: Fit, kind: str) -> list[str]:
    """The beliefs' columns name a scenario's topics, by which a catalogue is matched."""
    attributes = (str(name).lower() for name in fit.problem.network.roster.attributes)
    taken = {"", "id", "observations", *RATES, *attributes}
    usable = all(topic.lower() not in taken and not is_number(topic) for topic in fit.topics)
    if usable and kind == "belief":
        return list(fit.topics)
    return [f"{kind}_{topic or 1}" for topic in fit.topics]


def _columns(fit: Fit) -> dict[str, list[float]]:
    problem, group = fit.problem, fit.uncertainty.series.group
    columns: dict[str, list[float]] = {}
    for kind, values in (("belief", problem.dynamics.beliefs), ("initial", problem.initial)):
        columns |= dict(zip(_names(fit, kind), np.asarray(values, float).T.tolist(), strict=True))
    by_group = {
        name: list(value.values()) for name in RATES if isinstance(value := fit.parameters[name], dict)
    }
    return columns | {name: np.array(values)[group].tolist() for name, values in by_group.items()}


def _network(problem: Problem, columns: Mapping[str, list[float]]) -> bytes:
    """Node-link JSON, since it keeps ids, isolated agents and directions exactly."""
    network, ids = problem.network, json_labels(problem.agents)
    if len(set(map(str, ids))) < len(ids):
        raise InputError(
            "Two agents' ids are written alike, so a file could not tell them apart. Rename one."
        )
    taken = {"id", *columns}
    kept = {
        name: values for name, values in network.roster.attributes.items() if str(name).lower() not in taken
    }
    data = {"id": ids, **{str(name): list(map(_plain, values)) for name, values in kept.items()}, **columns}
    nodes = [
        {name: value for name, value in zip(data, row, strict=True) if value is not None}
        for row in zip(*data.values(), strict=True)
    ]
    columns_of_ties = network.edges.rows, network.edges.cols, np.asarray(network.weights)
    ties = zip(*(column.tolist() for column in columns_of_ties), strict=True)
    edges = [{"source": ids[a], "target": ids[b], "weight": weight} for a, b, weight in ties]
    return json.dumps(
        {"directed": True, "multigraph": False, "graph": {}, "nodes": nodes, "edges": edges}
    ).encode()


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else str(value)


def _scenario(fit: Fit) -> str:
    model = [
        entry(name, name if isinstance(value := fit.parameters[name], dict) else value, _doubt(fit, name))
        for name in RATES
    ]
    model += [entry("coupling", fit.parameters["coupling"].tolist(), _doubt(fit, "coupling"))] * (
        fit.problem.topics > 1
    )
    model += [entry("beliefs", _names(fit, "belief"), "a column for each topic")]
    model += [entry("initial", _names(fit, "initial"), "the latest opinions")]
    remark = "models that the data allow; remove this if you change the fitted numbers"
    doubts = [entry("draws", "draws.npz", remark)]
    if "responsiveness" not in fit.intervals:
        assumed = float(np.mean(np.asarray(fit.problem.dynamics.responsiveness)))
        doubts.append(
            entry("responsiveness", [assumed / DOUBT, assumed * DOUBT], "a guess, since it is not estimated")
        )
    dynamics = fit.problem.dynamics
    rate = np.min(np.asarray(dynamics.anchoring)[:, None] + np.asarray(dynamics.responsiveness))
    unit = fit.time_unit or "unit of the observed times"
    sections = [
        [f"# Fitted by jaxrec {jaxrec.__version__}. Rates are for one {unit}."],
        ["[network]", entry("edges", "network.json", "as it was fitted, with the agents' data; a follows b")],
        ["[model]", *model],
        GOAL,
        ["[uncertainty]", *doubts],
        ["[simulation]", entry("horizon", float(f"{_TIME_CONSTANTS / rate:.2g}"))],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _doubt(fit: Fit, name: str) -> str:
    return " ".join(fit.undetermined.get(name, "").split())


def _summary(fit: Fit) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(label): plain(part) for label, part in value.items()}
        return np.asarray(value).tolist()

    return {
        "format": FIRST_FORMAT,
        "versions": {"jaxrec": jaxrec.__version__},
        "parameters": plain(fit.parameters),
        "intervals": plain(fit.intervals),
        **{name: getattr(fit, name) for name in ("held_out", "network_matters", "undetermined", "beliefs")},
        **{name: getattr(fit, name) for name in ("noise", "trust", "converged", "notes", "topics")},
        "time_unit": fit.time_unit or None,
    }

"""From a scenario file, a bare network file or a built-in name to a `Scenario`."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrec._warnings import filtered
from jaxrec.analysis.disturbance import excitation_of
from jaxrec.errors import InputError
from jaxrec.model import arguments
from jaxrec.model.cost import Cost
from jaxrec.model.network import Network
from jaxrec.model.partition import ALIKE_LABELS
from jaxrec.model.platform import Platform
from jaxrec.model.problem import Problem
from jaxrec.model.response import WIDTHS
from jaxrec.model.response_arguments import named_response
from jaxrec.parsing.source import Source
from jaxrec.reading.draws_file import read_draws
from jaxrec.reading.networks import beside, read_files
from jaxrec.reading.scenarios.categories import scored
from jaxrec.reading.scenarios.schema import KEYS, Settings, suggestion, validate
from jaxrec.reading.weights_file import read_weights
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import SPLITS, FreeWeights, Weights, resolve_weights
from jaxrec.studies.goals import Goal, checked_goal
from jaxrec.studies.robustness import affordable_draws, drawn_values
from jaxrec.studies.scenario import DRAWN_BELIEFS, KARATE_BELIEFS, OWN_GRAPH, Scenario, default_methods

BUILT_IN = {"paper": OWN_GRAPH, "karate": KARATE_BELIEFS}
_BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
# What a faulty line may have in it, and what to do about that.
_TOML_REMEDIES = {
    "[“”„‘’]": 'Replace the curly quotation marks by straight ones (").',
    r"\\": "Write paths with forward slashes.",
    r"=\s*-?\d+,\d": "Write decimals with a point, as in 0.5.",
    r"=\s*[+-]?\.\d|−": "Write numbers as 0.5 or -0.5.",
    r"=\s*(True|TRUE|False|FALSE)": "Write true and false in small letters.",
    "": "Write each key once, as key = value, with texts in quotation marks.",
}


def read_scenario(source: str | os.PathLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Reads and checks a scenario. What had to be assumed is in its `notes`.

    Args:
        source: a `.toml` scenario file, a bare network file, or a built-in name: `paper` or `karate`.
        overrides: values that replace the file's, such as `{"cost.polarization": 1.0}`.

    Example:
        scenario = jaxrec.read_scenario("karate", {"cost.polarization": 1.0})
    """
    path, settings, notes = read_settings(source, overrides)
    reading = read_files(settings.network, path)
    notes += reading.notes + ([BUILT_IN[path.parent.name]] if path.parent.parent == _BUILT_IN_FOLDER else [])
    with _blaming(source), filtered(ALIKE_LABELS):  # the notes say so already
        problem = _problem(reading.network(), settings, reading.opinions)
        problem = _on_platform(problem, settings, path, notes)
        disturbance = _disturbance(problem, settings.design.disturbance)
        structure = Structure(problem, **settings.structure.model_dump(exclude={"weights"}))
        goal, draws = _goal(settings), _draws(problem, settings, path)
        weights = _weights(path, settings.structure.weights, problem, structure)
    if settings.model.beliefs is None and not reading.opinions:
        notes.append(DRAWN_BELIEFS)
    named = settings.design.methods
    methods = tuple(dict.fromkeys([named] if isinstance(named, str) else named or []))
    return Scenario(
        problem,
        structure,
        weights,
        methods or default_methods(problem.states),
        settings.design.solver,
        settings.simulation.horizon,
        settings.simulation.samples,
        disturbance,
        tuple(notes),
        settings.structure.weights if settings.structure.weights in SPLITS else None,
        goal,
        draws,
        settings.simulation.resistance_widths,
        settings.uncertainty.model_dump(exclude_none=True, exclude={"draws", "count"}) or None,
    )


def read_settings(
    source: str | os.PathLike, overrides: Mapping[str, Any] | None = None
) -> tuple[Path, Settings, list[str]]:
    """The file that the source stands for, its checked keys, and notes on how it was read."""
    path = _locate(source)
    scenario = Source(path) if path.suffix.lower() == ".toml" else None
    document = {"network": {"edges": path.name}} if scenario is None else _read_toml(scenario)
    with _blaming(source):
        return path, validate(document, overrides or {}), [] if scenario is None else scenario.notes


def _locate(source: str | os.PathLike) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A scenario is read from a path or a built-in name, not {type(source).__name__}. "
            "For a graph in memory, use jaxrec.Problem."
        )
    path = Path(os.path.expanduser(source))
    if isinstance(source, str) and source in BUILT_IN and not path.is_file():
        return _BUILT_IN_FOLDER / path / "scenario.toml"
    if os.path.isdir(path):
        raise InputError(f"{source} is a folder. Name the scenario or network file in it.")
    if not os.path.exists(path):
        raise InputError(
            f"There is no file {source}. Name a scenario file, a network file, "
            f"or a built-in scenario: {', '.join(BUILT_IN)}."
        )
    return path


def _read_toml(source: Source) -> dict[str, Any]:
    try:
        return tomllib.loads(source.text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = (
            source.text.split("\n")[int(place[1]) - 1] if place else source.text.rstrip().rpartition("\n")[2]
        )
        remedy = next(remedy for pattern, remedy in _TOML_REMEDIES.items() if re.search(pattern, line))
        raise InputError(f"{source.path} is not valid TOML: {error}. {remedy}") from None


@contextmanager
def _blaming(source: str | os.PathLike) -> Iterator[None]:
    """Adds the file to errors from below, and calls their arguments by the scenario's keys."""
    try:
        yield
    except InputError as error:
        sections = {key.split(".")[1]: key for key in reversed(KEYS) if not key.startswith("network.")}
        raise error.restated(sections, str(source)) from None


def _problem(network: Network, settings: Settings, averaged: list[str]) -> Problem:
    model, cost = settings.model.model_dump(exclude_none=True), settings.cost.model_dump(exclude_none=True)
    model = ({"beliefs": averaged} if averaged else {}) | model
    categories = model.pop("categories", None)
    model |= {name: [model[name]] for name in ("beliefs", "initial") if isinstance(model.get(name), str)}
    topics = settings.model.topics or len(averaged) or 1
    for name, value in {**model, **cost}.items():
        if isinstance(value, list) and len(value) != topics:
            raise InputError(
                f"lists {len(value)} topics, but the model has {topics}. Give one entry for each row "
                "of model.coupling and each column in model.beliefs.",
                argument=name,
            )
    if categories is not None:
        model |= scored(
            network.roster,
            {name: model[name] for name in ("beliefs", "initial") if name in model},
            categories,
        )
    for name, width in WIDTHS.items():
        model[name] = named_response(model.get(name), model.pop(width, None), name)
    groups = cost.pop("groups", None)
    # A row of numbers is by topic even where there are as many agents as topics.
    cost |= {
        name: [value]
        for name, value in cost.items()
        if isinstance(value, list) and not any(isinstance(entry, str) for entry in value)
    }
    return Problem(network, cost=Cost(**cost), groups=groups, **model)


def _on_platform(problem: Problem, settings: Settings, scenario: Path, notes: list[str]) -> Problem:
    """A section that constrains nothing is no platform."""
    keys = settings.platform.model_dump(exclude_defaults=True)
    if isinstance(items := keys.get("catalogue"), str | dict):
        from jaxrec.reading.scenarios.catalogue import inline_catalogue, read_catalogue  # imports pandas

        if isinstance(items, dict):
            keys["catalogue"] = inline_catalogue(items, problem.topic_names)
        else:
            source = Source(beside(scenario, "platform.catalogue", items), settings.network)
            keys["catalogue"] = read_catalogue(source, problem.topic_names)
            notes += source.notes
    return problem.replace(platform=Platform(**keys)) if keys else problem


def _goal(settings: Settings) -> Goal | None:
    if not (keys := settings.goal.model_dump(exclude_none=True)):
        return None
    checked_goal(goal := Goal(**keys))
    return goal


def _draws(problem: Problem, settings: Settings, scenario: Path) -> dict[str, np.ndarray] | None:
    if not (keys := settings.uncertainty.model_dump(exclude_none=True)):
        return None
    file, count = keys.pop("draws", None), keys.pop("count", None) or affordable_draws(problem)
    if file is None and not keys:
        raise InputError("uncertainty.count needs something to draw. Give uncertainty.draws, or a range.")
    stored = None if file is None else read_draws(beside(scenario, "uncertainty.draws", file), problem)
    return drawn_values(problem, stored, keys, count, 0)


def _weights(scenario: Path, name: str, problem: Problem, structure: Structure) -> Weights | FreeWeights:
    if name in SPLITS:
        return resolve_weights(name, problem, structure)
    path = scenario.parent / os.path.expanduser(name)
    if not os.path.exists(path) or os.path.isdir(path):
        raise InputError(
            f"must be {KEYS['structure.weights']}, but {path} is not a file." + suggestion(path.name, SPLITS),
            argument="weights",
        )
    return read_weights(path, structure)


def _disturbance(problem: Problem, value: str | list[float] | None) -> Array | None:
    """B0's diagonal, with an entry for each state."""
    if value is None:
        return None
    diagonal = arguments.numbers(value, "disturbance", problem.network.roster)
    if len(diagonal) not in (problem.network.size, problem.states):
        raise InputError(
            f"lists {len(diagonal)} numbers. Give one for each of the "
            f"{problem.network.size} agents, or for each of the {problem.states} states.",
            argument="disturbance",
        )
    excitation_of(problem, diagonal)  # refuses a B0 that is zero or not finite
    return jnp.repeat(diagonal, problem.states // len(diagonal))

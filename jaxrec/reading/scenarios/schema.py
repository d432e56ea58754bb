"""The keys of a scenario file. Each description completes the sentence "It must be ..."."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import Field, ValidationError

from jaxrec.errors import InputError
from jaxrec.model.cost import TERMS
from jaxrec.model.response import LINEAR, RESPONSES, WIDTHS
from jaxrec.parsing.network_keys import NETWORK_CHOICES, NetworkKeys, Section
from jaxrec.structure.cover import COVERS
from jaxrec.structure.masks import MASKS
from jaxrec.structure.weights import SPLITS
from jaxrec.synthesis.methods.registry import METHODS
from jaxrec.synthesis.solvers.by_name import SOLVERS

_CHOICES = {
    **{f"network.{name}": choices for name, choices in NETWORK_CHOICES.items()},
    **{f"model.{name}": (LINEAR, *RESPONSES) for name in WIDTHS},
    "structure.mask": MASKS,
    "structure.clusters": COVERS,
    "design.methods": tuple(METHODS),
    "design.solver": tuple(SOLVERS),
    "goal.move": TERMS,
}
_LISTS = ("design.methods", "goal.move")


def _one_of(key: str) -> str:
    return f"one of {', '.join(_CHOICES[key])}"


Labels = list[list[int | float | str]]
Column = Annotated[str | None, Field(description="the name of a column of network.nodes")]
Opinions = Annotated[
    str | Annotated[list[str], Field(min_length=1)] | None,
    Field(description="a list of columns of network.nodes, one for each topic"),
]
CostWeight = Annotated[
    float | str | list[float | str] | None,
    Field(description="a finite number, a column's name, or a list with one of these for each topic"),
]


class ModelKeys(Section):
    coupling: list[list[float]] | None = Field(
        None, min_length=1, description="a square matrix of finite numbers, such as [[0.8, 0.2], [0.2, 0.8]]"
    )
    anchoring: float | str | None = Field(None, description="a finite number or a column's name")
    influence: float | str | None = Field(None, description="a finite number or a column's name")
    responsiveness: float | str | None = Field(None, description="a finite number or a column's name")
    response: str | None = None
    response_width: float | str | None = Field(None, description="a number above 0 or a column's name")
    peers: str | None = None
    peers_width: float | str | None = Field(None, description="a number above 0 or a column's name")
    beliefs: Opinions = None
    initial: Opinions = None
    categories: dict[str, float] | None = Field(
        None, description="a number for each category, as in { left = -1, right = 1 }"
    )

    @property
    def topics(self) -> int | None:
        """Their number, if any key tells it."""
        given = self.coupling or self.beliefs or self.initial
        return None if given is None else 1 if isinstance(given, str) else len(given)


class CostKeys(Section):
    engagement: CostWeight = None
    polarization: CostWeight = None
    deviation: CostWeight = None
    effort: CostWeight = None
    mismatch: CostWeight = None
    coherence: float | None = Field(None, description="one finite number")
    groups: Column = None


Limits = Annotated[
    Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)] | None,
    Field(description="two numbers, [low, high], which may be -inf or inf"),
]
Agents = Annotated[
    int | str | list[int | float | str] | None,
    Field(description="a list of ids, the name of a column of network.nodes, or a whole number of agents"),
]


class PlatformKeys(Section):
    limits: Limits = None
    opinion_limits: Limits = None
    reach: Agents = None
    knows_beliefs: bool = Field(True, description="true or false")
    observed: Agents = None
    noise: float = Field(0.0, ge=0, description="a finite number, at least 0")
    volatility: float | None = Field(None, gt=0, description="a finite number above 0")
    interval: float = Field(0.0, ge=0, description="a finite number, at least 0")
    catalogue: str | list[float | list[float]] | dict[str, float | list[float]] | None = Field(
        None,
        description="a list of items, each with a position on every topic, or a file with a table of them",
    )


Share = Annotated[float | None, Field(description="a share of that with no intervention, such as 0.8")]
Range = Annotated[
    Annotated[list[float], Field(min_length=2, max_length=2)] | None,
    Field(description="two finite numbers, [low, high]"),
]


class GoalKeys(Section):
    engagement: Share = None
    polarization: Share = None
    move: str | list[str] | None = Field(None, description=f"a list of weights, each {_one_of('goal.move')}")


class UncertaintyKeys(Section):
    draws: str | None = Field(None, description="a .npz file of drawn parameters, as jaxrec fit writes it")
    influence: Range = None
    anchoring: Range = None
    responsiveness: Range = None
    response_width: Range = None
    peers_width: Range = None
    count: int | None = Field(
        None, ge=1, le=100_000, description="a whole number of draws, from 1 to 100,000"
    )


class StructureKeys(Section):
    blocks: str | None = Field(None, description="communities, or the name of a column of network.nodes")
    max_block_size: int | None = Field(None, ge=1, description="a whole number of agents, at least 1")
    max_cluster_size: int | None = Field(None, ge=2, description="a whole number of blocks, at least 2")
    mask: str | Labels = Field(
        "neighbors", description=f"{_one_of('structure.mask')}, or pairs of block labels"
    )
    max_read: int | None = Field(None, ge=0, description="a whole number of blocks, at least 0")
    clusters: str | Labels = Field(
        "edges", description=f"{_one_of('structure.clusters')}, or lists of block labels"
    )
    weights: str = Field("free", description=f"one of {', '.join(SPLITS)}, or a file of tuned weights")


class DesignKeys(Section):
    methods: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        None, description=f"a list of methods, each {_one_of('design.methods')}"
    )
    solver: str = Field("native", description=_one_of("design.solver"))
    disturbance: str | list[float] | None = Field(
        None, description="the diagonal of B0, as a column's name or a list of finite numbers"
    )


class SimulationKeys(Section):
    horizon: float = Field(10.0, gt=0, description="a finite number above 0")
    samples: int = Field(201, ge=2, description="a whole number of at least 2")
    resistance_widths: int | None = Field(None, ge=0, le=100, description="a whole number from 0 to 100")


class Settings(Section):
    """A scenario file, checked as far as it can be without the network. None leaves a key to its default."""

    network: NetworkKeys
    model: ModelKeys
    cost: CostKeys
    platform: PlatformKeys
    goal: GoalKeys
    uncertainty: UncertaintyKeys
    structure: StructureKeys
    design: DesignKeys
    simulation: SimulationKeys


KEYS = {
    f"{section}.{name}": field.description or _one_of(f"{section}.{name}")
    for section, keys in Settings.model_fields.items()
    for name, field in keys.annotation.model_fields.items()  # type: ignore[union-attr]
}


def validate(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """The settings, or an error with a line for each faulty key. Overrides have dotted keys."""
    given = {**_flatten(document), **{standard_key(key): value for key, value in overrides.items()}}
    given = {key: _tidied(key, value) for key, value in given.items()}
    faults = {key: _unknown_key(key) for key in given if key not in KEYS}
    sections: dict[str, dict[str, Any]] = {section: {} for section in Settings.model_fields}
    for key, value in given.items():
        if key in KEYS:
            section, name = key.split(".")
            sections[section][name] = value
        for word in value if isinstance(value, list) and key in _LISTS else [value]:
            if key in _CHOICES and isinstance(word, str) and word not in _CHOICES[key]:
                faults[key] = f"{key} must be {KEYS[key]}, not {word!r}.{suggestion(word, _CHOICES[key])}"
    try:
        settings = Settings.model_validate(sections)
    except ValidationError as error:
        for key in (".".join(map(str, fault["loc"][:2])) for fault in error.errors()):
            found = f"is {given[key]!r:.80}" if key in given else "is missing"
            faults.setdefault(key, f"{key} {found}. It must be {KEYS[key]}.")
    if faults:
        raise InputError(*faults.values())
    return settings


def _flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for section, keys in document.items():
        if not isinstance(keys, dict) and section in Settings.model_fields:
            raise InputError(f"{section} must be a section. Write [{section}] on a line, and its keys below.")
        entries = (
            {f"{section}.{name}": value for name, value in keys.items()}
            if isinstance(keys, dict)
            else {section: keys}
        )
        for key, value in entries.items():
            if standard_key(key) in flat:
                raise InputError(f"{standard_key(key)} is given twice, in different spellings. Keep one.")
            flat[standard_key(key)] = value
    return flat


def standard_key(key: str) -> str:
    """Case, stray spaces and hyphens make no difference to a key."""
    return ".".join(re.sub(r"[\s-]+", "_", part.strip()) for part in str(key).lower().split("."))


def _tidied(key: str, value: Any) -> Any:
    """Nor do case and spaces to one of a key's fixed choices."""
    choices = SPLITS if key == "structure.weights" else _CHOICES.get(key, ())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if (
        key.startswith("goal.")
        and isinstance(value, str)
        and re.fullmatch(r"-?\d+(\.\d+)?\s*%", value.strip())
    ):
        return float(value.strip()[:-1]) / 100
    if key == "model.categories" and isinstance(value, Mapping):
        return {str(name): number for name, number in value.items()}
    if key.startswith(("platform.", "uncertainty.")) and (
        isinstance(value, tuple) or hasattr(value, "tolist")
    ):
        return value.tolist() if hasattr(value, "tolist") else list(value)
    if key in _LISTS and isinstance(value, list | tuple):
        return [_tidied(key, word) for word in value]
    return value.strip().lower() if isinstance(value, str) and value.strip().lower() in choices else value


def _unknown_key(key: str) -> str:
    section, _, name = key.rpartition(".")
    # The last part decides first, so that a right name in the wrong section is pointed home.
    by_name = {known.split(".")[1]: known for known in reversed(KEYS)}
    by_name |= {known.split(".")[1]: known for known in KEYS if known.startswith(f"{section}.")}
    nearest = [by_name[match] for match in difflib.get_close_matches(name.lower(), by_name, 1, 0.7)]
    if nearest:
        return f"there is no key {key}. Did you mean {nearest[0]}?"
    siblings = [known for known in KEYS if known.startswith(f"{section}.")]
    if siblings:
        return f"there is no key {key}. Choose among {', '.join(siblings)}."
    return f"there is no key {key}. The sections are {', '.join(Settings.model_fields)}."


def suggestion(word: str, choices: Iterable[str]) -> str:
    spelled = {choice.lower(): choice for choice in choices}
    return "".join(
        f" Did you mean {spelled[match]!r}?" for match in difflib.get_close_matches(word.lower(), spelled, 1)
    )

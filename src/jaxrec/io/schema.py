"""The keys of a scenario file. Each description completes the sentence "It must be ..."."""

import difflib
import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxrec.errors import InputError
from jaxrec.structure.cover import COVERS
from jaxrec.structure.structure import MASKS
from jaxrec.structure.weights import SPLITS
from jaxrec.synthesis.solvers.choice import SOLVERS
from jaxrec.synthesis.synthesize import METHODS

_CHOICES = {
    "network.arrow": ("follows", "influences"),
    "network.normalize": ("none", "rows"),
    "structure.mask": MASKS,
    "structure.clusters": COVERS,
    "design.methods": METHODS,
    "design.solver": SOLVERS,
}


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


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class NetworkKeys(_Section):
    edges: str = Field(description='the path of a network file, as in edges = "edges.csv"')
    nodes: str | None = Field(None, description="the path of a CSV table with a row for each agent")
    directed: bool | None = Field(None, description="true or false, without quotation marks")
    arrow: Literal["follows", "influences"] = Field("follows", description=_one_of("network.arrow"))
    normalize: Literal["none", "rows"] = Field("none", description=_one_of("network.normalize"))


class ModelKeys(_Section):
    coupling: list[list[float]] | None = Field(
        None, min_length=1, description="a square matrix of finite numbers, such as [[0.8, 0.2], [0.2, 0.8]]"
    )
    anchoring: float | str | None = Field(None, description="a finite number or a column's name")
    beliefs: Opinions = None
    initial: Opinions = None


class CostKeys(_Section):
    engagement: CostWeight = None
    polarization: CostWeight = None
    deviation: CostWeight = None
    effort: CostWeight = None
    mismatch: CostWeight = None
    coherence: float | None = Field(None, description="one finite number")
    groups: Column = None


class StructureKeys(_Section):
    blocks: str | None = Field(None, description="communities, or the name of a column of network.nodes")
    max_block_size: int | None = Field(None, ge=1, description="a whole number of agents, at least 1")
    max_cluster_size: int | None = Field(None, ge=2, description="a whole number of blocks, at least 2")
    mask: str | Labels = Field(
        "neighbors", description=f"{_one_of('structure.mask')}, or pairs of block labels"
    )
    clusters: str | Labels = Field(
        "edges", description=f"{_one_of('structure.clusters')}, or lists of block labels"
    )
    weights: str = Field("free", description=f"one of {', '.join(SPLITS)}, or a file of tuned weights")


class DesignKeys(_Section):
    methods: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        None, description=f"a list of methods, each {_one_of('design.methods')}"
    )
    solver: str = Field("native", description=_one_of("design.solver"))
    disturbance: str | list[float] | None = Field(
        None, description="the diagonal of B0, as a column's name or a list of finite numbers"
    )


class SimulationKeys(_Section):
    horizon: float = Field(10.0, gt=0, description="a finite number above 0")
    samples: int = Field(201, ge=2, description="a whole number of at least 2")


class Settings(_Section):
    """A scenario file, checked as far as it can be without the network. None leaves a key to its default."""

    network: NetworkKeys
    model: ModelKeys
    cost: CostKeys
    structure: StructureKeys
    design: DesignKeys
    simulation: SimulationKeys


KEYS = {
    f"{section}.{name}": field.description
    for section, keys in Settings.model_fields.items()
    for name, field in keys.annotation.model_fields.items()  # type: ignore[union-attr]
}


def validate(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """The settings, or an error with a line for each faulty key. Overrides have dotted keys."""
    given = {**_flatten(document), **overrides}
    faults = {key: _unknown_key(key) for key in given if key not in KEYS}
    sections: dict[str, dict[str, Any]] = {section: {} for section in Settings.model_fields}
    for key, value in given.items():
        if key in KEYS:
            section, name = key.split(".")
            sections[section][name] = os.fspath(value) if isinstance(value, os.PathLike) else value
        for word in value if isinstance(value, list) and key == "design.methods" else [value]:
            if key in _CHOICES and isinstance(word, str) and word not in _CHOICES[key]:
                faults[key] = f"{key} must be {KEYS[key]}, not {word!r}.{suggestion(word, _CHOICES[key])}"
    try:
        settings = Settings.model_validate(sections)
    except ValidationError as error:
        for key in (".".join(map(str, fault["loc"][:2])) for fault in error.errors()):
            found = f"is {given[key]!r:.80}" if key in given else "is missing"
            faults.setdefault(key, f"{key} {found}. It must be {KEYS[key]}.")
    if faults:
        raise InputError("\n".join(faults.values()))
    return settings


def _flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for section, keys in document.items():
        if isinstance(keys, dict):
            flat |= {f"{section}.{name}": value for name, value in keys.items()}
        elif section in Settings.model_fields:
            raise InputError(f"{section} must be a section. Write [{section}] on a line, and its keys below.")
        else:
            flat[section] = keys
    return flat


def _unknown_key(key: str) -> str:
    section, _, name = key.rpartition(".")
    # The last part decides first, so that a right name in the wrong section is pointed home.
    by_name = {known.split(".")[1]: known for known in KEYS}
    nearest = [by_name[match] for match in difflib.get_close_matches(name.lower(), by_name, 1, 0.7)]
    if nearest:
        return f"there is no key {key}. Did you mean {nearest[0]}?"
    siblings = [known for known in KEYS if known.startswith(f"{section}.")]
    if siblings:
        return f"there is no key {key}. Choose among {', '.join(siblings)}."
    return f"there is no key {key}. The sections are {', '.join(Settings.model_fields)}."


def suggestion(word: str, choices: Iterable[str]) -> str:
    return "".join(
        f" Did you mean {match!r}?" for match in difflib.get_close_matches(word.lower(), choices, 1)
    )

"""β and θ in a JSON file, by block label, so that no order of agents, blocks or clusters matters."""

import json
import os
from collections import defaultdict, deque
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from jaxrec._files import write_atomically
from jaxrec._guards import expect
from jaxrec.errors import InputError
from jaxrec.model.partition import json_labels
from jaxrec.parsing.source import Source
from jaxrec.structure.cover import Cover, block_finder
from jaxrec.structure.structure import Structure
from jaxrec.structure.weights import FreeWeights, Weights

FORMAT = 1
_REMEDY = "Use the network, blocks, mask and clusters that the weights were made for, or tune again."

Label = int | str
# The positions of a cluster's blocks and links, each with a weight or with where that is stored.
Entries = dict[tuple[int, ...], Any]


class _Cluster(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    beta: list[tuple[Label, float]]
    theta: list[tuple[Label, Label, float]]


class _File(BaseModel):
    model_config = ConfigDict(strict=True)
    format: Literal[1]
    split: Literal["fixed", "free"]
    clusters: list[_Cluster] = []


def save_weights(path: str | os.PathLike, structure: Structure, weights: Weights | FreeWeights) -> None:
    """Writes the weights, divided by their sums, for `read_weights` or a scenario. A kill spoils no file.

    Args:
        path: the file.
        structure: the one that the weights are for.
        weights: β and θ, or the free split.

    Example:
        jaxrec.save_weights("weights.json", structure, tuning.weights)
    """
    path, text = Path(os.path.expanduser(path)), weights_text(structure, weights)
    write_atomically(path, lambda file: file.write(text.encode("ascii")))


def read_weights(path: str | os.PathLike, structure: Structure) -> Weights | FreeWeights:
    """The weights that `save_weights` or `jaxrec tune` wrote, in the order of this structure.

    Args:
        path: the file.
        structure: blocks, mask and clusters.

    Example:
        weights = jaxrec.read_weights("weights.json", structure)
    """
    _check_structure(structure)
    path = Path(os.path.expanduser(path))
    saved = _parse(path)
    if saved.split == "free":
        return FreeWeights()
    try:
        beta, theta = _arrange(saved.clusters, structure.cover)
    except InputError as error:
        raise InputError(f"{path} is for another structure. {error} {_REMEDY}") from None
    try:
        return Weights.given(structure, beta, theta)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def weights_text(structure: Structure, weights: Weights | FreeWeights) -> str:
    """The file's content, with a line for each cluster."""
    _check_structure(structure)
    if isinstance(weights, FreeWeights):
        return f'{{"format": {FORMAT}, "split": "free"}}\n'
    if not isinstance(weights, Weights):
        raise InputError(f"Expected jaxrec.Weights, such as tune(...).weights, not {weights!r:.80}.")
    weights.check_fits(structure)
    shares, labels = weights.normalized(structure), json_labels(structure.cover.labels)
    values = shares.beta.tolist() + shares.theta.tolist()
    lines = []
    for cluster in _positions(structure.cover):
        rows = [[*(labels[block] for block in blocks), values[at]] for blocks, at in cluster.items()]
        beta, theta = ([row for row in rows if len(row) == width] for width in (2, 3))
        lines.append(json.dumps({"beta": beta, "theta": theta}))
    return f'{{"format": {FORMAT}, "split": "fixed", "clusters": [\n' + ",\n".join(lines) + "\n]}\n"


def _check_structure(structure: Any) -> None:
    expect(structure, Structure, "a jaxrec.Structure after the path")


def _parse(path: Path) -> _File:
    try:
        return _File.model_validate_json(Source(path).text)
    except ValidationError as error:
        fault = error.errors()[0]
    if fault["loc"] == ("format",) and isinstance(fault["input"], int) and fault["input"] > FORMAT:
        raise InputError(f"{path} has the newer format {fault['input']}. Upgrade jaxrec to read it.")
    place = ".".join(map(str, fault["loc"][:5]))
    raise InputError(
        f"{path} is not a file of weights ({place + ': ' if place else ''}{fault['msg']}). "
        "Name the weights.json of jaxrec tune, or a file from jaxrec.save_weights."
    )


def _positions(cover: Cover) -> list[Entries]:
    """For each cluster, where its weights stand in β followed by θ."""
    blocks = zip(cover.member_block.tolist(), strict=True)
    links = zip(
        *(end[cover.link_index].tolist() for end in (cover.links.rows, cover.links.cols)), strict=True
    )
    owners = cover.member_cluster.tolist() + cover.link_cluster.tolist()
    clusters: list[Entries] = [{} for _ in range(len(cover))]
    for at, (owner, key) in enumerate(zip(owners, [*blocks, *links], strict=True)):
        clusters[owner][key] = at
    return clusters


def _arrange(saved: list[_Cluster], cover: Cover) -> list[np.ndarray]:
    if len(saved) != len(cover):
        raise InputError(f"It has {len(saved):,} clusters, not {len(cover):,}.")
    # Clusters with the same members are interchangeable, so they are matched as they come.
    unmatched: dict[frozenset, deque[Entries]] = defaultdict(deque)
    for positions in _positions(cover):
        unmatched[frozenset(positions)].append(positions)
    find = block_finder(cover.labels, "It")
    values = np.zeros(len(cover.member_block) + len(cover.link_index))
    for cluster in saved:
        rows = [*cluster.beta, *cluster.theta]
        entries: Entries = {tuple(sorted(map(find, row[:-1]))): row[-1] for row in rows}
        matches = unmatched[frozenset(entries)]
        if not matches or len(entries) < len(rows):
            raise InputError(
                f"Its cluster {[label for label, _ in cluster.beta]!r:.200} is not one of the clusters here, "
                "has other links, or is repeated."
            )
        for key, at in matches.popleft().items():
            values[at] = entries[key]
    return np.split(values, [len(cover.member_block)])

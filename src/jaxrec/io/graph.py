"""A network as its file gives it. Every format's reader returns this record, and interprets nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and edges, with any repeats, self-loops and zeros still among them.

    Attributes:
        ids: the nodes' ids as typed, in order of appearance.
        sources, targets: each edge's ends, as positions in `ids`.
        lines: where each edge stands in the file, if the format has lines.
        directed: what the file declares, if anything.
        attributes: columns with a value for each of `ids`.
        notes: what the reader assumed.
    """

    path: Path
    ids: list[str]
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    lines: np.ndarray | None = None
    directed: bool | None = None
    attributes: Mapping[str, list[Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

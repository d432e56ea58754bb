"""What a conversion is told, and what it gives."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import scipy.sparse


class Options(NamedTuple):
    """As for `Network`."""

    weight: str | None
    directed: bool | None
    repeats: str | None
    columns: Sequence[str | int] | None


class Converted(NamedTuple):
    """`agents` is None for a matrix without labels."""

    matrix: scipy.sparse.csr_array
    agents: Sequence[Hashable] | None = None
    attributes: Mapping[str, list[Any]] = {}

"""What a conversion is told, and what it gives."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import scipy.sparse

from jaxrec.errors import InputError


class Options(NamedTuple):
    """As for `Network`."""

    weight: str | None
    directed: bool | None
    repeats: str | None
    columns: Sequence[str | int] | None
    negative: str


class Converted(NamedTuple):
    """`agents` is None for a matrix without labels."""

    matrix: scipy.sparse.csr_array
    agents: Sequence[Hashable] | None = None
    attributes: Mapping[str, list[Any]] = {}


def check_one_sign(products: Any, options: Options) -> None:
    """Takes the products of weights that are to be merged. Of two with opposite signs, none is largest."""
    if options.negative == "keep" and (products < 0).any():
        raise InputError('A tie is given with both signs. Keep one, or give repeats="sum" to add them.')

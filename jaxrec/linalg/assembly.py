"""A sparse matrix that is the sum of many tiny dense ones, stored for quick products.

Adding into scattered places is what makes a product slow. So rows are cut into runs of a few entries,
which are summed side by side and then added once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrec.programs.padding import padded_size, resized
from jaxrec.programs.pattern import Pattern

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_RUN = 4


class Assembly(eqx.Module):
    """Where the parts' entries go.

    Args:
        indices: for each batch of parts, the rows that each part stands on; `size` on padding.
    """

    places: tuple[Int[Array | np.ndarray, "parts count count"], ...]
    rows: Int[Array | np.ndarray, " runs"]
    columns: Int[Array | np.ndarray, "run runs"]

    def __init__(self, indices: Sequence[np.ndarray], size: int) -> None:
        pairs = [np.broadcast_arrays(index[:, :, None], index[:, None, :]) for index in indices]
        rows, cols = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in range(2))
        real = (rows < size) & (cols < size)
        pattern = Pattern(size, rows[real], cols[real])
        lengths = np.bincount(pattern.rows, minlength=size)
        runs = -(-lengths // _RUN)
        total = padded_size(int(runs.sum()))
        rank = np.arange(len(pattern)) - (np.cumsum(lengths) - lengths)[pattern.rows]
        place = rank % _RUN * total + (np.cumsum(runs) - runs)[pattern.rows] + rank // _RUN
        columns = np.zeros(_RUN * total, np.int32)
        columns[place] = pattern.cols
        place = np.append(place, len(columns)).astype(np.int32)
        self.places = tuple(place[pattern.locate(*pair)] for pair in pairs)
        self.rows = resized(np.repeat(np.arange(size, dtype=np.int32), runs), total, size - 1)
        self.columns = columns.reshape(_RUN, -1)

    def operator(self, parts: Sequence[Float[Array, "parts count count"]]) -> Callable[[Array], Array]:
        """Multiplication by the sum of these parts."""
        values = jnp.zeros(self.columns.size, parts[0].dtype)
        for places, part in zip(self.places, parts, strict=True):
            values = values.at[places].add(part, mode="drop", wrap_negative_indices=False)
        entries = list(zip(values.reshape(_RUN, -1), self.columns, strict=True))

        def multiply(vector: Array) -> Array:
            first, *others = (value * vector.at[column].get(**IN_BOUNDS) for value, column in entries)
            return (
                jnp.zeros_like(vector)
                .at[self.rows]
                .add(sum(others, first), indices_are_sorted=True, **IN_BOUNDS)
            )

        return multiply

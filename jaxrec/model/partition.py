"""Agents by name, and their partitions into labelled parts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse

from jaxrec._memory import require_memory
from jaxrec._warnings import warn
from jaxrec.errors import InputError
from jaxrec.linalg.subsets import Subsets
from jaxrec.model.labelled import by_id, frame_columns, id_text, is_missing
from jaxrec.parsing.tables.cells import alike
from jaxrec.programs.frozen import Frozen, digest_of

if TYPE_CHECKING:
    import pandas as pd

ALIKE_LABELS = "Labels that differ only in case or spaces are kept apart"


@jax.tree_util.register_static
class Roster(Frozen):
    """The agents' ids, in order, and the columns of data that came with them."""

    def __init__(self, ids: Sequence[Hashable], attributes: Mapping[str, Sequence[Any]]) -> None:
        self.ids = tuple(_plain(agent) for agent in ids)
        self.attributes = {
            name: tuple(self._by_id(column) if hasattr(column, "keys") else map(_plain, column))
            for name, column in attributes.items()
        }
        if len(set(self.ids)) < len(self.ids):
            raise InputError("Two agents have the same id. Give each agent its own.")
        for name, column in self.attributes.items():
            self._check_length(column, f"The attribute {name!r}")
        self.outline = len(self.ids)
        super().__init__(self.ids, self.attributes)

    def table(self, values: Any) -> "pd.DataFrame":
        """Values with a row for each agent, indexed by id."""
        import pandas as pd

        if hasattr(values, "keys"):
            columns = frame_columns(values, self.ids).values() if hasattr(values, "columns") else [values]
            values = np.array([self.column(column, "values") for column in columns]).T
        values = np.asarray(values)
        by_rows = values.ndim == 2 and len(values) == len(self.ids)
        if not by_rows and (values.ndim != 1 or values.size % len(self.ids)):
            raise InputError(
                f"Expected a row for each of the {len(self.ids)} agents, not the shape {values.shape}."
            )
        values = values.reshape(len(self.ids), -1)
        columns = [f"topic_{topic}" for topic in range(1, values.shape[1] + 1)]
        return pd.DataFrame(values, pd.Index(self.ids, name="id", tupleize_cols=False), columns)

    def parts(self, source: Any, name: str) -> "Partition":
        """The agents by their labels in a `column`."""
        partition = Partition(self.column(source, name))
        if pair := alike(partition.labels):
            warn(f"{ALIKE_LABELS}: {name} has both {pair[0]!r} and {pair[1]!r}.", 5)
        return partition

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Roster({len(self.ids)} agents)"

    def column(self, source: Any, name: str) -> Sequence[Any]:
        """A value for each agent, from an attribute's name, a mapping by id or a sequence in order."""
        if isinstance(source, str):
            alike = [known for known in self.attributes if str(known).casefold() == source.strip().casefold()]
            source = alike[0] if len(alike) == 1 else source
            if source not in self.attributes:
                known = ", ".join(map(repr, self.attributes)) or "none"
                raise InputError(
                    f"cannot be found: the agents have no attribute {source!r}. They have: {known}.",
                    argument=name,
                )
            column: Sequence[Any] = self.attributes[source]
        elif hasattr(source, "columns"):
            if len(columns := frame_columns(source, self.ids)) != 1:
                raise InputError(f"must be one column, but this table has {len(columns)}.", argument=name)
            column = self._by_id(*columns.values())
        elif hasattr(source := by_id(source, self.ids), "keys"):
            column = self._by_id(source)
        elif np.iterable(source):
            column = source.tolist() if hasattr(source, "tolist") else [_plain(value) for value in source]
            self._check_length(column, name)
        else:
            raise InputError(
                f"must name an attribute or give a value for each agent, not {source!r}.", argument=name
            )
        for agent, value in zip(self.ids, column, strict=True):
            if is_missing(value):
                raise InputError(
                    f"is incomplete: agent {agent!r} has no value. Give every agent one.", argument=name
                )
        return column

    def _by_id(self, values: Any) -> list[Any]:
        """The entries of a mapping or a pandas Series, in the agents' order."""
        entries = dict(values.items())
        if len(entries) < len(values):
            raise InputError(
                "A table of the agents has two rows with the same id. Keep one row for each agent."
            )
        if entries.keys().isdisjoint(self.ids):
            # A file gives the text "7" where a graph has the number 7, or the reverse.
            by_text = {id_text(agent): value for agent, value in entries.items()}
            return [_plain(by_text.get(str(agent))) for agent in self.ids]
        return [_plain(entries.get(agent)) for agent in self.ids]

    def _check_length(self, column: Sequence[Any], name: str) -> None:
        if len(column) != len(self.ids):
            raise InputError(
                f"has {len(column)} values for {len(self.ids)} agents. Give one each.", argument=name
            )


@jax.tree_util.register_static
class Partition(Frozen):
    """Each agent in exactly one part. Parts need be neither contiguous nor connected.

    Attributes:
        labels: the parts' labels; sorted if all are numbers, else in order of appearance.
        index: for each agent, the position of its part in `labels`.
    """

    outlined = ("index", "sizes", "incidence", "subsets")

    def __init__(self, assignment: Sequence[Hashable]) -> None:
        try:
            labels: list[Any] = list(dict.fromkeys(assignment))
        except TypeError:
            raise InputError(
                "Give one label for each agent, such as a number or a text, not lists."
            ) from None
        self.labels = tuple(sorted(labels) if all(isinstance(label, Real) for label in labels) else labels)
        position = {label: part for part, label in enumerate(self.labels)}
        self.index = np.array([position[label] for label in assignment], np.int32)
        self.sizes = np.bincount(self.index)
        self.outline = digest_of("Partition", self.index)
        super().__init__(self.labels, self.index)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Partition({len(self.index)} agents in {len(self)} parts)"

    @cached_property
    def incidence(self) -> scipy.sparse.csr_array:
        """Parts × agents."""
        n = len(self.index)
        return scipy.sparse.csr_array((np.ones(n), (self.index, np.arange(n))), (len(self), n))

    @cached_property
    def subsets(self) -> Subsets:
        """The parts, batched for block-diagonal algebra."""
        require_memory(
            200 * np.sum(self.sizes.astype(float) ** 2),
            f"A group or block of {self.sizes.max():,} agents",
            "Use smaller ones.",
        )
        return _subsets_of(self)


@lru_cache(maxsize=2)
def _subsets_of(partition: Partition) -> Subsets:
    """Problems on the same agents have equal partitions."""
    return Subsets(partition.incidence)


def json_labels(labels: Iterable[Hashable]) -> list[Any]:
    """Integers and texts as they are, and any other label as its text."""
    return [label if isinstance(label, int | str) else str(label) for label in labels]


def _plain(value: Any) -> Any:
    if type(value) in (int, float, str):
        return value
    return value.item() if isinstance(value, np.generic) else None if is_missing(value) else value

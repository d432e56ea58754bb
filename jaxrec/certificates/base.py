"""What every certificate does, and how a saved one finds its class again."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxrec.errors import InputError
from jaxrec.model.controller import Controller
from jaxrec.model.problem import Problem
from jaxrec.structure.structure import Structure

# By the name of a .npz file: one sparse matrix, or several arrays by their names.
Files = Mapping[str, scipy.sparse.sparray | Mapping[str, Any]]
_KINDS: dict[str, type["AbstractCertificate"]] = {}


class Stored(Protocol):
    """A saved design's files, and what it was designed for."""

    problem: Problem
    structure: Structure
    disturbance: np.ndarray | None

    def holds(self, name: str) -> bool: ...

    def arrays(self, name: str) -> dict[str, np.ndarray]: ...

    def sparse(self, name: str, rows: int | None, columns: int) -> scipy.sparse.csr_array: ...


class AbstractCertificate(eqx.Module):
    """A proof that a policy is stable and costs at most some bound. It checks and stores itself.

    A subclass sets `kind` and defines `check`. Its fields are saved as arrays, unless it overrides `files`
    and `from_files`. `verify` knows the kinds that have been defined in its own process, and imports none.

    Attributes:
        kind: the name under which it is saved.

    Example:
        class Quadratic(jaxrec.AbstractCertificate):
            kind = "quadratic"
            S: jax.Array

            def check(self, problem, controller):
                plant, K = problem.reduced(), controller.gain
                half = self.S @ (plant.A.dense() - plant.B.dense() @ K)
                left = half + half.T + plant.Q.dense() + K.T @ plant.R.dense() @ K
                definite = jnp.linalg.eigvalsh(self.S)[0] > 0
                return definite & (jnp.linalg.eigvalsh(left)[-1] < 0), jnp.trace(self.S)
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            taken = _KINDS.get(cls.kind, cls).__module__
            if taken != cls.__module__ and taken.startswith("jaxrec."):
                raise InputError(f"The kind {cls.kind!r} is jaxrec's own. Give {cls.__name__} another.")
            _KINDS[cls.kind] = cls

    def __check_init__(self) -> None:
        if not isinstance(getattr(type(self), "kind", None), str):
            raise InputError(f'{type(self).__name__} needs a kind. Add a line such as: kind = "quadratic"')

    @abc.abstractmethod
    def check(self, problem: Problem, controller: Controller) -> tuple[ArrayLike, ArrayLike]:
        """Whether the proof holds, and the bound on `exact_cost` that it then gives.

        Args:
            problem: what the policy was designed for.
            controller: the policy.
        """

    def files(self) -> Files:
        """What to save: by the name of a file, a SciPy sparse matrix or a dictionary of arrays."""
        return {"certificate": {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}}

    @classmethod
    def from_files(cls, stored: Stored) -> Self:
        """The inverse of `files`.

        Args:
            stored: has `arrays(name)` and `sparse(name, rows, columns)` to read the files, and the
                design's `problem`, `structure` and `disturbance`.
        """
        arrays = stored.arrays("certificate")
        values = {name: jnp.asarray(array) if array.ndim else array.item() for name, array in arrays.items()}
        return cls(**dict.fromkeys(field.name for field in dataclasses.fields(cls)) | values)


def certificate_class(kind: str) -> type[AbstractCertificate] | None:
    """The class of this kind, if this process has defined one."""
    return _KINDS.get(kind)

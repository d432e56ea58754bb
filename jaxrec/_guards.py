"""The checks that many entry points make of their arguments."""

from numbers import Integral
from typing import Any

from jaxrec._tracing import is_concrete
from jaxrec.errors import InputError


def expect(value: Any, kind: Any, wanted: str) -> None:
    """`wanted` completes the sentence "Expected ..."."""
    if not isinstance(value, kind):
        raise InputError(f"Expected {wanted}, not {type(value).__name__}.")


def check_whole(value: Any, name: str, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"must be a whole number of at least {least}, not {value!r}.", argument=name)


def require_untraced(trees: Any, what: str, remedy: str = "Call it outside jit, vmap and grad.") -> None:
    if not is_concrete(trees):
        raise InputError(f"{what} runs on the host, so it cannot be traced. {remedy}")

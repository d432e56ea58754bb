"""Raising, collecting and filtering warnings in one thread alone.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that use it at once restore each
other's, and can leave every warning silenced for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from jaxrec.errors import JaxrecWarning

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


def warn(message: str, stacklevel: int = 2) -> None:
    """Raises a `JaxrecWarning`, unless this thread is collecting them."""
    if (messages := _collector.get()) is None:
        warnings.warn(message, JaxrecWarning, stacklevel + 1)
    else:
        messages.append(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Within it, the messages of `warn` go to this list and nowhere else."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


class _InThisThread:
    """Takes the place of a filter's regular expression. It matches nothing once it is closed."""

    def __init__(self, opening: str) -> None:
        self._opening = opening
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and text.startswith(self._opening)


@contextmanager
def filtered(opening: str = "", action: str = "ignore") -> Iterator[None]:
    """Applies a filter's `action` to the warnings of any library that begin so, in this thread."""
    matcher = _InThisThread(opening)
    entry, filters = (action, matcher, Warning, None, 0), warnings.filters
    held: Any = filters
    held.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None
        # A library in another thread may have swapped the list for a copy meanwhile.
        for held in (filters, warnings.filters):
            with suppress(ValueError):
                held.remove(entry)

"""Progress, notes and warnings, on standard error."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import Any, Self, TypeVar

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from jaxrec._threads import result_of

Result = TypeVar("Result")

_SECONDS_BETWEEN_LOGGED_UPDATES = 5.0


class Reporter:
    """A live line with the time elapsed on a terminal, and a line for each step in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)
        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self._progress = Progress(*columns, console=self._console, transient=True, redirect_stdout=False)
        self._task = self._progress.add_task("", total=None)
        self._start = time.monotonic()
        self._next_update = self._start

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._progress.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Clears the live line, so that other output can follow."""
        if self._progress.live.is_started:
            self._progress.stop()

    def step(self, description: str) -> None:
        self._progress.update(self._task, description=description)
        if not self._console.is_interactive:
            self._say(f"[{timedelta(seconds=round(time.monotonic() - self._start))}]", "dim", description)

    def update(self, description: str) -> None:
        """Like `step`, for news that comes too often for a log to get all of it."""
        if self._console.is_interactive or time.monotonic() >= self._next_update:
            self._next_update = time.monotonic() + _SECONDS_BETWEEN_LOGGED_UPDATES
            self.step(description)

    def note(self, message: str) -> None:
        self._say("note:", "cyan", message)

    def warn(self, message: str) -> None:
        self._say("warning:", "yellow", message)

    def _say(self, label: str, style: str, message: str) -> None:
        self._console.print(Text.assemble((label, style), " ", message))


def interruptibly(work: Callable[..., Result], *arguments: Any) -> Result:
    """Works on another thread, since Python cannot answer Ctrl-C while its own is in compiled code."""
    pool = ThreadPoolExecutor(1)
    try:
        return result_of(pool.submit(work, *arguments))
    finally:
        pool.shutdown(wait=False)

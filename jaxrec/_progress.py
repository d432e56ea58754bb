"""Showing how long work is going."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

Report = Callable[[int, Any], None]


@contextmanager
def progress_bar(
    title: str, progress: bool | Report, describe: Callable[[int, Any], str]
) -> Iterator[Report]:
    """A function to report to: the caller's own, or one that shows `describe` of it on standard error."""
    if callable(progress):
        yield progress
        return
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not progress) as display:
        task = display.add_task(f"{title}: compiling")
        yield lambda step, value: display.update(task, description=f"{title}: {describe(step, value)}")

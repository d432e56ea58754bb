"""What the commands print on standard output, and their reports."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def print_table(rows: Sequence[Sequence[str]], remarks: Sequence[str]) -> None:
    """The first row holds the headings."""
    table = Table(rows[0][0], box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in rows[0][1:]:
        table.add_column(heading, justify="right")
    for row in rows[1:]:
        table.add_row(*row)
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    # A narrow terminal may wrap the lines, but must not cut digits off.
    console.width = max(console.width, 120)
    console.print(table)
    console.print("", *remarks, sep="\n")

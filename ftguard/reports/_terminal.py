"""Tables and progress bars: styled on a terminal, plain text when piped."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from ftguard.reports._figures import printable


def print_table(
    title: str | None, header: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1
) -> None:
    """Print a table whose first `left` columns are text and whose others are figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(map(printable, header)):
        table.add_column(name, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    width = None if sys.stdout.isatty() else 10_000  # a pipe's reader wants whole rows
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    if title:
        console.print(printable(title), style="bold")
    console.print(table)
    console.print()


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of (done, total) that draws on standard error, if that is a terminal."""
    console = Console(stderr=True, markup=False)
    # No refresh thread: the work that is being watched may fork.
    with Progress(
        console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(printable(label).replace("[", r"\["), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)
